"""Exact arithmetic with the lazy covariance matrices of GPyTorch and `linear_operator`."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import Abort, is_traced
from .priors import StationaryField
from .state import Failure


class Root(NamedTuple):
    """A matrix L for which L Lᵀ is a covariance."""

    width: int
    times: Callable[[Tensor], Tensor]


def is_lazy(fn: Any) -> bool:
    """Whether `fn` is GPyTorch's multivariate normal with a lazy covariance."""
    return bool(getattr(fn, "islazy", False))


def exact_linear_algebra() -> AbstractContextManager[None]:
    """Make GPyTorch factorise large matrices, which it would otherwise approximate with random
    probes, and turn its errors for invalid matrices into rejections."""
    return _exact_linear_algebra() if "linear_operator" in sys.modules else nullcontext()


@contextmanager
def _exact_linear_algebra() -> Iterator[None]:
    from linear_operator.settings import fast_computations
    from linear_operator.utils.errors import NanError, NotPSDError

    try:
        with fast_computations(False, False, False):
            yield
    except (NanError, NotPSDError) as error:
        raise Abort(Failure.LINEAR_ALGEBRA, str(error)) from error


def root_width(covariance: Any) -> int:
    """The length of the white noise that the best root of `covariance` takes."""
    root = _structured_root(covariance.evaluate_kernel())
    return root.width if root else covariance.size(-1)


def times_root(covariance: Any, noise: Tensor) -> Tensor:
    """Multiply white noise by an exact root of `covariance`.

    The noise keeps its length throughout a run. Where no structured root has that width, the
    Cholesky factor takes as much of the noise as it needs.
    """
    import linear_operator.operators as operators

    covariance, size = covariance.evaluate_kernel(), covariance.size(-1)
    is_wide = isinstance(covariance, operators.SumLinearOperator | operators.ToeplitzLinearOperator)
    root = None if is_wide and noise.size(-1) == size else _structured_root(covariance)
    if root is None or root.width != noise.size(-1):
        return _dense_root(covariance).times(noise[..., :size])
    return root.times(noise)


def _structured_root(covariance: Any) -> Root | None:
    """Return a root that keeps the structure of `covariance`, or None if it has no such root.

    GPyTorch's own root of a large matrix is a Lanczos approximation, which would change the prior.
    """
    import linear_operator.operators as operators

    if isinstance(covariance, operators.SumLinearOperator):
        return _root_of_sum([term.evaluate_kernel() for term in covariance.linear_ops])
    if isinstance(covariance, operators.ConstantMulLinearOperator):
        base = _any_root(covariance.base_linear_op.evaluate_kernel())
        return Root(base.width, lambda x: covariance._constant.sqrt().unsqueeze(-1) * base.times(x))
    if isinstance(covariance, operators.ToeplitzLinearOperator):
        return _circulant_root(covariance.column)
    if isinstance(covariance, operators.RootLinearOperator):
        return _of_matrix(covariance.root)
    if isinstance(covariance, operators.DenseLinearOperator):
        return None
    return _of_matrix(covariance.cholesky())


def _any_root(covariance: Any) -> Root:
    return _structured_root(covariance) or _dense_root(covariance)


def _dense_root(covariance: Any) -> Root:
    from linear_operator.utils.cholesky import psd_safe_cholesky

    return _of_matrix(psd_safe_cholesky(covariance.to_dense()))


def _of_matrix(factor: Any) -> Root:
    return Root(factor.size(-1), partial(_times, factor))


def _times(matrix: Any, x: Tensor) -> Tensor:
    return (matrix @ x.unsqueeze(-1)).squeeze(-1)


def _root_of_sum(terms: list[Any]) -> Root | None:
    """Each term colours its own part of the noise. That needs every term to be a covariance by
    itself, and does not pay if one of them is dense."""
    from linear_operator.operators import DenseLinearOperator
    from linear_operator.utils.errors import NanError, NotPSDError

    if any(isinstance(term, DenseLinearOperator) for term in terms):
        return None
    try:
        roots = [_any_root(term) for term in terms]
    except (NanError, NotPSDError):
        return None
    widths = [root.width for root in roots]

    def times(noise: Tensor) -> Any:
        parts = noise.split(widths, -1)
        return sum(root.times(part) for root, part in zip(roots, parts, strict=True))

    # The root of a negative diagonal or of a negative multiple is NaN, and raises nothing.
    trial = times(torch.ones(sum(widths), dtype=terms[0].dtype, device=terms[0].device))
    return Root(sum(widths), times) if is_traced(trial) or trial.isfinite().all() else None


def _circulant_root(column: Tensor) -> Root | None:
    """Embed a Toeplitz matrix in a circulant one, if that is positive semidefinite too."""
    if column.dim() > 1:
        return None
    ring = torch.cat([column, column[1:-1].flip(0)])
    if torch.fft.rfft(ring).real.min() < -1e-10 * math.sqrt(len(ring)) * column[0]:
        return None
    colour = StationaryField(0.0, ring).colour
    return Root(len(ring), lambda x: colour(x)[..., : len(column)])
