"""Matrix products, Cholesky factors and triangular solves, by loops or by BLAS and LAPACK."""

import math
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .active import active_tracer
from .arrays import MAX_UNROLLED_AXIS, View
from .decompositions import decomposes
from .errors import LINALG_ERROR
from .graph import DOT, Buffer, Expr, Region, current_scope, dense_strides
from .lowering import lowers
from .panels import PANEL, in_panels
from .pointwise import MULTIPLY, Operand, elementwise, exactly, reduction

MAX_TILED = 512  # columns; a tile of more would not stay in the caches
MAX_FUSED_MATVEC = 1024  # elements; above this BLAS beats a loop that fuses with its neighbours


def blas(name: str) -> str:
    return f"links[{current_scope().link(name)}]"


def _matrices(x: View) -> tuple[Buffer, str]:
    """A batch of matrices where it lies, if BLAS can read it there, as C's `Matrices`."""
    (_, rows, columns), (_, down, across) = x.shape, x.strides
    by_rows = (across == 1 or columns == 1) and (down >= columns or rows == 1)
    by_columns = (down == 1 or rows == 1) and (across >= rows or columns == 1)
    if not (by_rows or by_columns):
        return _matrices(x.whole())
    lead = max(down, columns) if by_rows else max(across, rows)
    return x.array.stored(), f"+ {x.offset}, {x.strides[0]}, {lead}, {not by_rows:d}"


def _as_batch(x: View) -> View:
    return x if len(x.shape) == 3 else x.expand((1, *x.shape))


def _tall_product(matrix: View, vectors: View) -> list[Expr] | None:
    """A constant matrix with one long axis, times each of a few vectors, as a part of the loop over
    that axis. A regression then reads its predictors once, for both the value and the gradient."""
    (batch, rows, inner), count = matrix.shape, vectors.shape[2]
    short, long = sorted((rows, inner))
    constant = None if matrix.array.pieces else matrix.array.base
    fits = batch == 1 and 0 < count <= MAX_UNROLLED_AXIS < short <= MAX_TILED and long >= PANEL
    if not (fits and constant and constant.data is not None):
        return None
    scope, results = current_scope(), []
    tall = _rows(constant, matrix if rows >= inner else transposed(matrix))
    for column in range(count):
        offset = vectors.offset + column * vectors.strides[2]
        vector = View(vectors.array, (inner,), vectors.strides[1:2], offset)
        if rows >= inner:
            results.append(scope.apply(DOT, tall, buffer=vector.stored()))
        else:
            sums = scope.reduce(short, Region((long,), (0,), 0), vector.lanes()[0], DOT, tall)
            results.append(scope.load(sums, Region.dense((short,))))
    return results


def _rows(constant: Buffer, matrix: View) -> Expr:
    """Both products of a gradient share them."""
    scope, region = current_scope(), Region(matrix.shape[1:], matrix.strides[1:], matrix.offset)
    if (constant, region) not in scope.panels:
        assert constant.data is not None
        scope.panels[constant, region] = in_panels(constant.data.as_strided(*region))
    return scope.load(*scope.panels[constant, region])


@lowers("mm.default", "bmm.default")
def _matmul(out: Tensor, left: View, right: View) -> Operand:
    product = _product(out, left, right)
    return product if out.is_floating_point() else exactly(product)


def _product(out: Tensor, left: View, right: View) -> View:
    left, right = _as_batch(left), _as_batch(right)
    (batch, rows, inner), columns = left.shape, right.shape[2]
    if lanes := _tall_product(left, right) or _tall_product(transposed(right), transposed(left)):
        return View.of_lanes(tuple(out.shape), lanes)
    sizes = sorted((rows, inner, columns))
    small_matvec = sizes[0] == 1 and math.prod(sizes) <= MAX_FUSED_MATVEC
    if sizes[0] == 0 or sizes[1] <= MAX_UNROLLED_AXIS or small_matvec:
        left = left._replace(shape=(*left.shape, 1), strides=(*left.strides, 0))
        right = right._replace(
            shape=(batch, 1, inner, columns), strides=(right.strides[0], 0, *right.strides[1:])
        )
        product = reduction("+", elementwise(MULTIPLY, left, right), [2]).whole()
        return product._replace(shape=tuple(out.shape), strides=dense_strides(out.shape))
    (a, a_layout), (b, b_layout) = _matrices(left), _matrices(right)
    code = (
        f"matmul({blas('dgemm')}, {blas('dgemv')}, {batch}, {rows}, {inner}, {columns}, "
        f"{{w[0]}}, (Matrices){{{{{{r[0]}} {a_layout}}}}}, (Matrices){{{{{{r[1]}} {b_layout}}}}});"
    )
    return View.of_routine(code, [a, b], tuple(out.shape), batch * math.prod(sizes))


