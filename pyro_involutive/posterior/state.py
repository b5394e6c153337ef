"""A point of the chain with what is known there."""

from enum import IntEnum
from typing import NamedTuple

from torch import Tensor

from ..native import LINALG_ERROR


class Failure(IntEnum):
    """Why a proposal was rejected whatever its ratio, or why a tree ended before it turned."""

    NONE = 0
    LINEAR_ALGEBRA = LINALG_ERROR
    OUTSIDE_SUPPORT = 2
    NOT_FINITE = 3
    DIVERGENCE = 4
    SOLVER = 5
    NO_CONVERGENCE = 6
    NOT_REVERSIBLE = 7
    MAX_TREE_DEPTH = 8


class State(NamedTuple):
    """Every field is float64, so that compiled code can overwrite it in place."""

    position: Tensor  # the coordinates that the kernel moves
    potential: Tensor  # minus the log density in those coordinates
    gradient: Tensor  # of the potential, or the field that stands in for it, or zeros
    values: Tensor  # every latent site as the model sees it, flat
    failure: Tensor  # a `Failure`; nothing else is meaningful unless it is zero
    log_jacobian: Tensor  # of learned coordinates, which is part of the density in them
