"""The MCMCKernel subclasses: arguments, chain state and Pyro's protocol."""