def plus_low_rank(x: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """x + x Uᵀ diag(weights) U. Compiled for a vector, the rows after the last weight that is not
    zero cost nothing, so the rank can change without a new program."""
    tracer = active_tracer()
    if tracer is None and not weights.any():
        return x
    if tracer is None or x.dim() > 1 or x.requires_grad:
        return x + ((x @ rows.mT) * weights) @ rows
    code = f"add_low_rank({blas('dgemv')}, {len(rows)}, {len(x)}, {{w[0]}}, {{r[1]}}, {{r[2]}});"
    reads = [view.stored() for view in tracer.read((x, rows, weights))]
    result = current_scope().routine(code, reads, [len(x)], work=2 * rows.numel(), updates=1)
    return tracer.stand_ins(x, result)


@lowers("linalg_cholesky_ex")
def _cholesky(out: Any, x: View, upper: bool, check_errors: bool) -> list[View] | None:
    if upper or check_errors:
        return None
    batch, size = math.prod(x.shape[:-2]), x.shape[-1]
    code = f"cholesky({blas('dpotrf')}, {batch}, {size}, {{w[0]}}, {{w[1]}}, {{r[0]}});"
    factor, info = current_scope().routine(
        code, [x.stored()], [x.numel, batch], work=x.numel * size // 6
    )
    return [View.of_buffer(factor, x.shape), View.of_buffer(info, x.shape[:-2])]


@lowers("linalg_solve_triangular")
def _solve_triangular(out: Tensor, a: View, b: View, upper: bool, left: bool, unit: bool) -> View:
    return solved(a, b.expand(tuple(out.shape)), upper, left, unit)


def solved(a: View, b: View, upper: bool, left: bool = True, unit: bool = False) -> View:
    """By one triangle of `a`. The result has the shape of `b`."""
    a = a.expand((shape := b.shape)[:-2] + a.shape[-2:])
    by_columns = not a.is_whole and transposed(a).is_whole
    code = (
        f"solve_triangular({blas('dtrsm')}, {math.prod(shape[:-2])}, {shape[-2]}, {shape[-1]}, "
        f"{{w[0]}}, {{r[0]}}, {{r[1]}}, {upper:d}, {left:d}, {unit:d}, {by_columns:d});"
    )
    reads = [(transposed(a) if by_columns else a).stored(), b.stored()]
    return View.of_routine(code, reads, shape, b.numel * a.shape[-1] // 2)


def transposed(x: View) -> View:
    return x._replace(
        shape=(*x.shape[:-2], x.shape[-1], x.shape[-2]),
        strides=(*x.strides[:-2], x.strides[-1], x.strides[-2]),
    )


_takes_any_signs = ContextVar("eigh", default=False)


def eigh_up_to_signs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for uses that do not depend on the choice of eigenvectors. Another LAPACK
    chooses other signs, so a plain call of it goes back to torch."""
    token = _takes_any_signs.set(True)
    try:
        return torch.linalg.eigh(matrix)
    finally:
        _takes_any_signs.reset(token)


@lowers("_linalg_eigh")
def _eigh(out: Any, x: View, triangle: str, with_vectors: bool) -> list[View] | None:
    if not (with_vectors and _takes_any_signs.get()):
        return None
    batch, size = math.prod(x.shape[:-2]), x.shape[-1]
    code = (
        f"if (eigh({blas('dsyev')}, {batch}, {size}, {triangle == 'L':d}, {{w[0]}}, {{w[1]}}, "
        f"{{w[2]}}, {{r[0]}})) return {LINALG_ERROR};"
    )
    sizes = [batch * size, x.numel, 34 * size]
    values, vectors, _ = current_scope().routine(code, [x.stored()], sizes, work=4 * x.numel * size)
    return [View.of_buffer(values, x.shape[:-1]), transposed(View.of_buffer(vectors, x.shape))]


@decomposes("cholesky_solve")
def _cholesky_solve(b: Tensor, factor: Tensor, upper: bool) -> Tensor:
    lower = factor.mT if upper else factor
    half = torch.linalg.solve_triangular(lower, b, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


@lowers("cholesky_inverse")
def _cholesky_inverse(out: Tensor, factor: View, upper: bool) -> View:
    batch, size = math.prod(factor.shape[:-2]), factor.shape[-1]
    code = (
        f"if (cholesky_inverse({blas('dpotri')}, {batch}, {size}, {{w[0]}}, {{r[0]}})) "
        f"return {LINALG_ERROR};"
    )
    lower = transposed(factor) if upper else factor
    return View.of_routine(code, [lower.stored()], factor.shape, factor.numel * size // 3)


def _affine(bias: Tensor, product: Tensor, beta: float, alpha: float) -> Tensor:
    return product * alpha if beta == 0 else bias * beta + product * alpha


decomposes("dot")(lambda x, y: (x * y).sum())
decomposes("mv")(lambda matrix, x: matrix.mm(x.unsqueeze(1)).squeeze(1))
decomposes("addmm.default", "addmv", "baddbmm.default")(
    lambda bias, x, y, beta, alpha: _affine(bias, x @ y, beta, alpha)
)
