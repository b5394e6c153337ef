"""The one type for a Gaussian, whether it approximates a mode, a field or a whole posterior."""

import math
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.linalg import solve_triangular


class Root(Protocol):
    """A square root L of a covariance L Lᵀ, such as one of the mass matrices."""

    def push(self, velocity: Tensor) -> Tensor: ...

    def whiten(self, displacement: Tensor) -> Tensor: ...

    @property
    def log_det(self) -> Tensor: ...


R = TypeVar("R", bound=Root, covariant=True)


class Gaussian(NamedTuple, Generic[R]):
    """N(mean, L Lᵀ). It is also the `Transform` that takes white noise to that distribution."""

    mean: Tensor
    root: R

    def forward(self, position: Tensor, given: Any = None) -> tuple[Tensor, Tensor]:
        return self.mean + self.root.push(position), self.root.log_det

    def inverse(self, value: Tensor, given: Any = None) -> tuple[Tensor, Tensor]:
        return self.root.whiten(value - self.mean), -self.root.log_det

    def log_prob(self, x: Tensor) -> Tensor:
        white, log_jacobian = self.inverse(x)
        return log_jacobian - (white.square() + math.log(2 * math.pi)).sum(-1) / 2

    def holds(self, x: Tensor) -> Tensor:
        """Return whether each point lies inside the typical set, or not far outside it."""
        size = (white := self.root.whiten(x - self.mean)).size(-1)
        return white.square().sum(-1) < size + 6 * size**0.5 + 6


class Informed(NamedTuple):
    """The root for independent elements that a few linear observations B have informed.

    The covariance is S (I + Bᵀ B)⁻¹ S, for the diagonal S of the elements' own deviations. The root
    differs from S by a matrix of low rank, so nothing in it grows with a mesh. It acts on vectors.
    """

    sd: Tensor
    rows: Tensor  # B
    factor: Tensor  # the lower triangle M with M Mᵀ = I + B Bᵀ

    @staticmethod
    def of(rows: Tensor, sd: Tensor) -> "Informed":
        return Informed(sd, rows, torch.linalg.cholesky_ex(_plus_one(rows @ rows.mT))[0])

    def push(self, velocity: Tensor) -> Tensor:
        half = solve_triangular(
            _plus_one(self.factor), (self.rows @ velocity)[:, None], upper=False
        )
        weights = solve_triangular(self.factor.mT, half, upper=True)[:, 0]
        return self.sd * (velocity - weights @ self.rows)

    def whiten(self, displacement: Tensor) -> Tensor:
        x = displacement / self.sd
        weights = solve_triangular(_plus_one(self.factor.mT), (self.rows @ x)[:, None], upper=True)
        return x + weights[:, 0] @ self.rows

    def explained(self, residuals: Tensor) -> Tensor:
        """Return Bᵀ (I + B Bᵀ)⁻¹ ρ, by which residuals ρ of the observations shift the mean."""
        return torch.cholesky_solve(residuals[:, None], self.factor)[:, 0] @ self.rows

    @property
    def log_det(self) -> Tensor:
        return self.sd.log().sum() - self.factor.diagonal().log().sum()


def _plus_one(matrix: Tensor) -> Tensor:
    return matrix + torch.ones_like(matrix[0]).diag()
