"""What each tensor's storage holds during a trace: an expression, or a constant."""

import math
import zlib
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, UntypedStorage

from .arrays import MAX_UNROLLED_AXIS, Array, View, regions_of
from .errors import Unsupported
from .graph import Buffer, Expr, Region, current_scope, dense_strides
from .pointwise import MULTIPLY, elementwise, stored_number

MIN_UNIFORM = 32

_untyped_storage = torch._C.TensorBase.untyped_storage  # The method itself is watched.


def storage_of(tensor: Tensor) -> UntypedStorage:
    with torch._C.DisableTorchFunction():
        return _untyped_storage(tensor)


def real_shape(tensor: Tensor) -> tuple[int, ...]:
    """The shape in doubles: a complex number is a pair on a last axis."""
    return (*tensor.shape, 2) if tensor.is_complex() else tuple(tensor.shape)


def real_size(tensor: Tensor) -> int:
    return math.prod(real_shape(tensor))


def as_doubles(tensor: Tensor) -> Tensor:
    if tensor.dtype is torch.float64 and tensor.is_contiguous() and not tensor.is_neg():
        return tensor.detach() if tensor.requires_grad else tensor
    tensor = tensor.detach()
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return tensor.resolve_neg().to(torch.float64).contiguous()


def from_doubles(doubles: Tensor, dtype: torch.dtype) -> Tensor:
    return (torch.view_as_complex(doubles.clone()) if dtype.is_complex else doubles).to(
        dtype, copy=True
    )


def _window(tensor: Tensor, array: Array) -> View:
    shape, strides, offset = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
    if tensor.is_complex():
        shape, strides, offset = (*shape, 2), (*(2 * step for step in strides), 1), 2 * offset
    return View(array, shape, strides, offset, tensor.dtype)


def _capacity(tensor: Tensor) -> int:
    return storage_of(tensor).nbytes() // tensor.element_size() * (1 + tensor.is_complex())


