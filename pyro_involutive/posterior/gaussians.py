"""A site's Gaussian prior as mean + L · white, where L Lᵀ is its covariance."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Independent, LowRankMultivariateNormal, MultivariateNormal, Normal
from torch.linalg import solve_triangular

from .priors import Linear, OperatorNormal, StationaryField


class Gaussian(NamedTuple):
    mean: Tensor
    white_shape: tuple[int, ...]
    colour: Linear
    whiten: Linear | None  # None where L has no inverse
    scales: Tensor | None = None  # if L is these times an orthogonal map that never changes


def gaussian_of(fn: Any) -> Gaussian | None:
    while isinstance(fn, Independent):
        fn = fn.base_dist
    if isinstance(fn, OperatorNormal):
        return Gaussian(fn.loc, fn.white_shape, fn.sqrt, None)
    if isinstance(fn, StationaryField):
        return Gaussian(fn.loc, fn.loc.shape, fn.colour, fn.whiten, fn.sd)
    if getattr(fn, "islazy", False):  # This marks GPyTorch's multivariate normal.
        mean = fn.mean
        width, colour = _operator_root(fn.lazy_covariance_matrix)
        return Gaussian(mean, (*mean.shape[:-1], width), lambda x: _as_event(fn, colour(x)), None)
    if _has_density_of(fn, Normal):
        return Gaussian(fn.loc, fn.loc.shape, fn.scale.mul, lambda x: x / fn.scale, fn.scale)
    if _has_density_of(fn, MultivariateNormal):
        factor = fn._unbroadcasted_scale_tril
        return Gaussian(fn.loc, fn.loc.shape, partial(_times, factor), partial(_solve, factor))
    if _has_density_of(fn, LowRankMultivariateNormal):
        return _low_rank(fn)
    return None


def is_always_whitened(fn: Any) -> bool:
    """Whether a prior has no exact density, so that every kernel must work on its white noise."""
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return isinstance(fn, OperatorNormal) or bool(getattr(fn, "islazy", False))


def _has_density_of(fn: Any, cls: type[torch.distributions.Distribution]) -> bool:
    return isinstance(fn, cls) and type(fn).log_prob is cls.log_prob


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

    return Gaussian(fn.loc, fn.loc.shape, colour, whiten)


def _as_event(fn: Any, flat: Tensor) -> Tensor:
    if getattr(fn, "_interleaved", True):
        return flat.reshape(fn.mean.shape)
    return flat.reshape(fn.mean.mT.shape).mT


def _operator_root(covariance: Any) -> tuple[int, Linear]:
    """An exact root of a `linear_operator` that keeps its structure, and the root's width.

    GPyTorch's own root of a large matrix is a Lanczos approximation, which would change the prior.
    """
    import linear_operator.operators as operators

    covariance = covariance.evaluate_kernel()
    if isinstance(covariance, operators.SumLinearOperator) and not any(
        isinstance(term, operators.DenseLinearOperator) for term in covariance.linear_ops
    ):
        widths, roots = zip(*map(_operator_root, covariance.linear_ops), strict=True)
        return sum(widths), lambda x: sum(
            root(part) for root, part in zip(roots, x.split(widths, -1), strict=True)
        )
    if isinstance(covariance, operators.ConstantMulLinearOperator):
        width, root = _operator_root(covariance.base_linear_op)
        return width, lambda x: covariance._constant.sqrt().unsqueeze(-1) * root(x)
    if isinstance(covariance, operators.ToeplitzLinearOperator) and covariance.column.dim() == 1:
        column = covariance.column
        ring = torch.cat([column, column[1:-1].flip(0)])
        if torch.fft.rfft(ring).real.min() >= -1e-10 * math.sqrt(len(ring)) * column[0]:
            colour = StationaryField(0.0, ring).colour
            return len(ring), lambda x: colour(x)[..., : len(column)]
    if isinstance(covariance, operators.DenseLinearOperator | operators.AddedDiagLinearOperator):
        factor = covariance.cholesky().to_dense()
        return factor.size(-1), partial(_times, factor)
    factor = (
        covariance.root
        if isinstance(covariance, operators.RootLinearOperator)
        else covariance.cholesky()
    )
    return factor.size(-1), partial(_times, factor)
