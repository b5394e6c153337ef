"""A Pyro model as an exact potential on one flat vector."""
