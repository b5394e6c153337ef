"""Running chains: simple ones, chains made of chains, and the adapter for Pyro's driver."""
