"""A site's Gaussian prior as mean + L · white, where L Lᵀ is its covariance."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, LowRankMultivariateNormal, MultivariateNormal, Normal
from torch.linalg import solve_triangular

from .lazy_covariances import is_lazy, root_width, times_root
from .priors import Linear, OperatorNormal, StationaryField
from .supports import has_density_of


class Gaussian(NamedTuple):
    mean: Tensor
    colour: Linear
    whiten: Linear | None  # None where L has no inverse
    scales: Tensor | None = None  # if L is these times an orthogonal map that never changes


def gaussian_of(fn: Any) -> Gaussian | None:
    while isinstance(fn, Independent):
        fn = fn.base_dist
    if isinstance(fn, OperatorNormal):
        return Gaussian(fn.loc, fn.sqrt, None)
    if isinstance(fn, StationaryField):
        return Gaussian(fn.loc, fn.colour, fn.whiten, fn.sd)
    if is_lazy(fn):
        root = partial(times_root, fn.lazy_covariance_matrix)
        return Gaussian(fn.mean, lambda x: _as_event(fn, root(x)), None)
    if has_density_of(fn, Normal):
        return Gaussian(fn.loc, fn.scale.mul, lambda x: x / fn.scale, fn.scale)
    if has_density_of(fn, MultivariateNormal):
        factor = fn._unbroadcasted_scale_tril
        return Gaussian(fn.loc, partial(_times, factor), partial(_solve, factor))
    if has_density_of(fn, LowRankMultivariateNormal):
        return _low_rank(fn)
    return None


def is_always_whitened(fn: Any) -> bool:
    """Whether a prior has no exact density, so that every kernel must work on its white noise."""
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return isinstance(fn, OperatorNormal) or is_lazy(fn)


def white_shape_of(fn: Any) -> tuple[int, ...]:
    """The shape of the white noise that a prior which is always whitened would take."""
    while isinstance(fn, Independent):
        fn = fn.base_dist
    if isinstance(fn, OperatorNormal):
        return tuple(fn.white_shape)
    return (*fn.batch_shape, root_width(fn.lazy_covariance_matrix))


def _times(matrix: Any, x: Tensor) -> Tensor:
    return (matrix @ x.unsqueeze(-1)).squeeze(-1)


def _solve(triangle: Tensor, x: Tensor, upper: bool = False) -> Tensor:
    return solve_triangular(triangle, x.unsqueeze(-1), upper=upper).squeeze(-1)


def _low_rank(fn: Any) -> Gaussian:
    """I + W (I + M)⁻¹ Wᵀ is a root of I + W Wᵀ when M Mᵀ = I + Wᵀ W."""
    sd = fn._unbroadcasted_cov_diag.sqrt()
    w, m = fn._unbroadcasted_cov_factor / sd.unsqueeze(-1), fn._capacitance_tril
    shifted = m + torch.eye(m.size(-1), dtype=m.dtype, device=m.device)

    def colour(white: Tensor) -> Tensor:
        return sd * (white + _times(w, _solve(shifted, _times(w.mT, white))))

    def whiten(centred: Tensor) -> Tensor:
        x = centred / sd
        return x - _times(w, _solve(shifted.mT, _solve(m, _times(w.mT, x)), upper=True))

    return Gaussian(fn.loc, colour, whiten)


def _as_event(fn: Any, flat: Tensor) -> Tensor:
    if getattr(fn, "_interleaved", True):
        return flat.reshape(fn.mean.shape)
    return flat.reshape(fn.mean.mT.shape).mT
