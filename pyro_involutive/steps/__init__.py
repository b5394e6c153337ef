"""Kernels as pure steps, the combinators that join them, and the runner that makes draws."""
