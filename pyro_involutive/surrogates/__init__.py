"""Networks that stand in for the expensive part of a model, their data and their training."""
