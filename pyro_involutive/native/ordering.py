"""Sorting, and what follows from it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .arrays import View
from .decompositions import decomposes
from .graph import current_scope, dense_strides
from .lowering import lowers
from .pointwise import exactly


@lowers("sort.default")
def _sort(out: Any, x: View, axis: int, descending: bool) -> list[View] | None:
    if not x.shape:
        return None
    length, inner = x.shape[axis], dense_strides(x.shape)[axis]
    sizes = f"{x.numel // (length * inner)}, {length}, {inner}, {descending:d}"
    code = f"sort({{w[0]}}, {{w[1]}}, (i64 *){{w[2]}}, {{r[0]}}, {sizes});"
    exactly(x)
    work = 4 * x.numel * math.ceil(math.log2(length))
    buffers = current_scope().routine(code, [x.stored()], [x.numel, x.numel, 2 * length], work=work)
    return [View.of_buffer(buffer, x.shape) for buffer in buffers[:2]]


lowers("sort.stable")(lambda out, x, is_stable, *options: _sort(out, x, *options))


@decomposes("median.default")
def _median(x: Tensor) -> Tensor:
    """The lower of two middle values, unless there is a NaN, which sorts last."""
    ordered = x.flatten().sort()[0]
    return torch.where(ordered[-1].isnan(), ordered[-1], ordered[(len(ordered) - 1) // 2])


def _where_extreme(
    extreme: Callable[..., Any], x: Tensor, axis: int | None, keepdim: bool
) -> Tensor | None:
    if axis is None:
        return extreme(x.flatten(), 0)[1].view([1] * x.dim() * keepdim)
    return extreme(x, axis, keepdim)[1]


decomposes("argmax")(partial(_where_extreme, torch.max))
decomposes("argmin")(partial(_where_extreme, torch.min))
