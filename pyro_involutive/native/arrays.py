"""Tensors as lazy arrays of expressions, so that views are free and writes are pure.

Short axes are unrolled into *lanes*: a (1000, 2) tensor is two expressions over a loop of 1000,
and a 2 x 2 matrix is four scalars. An array reaches memory only when it is read in another
pattern than it was written.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

import torch

from .graph import ZERO, Buffer, Expr, Region, Shape, current_scope, dense_strides

MAX_UNROLLED_AXIS = 4
MAX_LANES = 16
_SHAPE = itemgetter(0)


class Array:
    """An immutable storage: disjoint `pieces` laid over `base`, or over zeros without one."""

    __slots__ = ("_scalars_only", "_stored", "base", "pieces", "scope", "size")

    def __init__(
        self, size: int, pieces: dict[Region, Expr] | None = None, base: Buffer | None = None
    ) -> None:
        self.size, self.pieces, self.base = size, pieces or {}, base
        self.scope = current_scope()
        self._scalars_only = not any(map(_SHAPE, self.pieces))
        self._stored = None if self.pieces else base

    @property
    def covered(self) -> int:
        if self._scalars_only:
            return len(self.pieces)
        return sum(math.prod(region.shape) for region in self.pieces)

    def read(self, region: Region) -> Expr:
        scope = current_scope()
        if region.shape and not any(region.strides):
            region = Region((), (), region.offset)
        if scope is self.scope and (piece := self.pieces.get(region)):
            return piece
        if region in self.pieces or self._touches(region):
            return scope.load(self.stored(), region)
        return ZERO if self.base is None else scope.load(self.base, region)

    def written(self, pieces: dict[Region, Expr]) -> Array:
        """This array with `pieces`, which are disjoint, written over it."""
        foreign = bool(self.pieces) and self.scope is not current_scope()
        if foreign or any(region not in self.pieces and self._touches(region) for region in pieces):
            return Array(self.size, pieces, self.stored())
        result = Array(self.size, pieces, self.base)
        result.pieces = self.pieces | pieces
        result._scalars_only &= self._scalars_only
        result._stored = None if result.pieces else self.base
        return result

    def stored(self) -> Buffer:
        """This array in memory."""
        if self._stored is None:
            known, key = self.scope.stored, (self.size, self.base, *self.pieces.items())
            self._stored = known[key] = known.get(key) or self._store()
        return self._stored

    def _store(self) -> Buffer:
        scope, whole = self.scope, Region.dense((self.size,))
        buffer = Buffer(self.size, scope)
        if self.covered < self.size:
            scope.store(buffer, whole, scope.load(self.base, whole) if self.base else ZERO)
        after = buffer.ready(scope)
        for region, value in self.pieces.items():
            scope.store(buffer, region, value, after=after)
        return buffer

    def _touches(self, region: Region) -> bool:
        if self._scalars_only and not region.shape:
            return region in self.pieces
        return any(region.may_overlap(piece) for piece in self.pieces)


class Lanes(NamedTuple):
    """A shape cut into a loop over `axes` and an unrolled index for each lane."""

    axes: Shape
    domain: Shape
    indices: tuple[Shape, ...]

    def regions(self, strides: Shape, offset: int = 0) -> list[Region]:
        steps = tuple(strides[axis] for axis in self.axes)
        starts = (sum(map(int.__mul__, index, strides)) for index in self.indices)
        return [Region(self.domain, steps, offset + start) for start in starts]


@lru_cache(maxsize=4096)
def lanes_of(shape: Shape) -> Lanes:
    if 0 in shape:
        return Lanes((), (), ())
    unrolled = [1] * len(shape)
    for axis in reversed(range(len(shape))):
        if shape[axis] <= MAX_UNROLLED_AXIS and math.prod(unrolled) * shape[axis] <= MAX_LANES:
            unrolled[axis] = shape[axis]
    axes = tuple(axis for axis, size in enumerate(shape) if size != unrolled[axis])
    indices = tuple(itertools.product(*map(range, unrolled)))
    return Lanes(axes, tuple(shape[axis] for axis in axes), indices)


@lru_cache(maxsize=4096)
def regions_of(shape: Shape, strides: Shape, offset: int) -> list[Region]:
    return lanes_of(shape).regions(strides, offset)


@lru_cache(maxsize=4096)
def _is_contiguous(shape: Shape, strides: Shape) -> bool:
    steps = zip(shape, strides, dense_strides(shape), strict=True)
    return all(size == 1 or stride == dense for size, stride, dense in steps)


class View(NamedTuple):
    """A strided window on an array: what the tracer knows of one tensor."""

    array: Array
    shape: Shape
    strides: Shape
    offset: int = 0
    dtype: torch.dtype = torch.float64

    @staticmethod
    def of_lanes(shape: Shape, values: Sequence[Expr]) -> View:
        strides = dense_strides(shape)
        pieces = dict(zip(regions_of(shape, strides, 0), values, strict=True))
        return View(Array(math.prod(shape), pieces), shape, strides)

    @staticmethod
    def of_buffer(buffer: Buffer, shape: Shape) -> View:
        return View(Array(buffer.size, base=buffer), shape, dense_strides(shape))

    @staticmethod
    def of_routine(code: str, reads: Sequence[Buffer], shape: Shape, work: int = 0) -> View:
        """What a routine writes to its one buffer."""
        (result,) = current_scope().routine(code, reads, [math.prod(shape)], work=work)
        return View.of_buffer(result, shape)

    @property
    def numel(self) -> int:
        return math.prod(self.shape)

    @property
    def is_contiguous(self) -> bool:
        return _is_contiguous(self.shape, self.strides)

    @property
    def is_whole(self) -> bool:
        """Whether this is all of its array, in order."""
        return self.is_contiguous and self.numel == self.array.size

    def regions(self) -> list[Region]:
        return regions_of(self.shape, self.strides, self.offset)

    def lanes(self) -> list[Expr]:
        return list(map(self.array.read, regions_of(self.shape, self.strides, self.offset)))

    def expand(self, shape: Shape) -> View:
        if shape == self.shape:
            return self
        kept = (0 if n == 1 else step for n, step in zip(self.shape, self.strides, strict=True))
        return self._replace(shape=shape, strides=(0,) * (len(shape) - len(self.shape)) + (*kept,))

    def whole(self) -> View:
        return self if self.is_whole else View.of_lanes(self.shape, self.lanes())

    def stored(self) -> Buffer:
        """These elements in memory, contiguous."""
        return self.whole().array.stored()

    def assigned(self, value: View) -> Array:
        """The array after `self[...] = value`."""
        value = value.expand(self.shape)
        if self.is_whole and value.is_whole:
            return value.array
        pieces = dict(zip(self.regions(), value.lanes(), strict=True))
        if self.numel == self.array.size:
            return Array(self.numel, pieces)
        return self.array.written(pieces)
