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
    """A Gaussian prior that is given by a square root of its covariance.

    It is the distribution of `loc + sqrt(white)`, where `white` is standard normal. The map need
    not be square or invertible, so there is no `log_prob`. This package's kernels move `white`
    instead, and return the draws of the site itself.

    Choose it if you can apply a square root cheaply, as with a truncated basis expansion or the
    solve of a differential equation. For a stationary field on a grid use `StationaryField`, and
    for a small covariance matrix Pyro's `MultivariateNormal`.

    Args:
        loc: The mean, whose shape is that of one draw.
        sqrt: A linear function from the white noise to a tensor of the shape of `loc`, written in
            torch or wrapped in `black_box`. As a matrix it gives the covariance `sqrt @ sqrt.T`.
        white_shape: The shape of the noise that `sqrt` takes. By default it is that of `loc`.

    Examples:
        A random curve on 100 points that is made of three sine waves:

        >>> basis = (torch.linspace(0, torch.pi, 100)[:, None] * torch.arange(1, 4)).sin()
        >>> prior = pi.OperatorNormal(torch.zeros(100), lambda white: basis @ white, [3])
        >>> prior.sample().shape
        torch.Size([100])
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
    """A stationary Gaussian field on a periodic grid of any dimension.

    This distribution never forms its covariance matrix. It uses the fast Fourier transform, so a
    draw or a density on N grid points costs O(N log N). For a domain that does not wrap around,
    sample a larger grid and use a corner of it.

    Choose it as the prior of a field on a regular grid, and sample with `InfHMC`, `GeometricInfHMC`
    or `PCN`. For irregular points or a covariance that is not stationary, use `MultivariateNormal`
    or `OperatorNormal`.

    Args:
        loc: The mean, as a number or as a tensor that broadcasts to the grid.
        covariance: The covariance of the first grid point with every point, as a tensor of the
            grid's shape. Apply a covariance function to `StationaryField.distances` to get it.
        spectrum: An alternative to `covariance`. It holds the eigenvalues of the covariance matrix,
            in the shape of the grid and the order of `torch.fft.fftn`.

    Examples:
        >>> distances = pi.StationaryField.distances([16, 16], spacing=1 / 16)
        >>> prior = pi.StationaryField(0.0, covariance=(-distances / 0.1).exp())
        >>> prior.sample().shape
        torch.Size([16, 16])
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
        """Measure how far each point of a periodic grid is from the first one.

        Args:
            shape: The number of grid points along each axis.
            spacing: The distance between neighbouring points.

        Returns:
            A tensor of the given shape with the Euclidean distances, taken the short way round. A
                covariance function turns it into the `covariance` of a `StationaryField`.

        Examples:
            >>> pi.StationaryField.distances([4], spacing=0.5).tolist()
            [0.0, 0.5, 1.0, 0.5]
        """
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
