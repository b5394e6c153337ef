"""Determinants, inverses and solves of general matrices, from LAPACK's LU factors."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .arrays import View
from .decompositions import decomposes
from .graph import current_scope
from .linalg import blas, solved, transposed
from .lowering import lowers

# Whether this version of torch factors the transpose of a contiguous matrix in `solve`.
_UPPER = torch.ones(2, 2, dtype=torch.float64, device="cpu").triu()
_SOLVE_TRANSPOSES = not torch.ops.aten._linalg_solve_ex(_UPPER, _UPPER)[1].equal(_UPPER)


class _Factors(NamedTuple):
    sign: View  # of the determinant
    logarithm: View
    lu: View
    pivots: View
    info: View  # the first pivot that is zero, counted from one


def _factors(x: View) -> _Factors:
    batch, size = x.shape[:-2], x.shape[-1]
    shapes = batch, batch, x.shape, x.shape[:-1], batch
    results = ", ".join(f"{{w[{i}]}}" for i in range(len(shapes)))
    code = f"lu_factor({blas('dgetrf')}, {math.prod(batch)}, {size}, {results}, {{r[0]}});"
    buffers = current_scope().routine(
        code, [transposed(x).stored()], [*map(math.prod, shapes)], work=x.numel * size // 3
    )
    factors = _Factors(*map(View.of_buffer, buffers, shapes))
    return factors._replace(lu=transposed(factors.lu))


def _swapped(x: View, pivots: View, is_undone: bool) -> View:
    batch, (rows, columns) = math.prod(x.shape[:-2]), x.shape[-2:]
    code = f"swap_rows({batch}, {rows}, {columns}, {is_undone:d}, {{w[0]}}, {{r[0]}}, {{r[1]}});"
    return View.of_routine(
        code, [x.stored(), pivots.expand(x.shape[:-1]).stored()], x.shape, x.numel
    )


def _solved(lu: View, pivots: View, b: View, left: bool, adjoint: bool) -> View:
    if not left:
        return transposed(_solved(lu, pivots, transposed(b), True, not adjoint))
    if adjoint:
        half = solved(transposed(lu), b, upper=False)
        return _swapped(solved(transposed(lu), half, upper=True, unit=True), pivots, True)
    return solved(lu, solved(lu, _swapped(b, pivots, False), upper=False, unit=True), upper=True)


@lowers("_linalg_slogdet")
def _slogdet(out: Any, x: View) -> list[View]:
    """Like torch, it factors the transpose of a contiguous matrix. The gradient relies on that."""
    return list(_factors(transposed(x) if x.is_contiguous else x)[:4])


@lowers("linalg_lu_solve")
def _lu_solve(out: Tensor, lu: View, pivots: View, b: View, left: bool, adjoint: bool) -> View:
    return _solved(lu, pivots, b.expand(tuple(out.shape)), left, adjoint)


@lowers("_linalg_solve_ex")
def _solve(out: Any, a: View, b: View, left: bool, check_errors: bool) -> list[View] | None:
    if check_errors:
        return None
    is_transposed, shape = a.is_contiguous and _SOLVE_TRANSPOSES, tuple(out[0].shape)
    factors, b = _factors(transposed(a) if is_transposed else a), b.expand(shape)
    if is_vector := len(shape) < len(a.shape):
        b = b._replace(shape=(*shape, 1), strides=(*b.strides, 1))
    x = _solved(factors.lu, factors.pivots, b, left, is_transposed)
    return [x._replace(shape=shape, strides=x.strides[:-1]) if is_vector else x, *factors[2:]]


@decomposes("linalg_inv_ex")
def _inverse(x: Tensor, check_errors: bool) -> tuple[Tensor, Tensor]:
    identity = torch.eye(x.size(-1), dtype=x.dtype, device=x.device).expand_as(x)
    return torch.linalg.solve_ex(x, identity, check_errors=check_errors)
