"""A sparse symmetric matrix as L D Lᵀ, with gradients: by levels in torch, and by loops in C.

A matrix is its diagonal and its entries below that. They and all vectors are in the order of an
`Elimination`. The factors come back in the same form, as D and L D. Eagerly all tensors may have
leading batch axes.
"""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .active import active_tracer
from .elimination import Elimination
from .errors import Unsupported
from .graph import current_scope
from .memory import storage_of
from .prelude import prelude
from .toolchain import Library

Factors = tuple[Tensor, Tensor, Tensor]

WORTH_COMPILING = 20_000  # levels times entries, since torch copies all entries at each level
ROUTINES = "factorise", "factorise_back", "substitute", "substitute_back"

_may_compile = ContextVar("may compile", default=False)


@contextmanager
def compiled_factorisations(enabled: bool) -> Iterator[None]:
    """Large ones use the C routines outside a trace too. It needs float64 on the CPU."""
    token = _may_compile.set(enabled)
    try:
        yield
    finally:
        _may_compile.reset(token)


def factorise(plan: Elimination, diagonal: Tensor, below: Tensor, sides: Tensor) -> Factors:
    """D, L D, and L⁻¹ times each row of `sides`. A negative pivot is replaced by its size, so an
    indefinite matrix gives the factors of a definite one."""
    if _is_in_c(plan):
        factors = _Factorise.apply(plan, diagonal, below, sides)
    else:
        factors = diagonal, below, sides
        for low, high in pairwise(plan.levels):
            factors = _eliminate(plan, low, high, *factors)
        factors = _eliminate_dense(plan, *factors)
    return factors[0].abs(), factors[1], factors[2]


def substitute(plan: Elimination, pivots: Tensor, below: Tensor, y: Tensor) -> Tensor:
    """The solution x of D Lᵀ x = y."""
    if _is_in_c(plan):
        return _Substitute.apply(plan, pivots, below, y)
    sparse, matrix = plan.levels[-1], _dense_part(plan, pivots, below)
    solved = torch.linalg.solve_triangular(matrix.mT, y[..., sparse:, None], upper=True)[..., 0]
    for high, low in pairwise(plan.levels[::-1]):
        own = slice(plan.starts[low], plan.starts[high])
        rows, columns = _indices(y, plan.rows[own] - high, plan.columns[own] - low)
        rest = y[..., low:high].index_add(
            -1, columns, below[..., own] * _at(solved, rows), alpha=-1
        )
        solved = torch.cat([rest / pivots[..., low:high], solved], -1)
    return solved


def _is_in_c(plan: Elimination) -> bool:
    is_large = len(plan.levels) * len(plan.rows) > WORTH_COMPILING
    return bool(active_tracer()) or (is_large and _may_compile.get() and bool(_library()))


def _indices(like: Tensor, *arrays: np.ndarray) -> list[Tensor]:
    return [torch.as_tensor(array, device=like.device) for array in arrays]


def _at(x: Tensor, places: Tensor) -> Tensor:
    return x.index_select(-1, places)


def _eliminate(
    plan: Elimination, low: int, high: int, d: Tensor, below: Tensor, sides: Tensor
) -> Factors:
    """Eliminate the columns from `low` up to `high`, which must not depend on each other."""
    own = slice(start := int(plan.starts[low]), plan.starts[high])
    pairs = plan.pairs(np.arange(own.start, own.stop), plan.starts[1:])
    rows, columns, first, second, target = _indices(d, plan.rows[own], plan.columns[own], *pairs)
    entries = below[..., own]
    ratios = entries / -_at(d, columns).abs()
    return (
        d.index_add(-1, rows, ratios * entries),
        below.index_add(-1, target, _at(ratios, first - start) * _at(entries, second - start)),
        sides.index_add(-1, rows, ratios[..., None, :] * _at(sides, columns)),
    )


def _dense_part(plan: Elimination, d: Tensor, below: Tensor) -> Tensor:
    """Return the lower triangle of the dense part as a square matrix."""
    upper = d[..., plan.levels[-1] :].diag_embed()
    rows, columns = _above_diagonal(upper)
    upper[..., rows, columns] = below[..., plan.starts[plan.levels[-1]] :]
    return upper.mT


def _above_diagonal(square: Tensor) -> Tensor:
    return torch.triu_indices(square.size(-1), square.size(-1), 1, device=square.device)


