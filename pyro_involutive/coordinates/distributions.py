"""Log densities that the analysis reads in place of some distributions' own.

A parabola through a fixed point misses the centre of a prior by a little, and that becomes many
standard deviations as the prior narrows. So a prior that can narrow is read as the Gaussian with
its moments in unconstrained coordinates, which follow the hyperparameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.distributions import InverseGamma
from torch import Tensor
from torch.distributions import (
    Beta,
    Distribution,
    Gamma,
    Independent,
    Laplace,
    LowRankMultivariateNormal,
    MultivariateNormal,
)

from ..posterior.edges import FromCoordinates

MAX_DENSE = 100  # Otherwise the low rank is a square that is subtracted, and the analysis drops it.

LogDensity = Callable[[Tensor], Tensor]


def for_analysis(fn: Any, is_latent: bool, varies: Callable[[Tensor], bool]) -> Any:
    """Return the distribution that the analysis reads in place of `fn`.

    `varies` tells whether a parameter depends on the position.
    """
    if isinstance(fn, FromCoordinates):
        if (inner := for_analysis(fn.fn, is_latent, varies)) is not fn.fn:
            return inner
    elif isinstance(fn, Independent):
        inner = for_analysis(fn.base_dist, is_latent, varies)
        if inner is not fn.base_dist:
            return Independent(inner, fn.reinterpreted_batch_ndims, validate_args=False)
    elif type(fn).log_prob is MultivariateNormal.log_prob:
        return _WithDensity(fn, partial(_by_precision, fn.loc, fn._unbroadcasted_scale_tril))
    elif isinstance(fn, LowRankMultivariateNormal) and fn.event_shape[0] <= MAX_DENSE:
        return _WithDensity(fn, partial(_by_precision, fn.loc, fn.scale_tril))
    elif is_latent and (gaussian := _gaussian(fn, varies)):
        return _WithDensity(fn, gaussian)
    return fn


class _WithDensity(Distribution):
    def __init__(self, like: Distribution, log_density: LogDensity) -> None:
        super().__init__(like.batch_shape, like.event_shape, validate_args=False)
        self._log_density = log_density

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_density(value)


def _by_precision(mean: Tensor, root: Tensor, value: Tensor) -> Tensor:
    """Return a normal log density by way of the precision, which the expansion needs only n² terms
    for, where a triangular solve would take n³."""
    centred = (value - mean).unsqueeze(-1)
    identity = torch.eye(root.size(-1), dtype=root.dtype, device=root.device)
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    square = (centred * (inverse.mT @ inverse @ centred)).sum((-2, -1))
    return -square / 2 - root.diagonal(0, -2, -1).log().sum(-1)


def _gaussian(fn: Any, varies: Callable[[Tensor], bool]) -> LogDensity | None:
    if isinstance(fn, Laplace) and varies(fn.scale):
        return lambda x: _normal(x, fn.loc, 2 * fn.scale.square())
    if isinstance(fn, Gamma | InverseGamma) and varies(fn.concentration):
        (mean, variance), sign = _log_gamma(fn.concentration), 1 if isinstance(fn, Gamma) else -1
        return lambda x: _normal(sign * x.log(), mean - fn.rate.log(), variance) - x.log()
    if isinstance(fn, Beta) and varies(fn.concentration1):
        (a, a_variance), (b, b_variance) = map(_log_gamma, (fn.concentration1, fn.concentration0))

        def logit_normal(x: Tensor) -> Tensor:
            low, high = x.log(), (-x).log1p()
            return _normal(low - high, a - b, a_variance + b_variance) - low - high

        return logit_normal
    return None


def _log_gamma(shape: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of the logarithm of a gamma variable, to a few percent."""
    return (shape + 0.5).log() - 1 / shape, 1 / (shape + 0.5) + 1 / shape.square()


def _normal(x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    return -((x - mean).square() / variance + variance.log()) / 2
