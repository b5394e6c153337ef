"""NUTS beside NumPyro, nutpie and Pyro."""
