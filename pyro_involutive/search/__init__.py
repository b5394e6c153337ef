"""The search for a posterior's modes from many starts, for a chain, a surrogate or a ladder."""
