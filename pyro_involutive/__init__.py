"""Exact, self-tuning MCMC kernels for Pyro, compiled to machine code."""

from .kernels.hamiltonian import HMC, MALA, RandomWalk, SurrogateHMC
from .kernels.involutive import InvolutiveMH, MetropolisHastings

__all__ = ["HMC", "MALA", "InvolutiveMH", "MetropolisHastings", "RandomWalk", "SurrogateHMC"]
