"""Square roots L of an inverse mass matrix L Lᵀ, which is a guess at the posterior covariance.

Momenta are kept whitened, so a mass matrix appears only as L in a drift and Lᵀ in a kick. Each
method acts on the last axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..native import plus_low_rank


class Diagonal(NamedTuple):
    sd: Tensor

    def push(self, velocity: Tensor) -> Tensor:
        """L v."""
        return self.sd * velocity

    def pull(self, gradient: Tensor) -> Tensor:
        """Lᵀ g."""
        return self.sd * gradient

    def whiten(self, displacement: Tensor) -> Tensor:
        """L⁻¹ x."""
        return displacement / self.sd


class Dense(NamedTuple):
    """Any invertible matrix L."""

    factor: Tensor

    def push(self, velocity: Tensor) -> Tensor:
        return velocity @ self.factor.mT

    def pull(self, gradient: Tensor) -> Tensor:
        return gradient @ self.factor

    def whiten(self, displacement: Tensor) -> Tensor:
        return torch.linalg.solve(self.factor, displacement.mT).mT


class LowRank(NamedTuple):
    """A diagonal after a stretch along a few orthonormal directions. Unused rows come last."""

    sd: Tensor
    directions: Tensor
    stretch: Tensor

    def push(self, velocity: Tensor) -> Tensor:
        return self.sd * stretched(velocity, self.directions, self.stretch)

    def pull(self, gradient: Tensor) -> Tensor:
        return stretched(self.sd * gradient, self.directions, self.stretch)

    def whiten(self, displacement: Tensor) -> Tensor:
        return stretched(displacement / self.sd, self.directions, 1 / self.stretch)


def stretched(x: Tensor, directions: Tensor, factors: Tensor) -> Tensor:
    """`x` with its components along the orthonormal rows of `directions` scaled by `factors`."""
    return plus_low_rank(x, directions, factors - 1)


Scale = Diagonal | Dense | LowRank
