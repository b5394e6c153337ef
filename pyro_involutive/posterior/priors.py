"""Gaussian priors that never form their covariance matrix."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..native import require
from ..signatures import checks_keywords
from .state import Failure

NEGATIVE_TOLERANCE = 1e-4  # of the largest eigenvalue
SMALLEST_EIGENVALUE = 1e-14  # of the largest eigenvalue

Linear = Callable[[Tensor], Tensor]


@checks_keywords
class OperatorNormal(TorchDistribution):
    """The distribution of `loc + sqrt(white)`, where `white` is standard normal.

    Args:
        loc: The mean, whose shape is that of one draw.
        sqrt: A linear map, in torch or a `black_box`. Its covariance is `sqrt @ sqrt.T`.
        white_shape: The shape that `sqrt` takes, by default that of `loc`. The map need not be
            square or invertible, so there is no `log_prob`: kernels work on `white`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, loc: Tensor, sqrt: Linear, white_shape: Sequence[int] | None = None) -> None:
        self.loc, self.sqrt = loc, sqrt
        self.white_shape = torch.Size(loc.shape if white_shape is None else white_shape)
        super().__init__(event_shape=loc.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.loc.dim())

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.loc.new_empty(math.prod(sample_shape), *self.white_shape).normal_()
        draws = torch.stack([self.loc + self.sqrt(white) for white in noise])
        return draws.reshape(*sample_shape, *self.event_shape)


@checks_keywords
class StationaryField(TorchDistribution):
    """A stationary Gaussian field on a periodic grid of any dimension, in O(N log N) by the FFT.

    For a domain that does not wrap around, sample a larger grid and use a corner of it.

    Args:
        loc: The mean: a number, or a tensor that broadcasts to the grid.
        covariance: The covariance of the first grid point with every point, such as
            `kernel(StationaryField.distances(shape, spacing))`.
        spectrum: Instead, the covariance matrix's eigenvalues in the order of `torch.fft.fftn`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(
        self,
        loc: Tensor | float,
        covariance: Tensor | None = None,
        *,
        spectrum: Tensor | None = None,
    ) -> None:
        if covariance is not None and spectrum is None:
            spectrum = hartley(covariance, covariance.dim()) * math.sqrt(covariance.numel())
        elif spectrum is None or covariance is not None:
            raise ValueError("StationaryField takes either a covariance or a spectrum.")
        largest = spectrum.detach().max()
        require(
            spectrum.min() >= -NEGATIVE_TOLERANCE * largest,
            Failure.LINEAR_ALGEBRA,
            "the covariance of a StationaryField is not positive definite on its periodic grid; "
            "make the grid several correlation lengths wide, or give a spectrum",
        )
        self.sd = spectrum.clamp(min=SMALLEST_EIGENVALUE * spectrum.max()).sqrt()
        self.loc = loc + torch.zeros_like(spectrum)
        super().__init__(self.loc.shape[: self.loc.dim() - spectrum.dim()], spectrum.shape, False)

    @staticmethod
    def distances(shape: Sequence[int], spacing: float = 1.0) -> Tensor:
        """The distance of each grid point from the first one, the short way round."""
        axes = [torch.fft.fftfreq(size, 1 / (size * spacing)) for size in shape]
        return torch.stack(torch.meshgrid(axes, indexing="ij")).norm(dim=0)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.sd.dim())

    @property
    def mean(self) -> Tensor:
        return self.loc

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "StationaryField":
        loc = self.loc.expand(*batch_shape, *self.event_shape)
        return StationaryField(loc, spectrum=self.sd.square())

    def colour(self, white: Tensor) -> Tensor:
        return hartley(self.sd * white, self.sd.dim())

    def whiten(self, centred: Tensor) -> Tensor:
        return hartley(centred, self.sd.dim()) / self.sd

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.loc + self.colour(self.loc.new_empty(self.shape(sample_shape)).normal_())

    def log_prob(self, value: Tensor) -> Tensor:
        terms = (
            self.whiten(value - self.loc).square() / 2 + (self.sd * math.sqrt(2 * math.pi)).log()
        )
        return -terms.flatten(-self.sd.dim()).sum(-1)


def hartley(x: Tensor, rank: int) -> Tensor:
    """The orthonormal Hartley transform of the last axes: real, symmetric and its own inverse. It
    diagonalises a stationary covariance as the Fourier transform does."""
    return _Hartley.apply(x, rank)


def _transform(rank: int, x: Tensor) -> Tensor:
    waves = torch.fft.fftn(x, dim=tuple(range(-rank, 0)), norm="ortho")
    return waves.real - waves.imag


class _Hartley(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, rank: int) -> Tensor:
        return _transform(rank, x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        ctx.rank = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return hartley(gradient, ctx.rank), None

    @staticmethod
    def vmap(info: Any, axes: tuple[int, None], x: Tensor, rank: int) -> tuple[Tensor, int]:
        return hartley(x.movedim(axes[0], 0), rank), 0
