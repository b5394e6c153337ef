"""Exact, self-tuning MCMC kernels for Pyro, compiled to machine code."""

from .checking.check import check_kernel
from .kernels.composite import Gibbs, Mixture
from .kernels.discrete import BirthDeath, DiscreteMH
from .kernels.function_space import PCN, GeometricInfHMC, InfHMC, InfMALA
from .kernels.hamiltonian import HMC, MALA, RandomWalk
from .kernels.involutive import InvolutiveMH, MetropolisHastings
from .kernels.nuts import NUTS
from .kernels.phase_space import ExtendedPhaseSpaceMH, SplitHMC
from .kernels.replacing import replace_pyro_kernels
from .kernels.riemannian import RMHMC
from .kernels.surrogate_hmc import SurrogateHMC
from .kernels.tempering import Tempering
from .moves.momenta import Relativistic
from .posterior.black_box import SolverFailure, black_box
from .posterior.ordered import OrderedUniform
from .posterior.priors import OperatorNormal, StationaryField
from .running.evidence import evidence
from .running.fitted import get_samples
from .running.identity import CheckpointError
from .running.predict import predict
from .running.ragged import ragged, summarize
from .running.sample import sample
from .surrogates.pretraining import train_surrogate
from .surrogates.surrogate import load_surrogate
from .version import __version__ as __version__
from .warning_classes import (
    ConvergenceWarning,
    ModelWarning,
    PerformanceWarning,
    PyroInvolutiveWarning,
    ResultsWarning,
)

__all__ = [
    "HMC",
    "MALA",
    "NUTS",
    "PCN",
    "RMHMC",
    "BirthDeath",
    "CheckpointError",
    "ConvergenceWarning",
    "DiscreteMH",
    "ExtendedPhaseSpaceMH",
    "GeometricInfHMC",
    "Gibbs",
    "InfHMC",
    "InfMALA",
    "InvolutiveMH",
    "MetropolisHastings",
    "Mixture",
    "ModelWarning",
    "OperatorNormal",
    "OrderedUniform",
    "PerformanceWarning",
    "PyroInvolutiveWarning",
    "RandomWalk",
    "Relativistic",
    "ResultsWarning",
    "SolverFailure",
    "SplitHMC",
    "StationaryField",
    "SurrogateHMC",
    "Tempering",
    "black_box",
    "check_kernel",
    "evidence",
    "get_samples",
    "load_surrogate",
    "predict",
    "ragged",
    "replace_pyro_kernels",
    "sample",
    "summarize",
    "train_surrogate",
]
