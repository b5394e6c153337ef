"""Square roots L of a covariance L Lᵀ, which serve as inverse mass matrices and in Gaussians.

Momenta are kept whitened, so a mass matrix appears only as L in a drift and Lᵀ in a kick. Each root
has `push` for L v, `pull` for Lᵀ g, `whiten` for L⁻¹ x and `log_det`. They act on the last axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..native import plus_low_rank


class Diagonal(NamedTuple):
    sd: Tensor

    def push(self, velocity: Tensor) -> Tensor:
        return self.sd * velocity

    def pull(self, gradient: Tensor) -> Tensor:
        return self.sd * gradient

    def whiten(self, displacement: Tensor) -> Tensor:
        return displacement / self.sd

    @property
    def log_det(self) -> Tensor:
        return self.sd.log().sum()


class Dense(NamedTuple):
    """Any matrix L of full rank. With fewer columns than rows, it acts within their span."""

    factor: Tensor

    def push(self, velocity: Tensor) -> Tensor:
        return velocity @ self.factor.mT

    def pull(self, gradient: Tensor) -> Tensor:
        return gradient @ self.factor

    def whiten(self, displacement: Tensor) -> Tensor:
        if displacement.dim() == 2 and self.factor.size(0) == self.factor.size(1):
            return torch.linalg.solve(self.factor, displacement.mT).mT
        return displacement @ torch.linalg.pinv(self.factor).mT

    @property
    def log_det(self) -> Tensor:
        return torch.linalg.qr(self.factor, "r")[1].diagonal().abs().log().sum()


class LowRank(NamedTuple):
    """A diagonal after a stretch along a few orthonormal directions. Unused rows come last."""

    sd: Tensor  # a vector, or one number for all the coordinates
    directions: Tensor
    stretch: Tensor

    def push(self, velocity: Tensor) -> Tensor:
        return self.sd * stretched(velocity, self.directions, self.stretch)

    def pull(self, gradient: Tensor) -> Tensor:
        return stretched(self.sd * gradient, self.directions, self.stretch)

    def whiten(self, displacement: Tensor) -> Tensor:
        return stretched(displacement / self.sd, self.directions, 1 / self.stretch)

    @property
    def log_det(self) -> Tensor:
        return self.sd.log().expand(self.directions.size(1)).sum() + self.stretch.log().sum()


def stretched(x: Tensor, directions: Tensor, factors: Tensor) -> Tensor:
    """Scale the components of `x` along the orthonormal rows of `directions` by `factors`."""
    return plus_low_rank(x, directions, factors - 1)


Scale = Diagonal | Dense | LowRank
