"""The benchmark of breadth: forty posteriors of many kinds, each in Pyro and in Stan."""