def overlaps(target: Tensor, source: Tensor) -> bool:
    """Whether writing `target` element by element could change `source` before it is read."""
    if source.layout != torch.strided or storage_of(source) is not storage_of(target):
        return False
    places = torch.arange(storage_of(target).nbytes() // target.element_size())
    written, read = (
        places.as_strided(x.shape, x.stride(), x.storage_offset()) for x in (target, source)
    )
    return not torch.equal(written, read) and bool(
        torch.isin(written.flatten(), read.flatten()).any()
    )


_live: WeakKeyDictionary[UntypedStorage, bool] = WeakKeyDictionary()


def live(tensor: Tensor) -> Tensor:
    """A float64 copy that programs which close over it read at each call, so that changing it in
    place needs no new compilation."""
    tensor = tensor.detach().to(torch.float64, memory_format=torch.contiguous_format, copy=True)
    _live[storage_of(tensor)] = True
    return tensor


class Memory:
    """Storages that depend on the arguments map to arrays. Every other storage is a constant."""

    def __init__(self) -> None:
        self._arrays: WeakKeyDictionary[UntypedStorage, Array] = WeakKeyDictionary()
        self._zeros: WeakKeyDictionary[UntypedStorage, bool] = WeakKeyDictionary()

    def is_traced(self, tensor: Tensor) -> bool:
        if tensor.layout != torch.strided:
            return False
        storage = storage_of(tensor)
        if storage in self._arrays:
            return True
        if is_live := storage in _live:
            buffer = Buffer(_capacity(tensor), link=current_scope().link(storage))
            self._arrays[storage] = Array(buffer.size, base=buffer)
        return is_live

    def depends(self, tensor: Tensor, is_here: bool) -> bool:
        """Whether reading `tensor` now would freeze it. Outside the traced code a live one is
        read at each call, so there it does not count."""
        if is_here or tensor.layout != torch.strided:
            return self.is_traced(tensor)
        return storage_of(tensor) in self._arrays and storage_of(tensor) not in _live

    def mark_zero(self, tensor: Tensor) -> None:
        self._zeros[storage_of(tensor)] = True

    def read(self, tensor: Tensor) -> View:
        """A constant is looked at anew each time, since NumPy can change it unseen."""
        if tensor.layout != torch.strided or tensor.device.type != "cpu":
            raise Unsupported("it uses a tensor that is sparse or not on the CPU")
        storage = storage_of(tensor)
        if self.is_traced(tensor):
            view = _window(tensor, self._arrays[storage])
            if view.array.size != _capacity(tensor):
                raise Unsupported("it resizes or reinterprets a tensor")
        elif tensor._is_zerotensor() or (
            (storage in self._zeros or not tensor.numel()) and not tensor.count_nonzero()
        ):
            shape = real_shape(tensor)
            return View(Array(math.prod(shape)), shape, dense_strides(shape), 0, tensor.dtype)
        else:
            view = self._constant(tensor)
        if tensor.is_conj():  # Torch conjugates and negates lazily, by a flag on the view.
            signs = self.read(torch.tensor([1.0, -1.0], dtype=torch.float64))
            view = elementwise(MULTIPLY, view, signs)
        return elementwise("-{0}", view) if tensor.is_neg() else view

    def lanes(self, tensors: Sequence[Tensor]) -> list[Expr] | None:
        """Those of small, strided tensors, one after another, if any of them is traced."""
        with torch._C.DisableTorchFunction():
            arrays = [self._arrays.get(_untyped_storage(x)) for x in tensors]
            if not any(arrays):
                return None
            lanes: list[Expr] = []
            for x, array in zip(tensors, arrays, strict=True):
                if array and not x.is_neg():
                    lanes += map(array.read, regions_of(x.shape, x.stride(), x.storage_offset()))
                elif x.dtype is torch.float64 and not (x.dim() or self._is_special(x)):
                    lanes.append(stored_number(torch._C.TensorBase.item(x)))
                else:
                    lanes += self.read(x).lanes()
        return lanes

    def _is_special(self, tensor: Tensor) -> bool:
        storage = _untyped_storage(tensor)
        is_marked = storage in self._arrays or storage in _live or storage in self._zeros
        return is_marked or tensor._is_zerotensor()

    def write_lanes(self, fresh: Sequence[Tensor], lanes: Sequence[Expr]) -> None:
        """Record the contents of real tensors that each have a storage to themselves."""
        remaining = iter(lanes)
        for x in fresh:
            pieces = dict(zip(regions_of(x.shape, x.stride(), 0), remaining, strict=False))
            self._arrays[storage_of(x)] = Array(x.numel(), pieces)

    def write(self, tensor: Tensor, value: View) -> None:
        """Record `tensor[...] = value`. Call it before torch overwrites the old contents."""
        if tensor.numel() == 0:
            return
        if tensor.is_neg() or tensor.is_conj():
            raise Unsupported("it writes to a lazily negated tensor")
        storage, size = storage_of(tensor), _capacity(tensor)
        if real_size(tensor) == size:
            before = Array(size)
        else:
            everything = torch.empty(0, dtype=tensor.dtype).set_(storage)
            before = self.read(everything).whole().array
        self._arrays[storage] = _window(tensor, before).assigned(value)

    def _constant(self, tensor: Tensor) -> View:
        """A copy of the distinct elements in memory order, which transposes of it share."""
        view = _window(tensor, Array(0))
        axes = [axis for axis, size in enumerate(view.shape) if size > 1 and view.strides[axis]]
        axes.sort(key=lambda axis: -view.strides[axis])
        if len(axes) == 2 and view.shape[axes[1]] <= MAX_UNROLLED_AXIS < view.shape[axes[0]]:
            axes.reverse()  # Loops run down the columns, so those should be contiguous.
        shape = tuple(view.shape[axis] for axis in axes)
        region = Region(shape, tuple(view.strides[axis] for axis in axes), view.offset)
        source = torch.empty(0, dtype=tensor.dtype.to_real()).set_(storage_of(tensor))
        data = source.as_strided(*region).to(torch.float64, copy=True).reshape(-1)
        if tensor.dtype == torch.int64 and bool((data.abs() > 2**53).any()):
            raise Unsupported("it uses integers beyond 2**53")
        buffer = _holding(data)
        steps = dict(zip(axes, dense_strides(shape), strict=True)) if buffer.size > 1 else {}
        strides = tuple(steps.get(axis, 0) for axis in range(len(view.shape)))
        return View(Array(buffer.size, base=buffer), view.shape, strides, 0, view.dtype)


def _bits(data: Tensor) -> np.ndarray:
    with torch._C.DisableTorchFunction():
        return torch._C.TensorBase.numpy(data).view(np.int64)


def _holding(data: Tensor) -> Buffer:
    """Equal constants share a buffer, so that what a function does twice is computed once."""
    bits, constants = _bits(data), current_scope().constants
    # The gradient of a sum makes many constants whose elements are all the same.
    if len(data) >= MIN_UNIFORM and (bits == bits[0]).all():
        data, bits = data[:1].clone(), bits[:1]
    known = constants.get(key := (len(bits), zlib.crc32(bits.data)))
    if known is None or known.data is None or (_bits(known.data) != bits).any():
        constants[key] = Buffer(len(bits), data=data)
    return constants[key]