def _eliminate_dense(plan: Elimination, d: Tensor, below: Tensor, sides: Tensor) -> Factors:
    sparse, lower = plan.levels[-1], _dense_part(plan, d, below)
    root, info = torch.linalg.cholesky_ex(lower + lower.tril(-1).mT)
    if info.any():
        for j in range(sparse, len(plan.order)):
            d, below, sides = _eliminate(plan, j, j + 1, d, below, sides)
        return d, below, sides
    scale, (columns, rows) = root.diagonal(0, -2, -1)[..., None, :], _above_diagonal(root)
    solved = torch.linalg.solve_triangular(root, sides[..., sparse:].mT, upper=False).mT
    return (
        torch.cat([d[..., :sparse], scale[..., 0, :].square()], -1),
        torch.cat([below[..., : plan.starts[sparse]], (root * scale)[..., rows, columns]], -1),
        torch.cat([sides[..., :sparse], solved * scale], -1),
    )


def _call(
    name: str,
    plan: Elimination,
    numbers: Sequence[int],
    changed: Sequence[Tensor],
    read: Sequence[Tensor] = (),
    filled: Sequence[Tensor] = (),
) -> tuple[Tensor, ...]:
    """A C routine that changes copies of some tensors, and fills others of given shapes. A trace
    records it, and the results are zero meanwhile."""
    if (tracer := active_tracer()) is None:
        return _call_now(name, plan, numbers, changed, read, filled)
    scope, written = current_scope(), (*changed, *filled)
    reads, sizes = [x.stored() for x in tracer.read((changed, read))], [x.numel() for x in written]
    arguments = [f"links[{scope.link(storage_of(plan.packed))}]", *numbers]
    if is_factorising := name.startswith("factorise"):
        sizes.append(plan.scratch)
    arguments += [f"{{w[{i}]}}" for i in range(len(sizes))]
    arguments += [f"{{r[{i}]}}" for i in range(len(changed), len(reads))]
    code = f"{name}({', '.join(map(str, arguments))});"
    work = (plan.work - plan.solving_work if is_factorising else plan.solving_work) // 2
    buffers = scope.routine(code, reads, sizes, work=work, updates=len(changed))
    return tracer.stand_ins(tuple(map(torch.zeros_like, written)), buffers[: len(written)])


@cache
def _library() -> ctypes.CDLL | None:
    """The C routines for use outside a trace, or None if no compiler can build them."""
    source = "".join(f"EXPORT void *const address_of_{name} = {name};\n" for name in ROUTINES)
    try:
        return Library(source, prelude(source)).load()
    except Unsupported:
        return None


def _call_now(
    name: str, plan: Elimination, numbers: Sequence[int], *groups: Sequence[Tensor]
) -> tuple[Tensor, ...]:
    """Once for each row of the batch axes."""
    changed, read, filled = groups
    written = [x.clone(memory_format=torch.contiguous_format) for x in (*changed, *filled)]
    count = changed[0].shape[:-1].numel()
    rows = [x.contiguous().view(count, x.numel() // count) for x in (*written, *read)]
    if name.startswith("factorise"):
        rows.insert(len(written), changed[0].new_empty(plan.scratch).expand(count, -1))
    library = _library()
    assert library is not None
    routine = ctypes.CFUNCTYPE(None).in_dll(library, f"address_of_{name}")
    head = ctypes.c_void_p(plan.packed.data_ptr()), *map(ctypes.c_int64, numbers)
    for tensors in zip(*rows, strict=True):
        routine(*head, *(ctypes.c_void_p(x.data_ptr()) for x in tensors))
    return tuple(written)


class _Factorise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Elimination, *matrix: Tensor) -> tuple[Tensor, ...]:
        ctx.plan, factors = plan, _call("factorise", plan, [matrix[2].size(-2)], matrix)
        ctx.save_for_backward(*factors)
        return factors

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        numbers = gradients[2].size(-2), len(ctx.plan.targets)
        return None, *_call("factorise_back", ctx.plan, numbers, gradients, ctx.saved_tensors)


class _Substitute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: Elimination, pivots: Tensor, below: Tensor, y: Tensor) -> Tensor:
        ctx.plan, (x,) = plan, _call("substitute", plan, [], [y], [pivots, below])
        ctx.save_for_backward(pivots, below, x)
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        y, pivots, below = _call("substitute_back", ctx.plan, [], [gradient], saved, saved[:2])
        return None, pivots, below, y
