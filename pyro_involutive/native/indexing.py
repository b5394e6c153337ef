"""Every way of indexing, as `take` or `put` at flat offsets.

Offsets of constant indices are computed by torch while tracing. Those of indices that depend on
the arguments are checked at run time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .active import is_traced
from .decompositions import decomposes
from .graph import dense_strides
from .trees import leaves

aten = torch.ops.aten


def positions(x: Tensor) -> Tensor:
    return torch.arange(x.numel()).view(x.shape)


def _checked(index: Tensor, size: int, negative: bool = False) -> Tensor:
    index = torch.where(index < 0, index + size, index) if negative else index
    inside = (index >= 0) & (index < size)
    torch._assert_async(inside.all())
    return torch.where(inside, index, 0).long()


def _put(x: Tensor, offsets: Tensor, values: Tensor, accumulate: bool) -> Tensor:
    return aten.put(x, offsets, values.expand(offsets.shape), accumulate)


def summed_at(like: Tensor, offsets: Tensor, values: Tensor) -> Tensor:
    """The gradient of `like.take(offsets)`."""
    return _put(values.new_zeros(like.shape), offsets, values, True)


def _index_offsets(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    """The flat offset of each element of `x[indices]`."""
    if not any(map(is_traced, leaves(indices))):
        return aten.index(positions(x), indices)
    plain: list[Tensor | None] = []
    for index in indices:
        is_mask = index is not None and index.dtype in (torch.bool, torch.uint8)
        plain.extend(index.nonzero().unbind(1) if index is not None and is_mask else [index])
    used = {axis: index for axis, index in enumerate(plain) if index is not None}
    strides = dense_strides(x.shape)
    moved = sum(
        _checked(i, x.size(axis), negative=True) * strides[axis] for axis, i in used.items()
    )
    assert isinstance(moved, Tensor)
    first = torch.zeros(moved.shape, dtype=torch.long)
    origins = aten.index(positions(x), [None if index is None else first for index in plain])
    # Indexed axes stay in place if they are adjacent, and else go to the front.
    leading = min(used) if max(used) - min(used) + 1 == len(used) else 0
    return origins + moved.reshape(moved.shape + (1,) * (origins.dim() - moved.dim() - leading))


def _gather_offsets(x: Tensor, axis: int, index: Tensor) -> Tensor:
    origins = positions(x).gather(axis, torch.zeros(index.shape, dtype=torch.long))
    x = torch.atleast_1d(x)
    return origins + _checked(index, x.size(axis)) * dense_strides(x.shape)[axis]


def _along(x: Tensor, axis: int, index: Tensor) -> Tensor:
    x = torch.atleast_1d(x)
    return _index_offsets(
        x, [None] * (axis % x.dim()) + [_checked(index.reshape(-1), x.size(axis))]
    )


@decomposes("index.Tensor")
def _index(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    return torch.take(x, _index_offsets(x, indices))


@decomposes("index_put", "_index_put_impl")
def _index_put(
    x: Tensor, indices: Sequence[Tensor | None], values: Tensor, accumulate: bool, *unsafe: bool
) -> Tensor:
    mask = indices[-1]
    only_mask = all(index is None for index in indices[:-1]) and values.numel() == 1
    if only_mask and mask is not None and mask.dtype == torch.bool:
        mask = mask.reshape(mask.shape + (1,) * (x.dim() - mask.dim() - len(indices) + 1))
        return torch.where(mask, x + values.reshape(()) if accumulate else values.reshape(()), x)
    offsets = _index_offsets(x, indices)
    return _put(x, offsets, values.reshape(values.shape[-offsets.dim() :]), accumulate)


@decomposes("index_select")
def _index_select(x: Tensor, axis: int, index: Tensor) -> Tensor:
    picked = torch.take(x, _along(x, axis, index))
    return picked if x.dim() else picked.reshape(())


@decomposes("index_add")
def _index_add(x: Tensor, axis: int, index: Tensor, source: Tensor, alpha: float) -> Tensor:
    return _put(x, _along(x, axis, index), source if alpha == 1 else source * alpha, True)


@decomposes("index_copy")
def _index_copy(x: Tensor, axis: int, index: Tensor, source: Tensor) -> Tensor:
    return _put(x, _along(x, axis, index), source, False)


@decomposes("gather")
def _gather(x: Tensor, axis: int, index: Tensor, sparse_grad: bool) -> Tensor:
    return torch.take(x, _gather_offsets(x, axis, index))


def _scatter(accumulate: bool, x: Tensor, axis: int, index: Tensor, source: Any) -> Tensor:
    if isinstance(source, Tensor):
        source = source[tuple(slice(size) for size in index.shape[: source.dim()])]
    values = torch.as_tensor(source, dtype=x.dtype)
    return _put(x, _gather_offsets(x, axis, index), values, accumulate)


decomposes("scatter.src", "scatter.value")(partial(_scatter, False))
decomposes("scatter_add")(partial(_scatter, True))


def _rearranged(operation: Callable[..., Tensor], x: Tensor, *options: Any) -> Tensor:
    return torch.take(x, operation(positions(x), *options))


for _name in ("flip", "roll", "repeat"):
    decomposes(_name)(partial(_rearranged, getattr(aten, _name)))


@decomposes("unfold_backward")
def _unfold_backward(grad: Tensor, shape: Sequence[int], *window: int) -> Tensor:
    zeros = grad.new_zeros(shape)
    return summed_at(zeros, positions(zeros).unfold(*window), grad)


decomposes("embedding")(lambda table, index, *options: table[_checked(index, len(table))])
