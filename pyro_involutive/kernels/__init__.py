"""The public kernels. Each is a dataclass of its arguments that can start a chain."""
