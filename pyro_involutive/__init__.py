"""Exact, self-tuning MCMC kernels for Pyro, compiled to machine code."""

from .kernels.composite import Gibbs
from .kernels.function_space import PCN, GeometricInfHMC, InfHMC, InfMALA
from .kernels.hamiltonian import HMC, MALA, RandomWalk, SurrogateHMC
from .kernels.involutive import InvolutiveMH, MetropolisHastings
from .target.black_box import SolverFailure, black_box
from .target.priors import OperatorNormal, StationaryField

__all__ = [
    "HMC",
    "MALA",
    "PCN",
    "GeometricInfHMC",
    "Gibbs",
    "InfHMC",
    "InfMALA",
    "InvolutiveMH",
    "MetropolisHastings",
    "OperatorNormal",
    "RandomWalk",
    "SolverFailure",
    "StationaryField",
    "SurrogateHMC",
    "black_box",
]
