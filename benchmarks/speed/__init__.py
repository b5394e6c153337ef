"""NUTS beside NumPyro, nutpie and Pyro. Each `with_*` module has a function `measure`."""
