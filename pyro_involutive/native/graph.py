"""The intermediate form: scalar expressions over loop domains, and statements that fill buffers.

Every number is a double, integers and booleans too. Each node has a *phase*, the earliest moment
at which its operands are complete. Nodes of equal phase and domain later share one loop, and that
is all there is to fusion.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from torch import Tensor

Shape = tuple[int, ...]

# The two expressions that read a whole buffer: one element of it, and its product with a row of a
# constant matrix. A loop with such a product goes by tiles of so many rows.
LOOKUP, DOT, TILE = "buffer[{0}]", "buffer . {0}", 64

_clock = itertools.count()


@lru_cache(maxsize=4096)
def dense_strides(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


class Region(NamedTuple):
    """The elements of a buffer that a loop nest visits."""

    shape: Shape
    strides: Shape
    offset: int

    @staticmethod
    def dense(shape: Shape) -> Region:
        shape = tuple(size for size in shape if size != 1)
        return Region(shape, dense_strides(shape), 0)

    @property
    def last(self) -> int:
        steps = zip(self.shape, self.strides, strict=True)
        return self.offset + sum((size - 1) * stride for size, stride in steps)

    def may_overlap(self, other: Region) -> bool:
        if self.last < other.offset or other.last < self.offset:
            return False
        return (self.offset - other.offset) % (math.gcd(*self.strides, *other.strides) or 1) == 0


SCALAR = Region((), (), 0)


@dataclass(eq=False, slots=True)
class Buffer:
    """Memory for `size` doubles. Arguments, results and constants belong to no scope."""

    size: int
    scope: Scope | None = None
    writers: list[Store | Routine] = field(default_factory=list)
    data: Tensor | None = None  # of a constant
    link: int | None = None  # of a live tensor
    seldom_changes: bool = False  # for an argument

    def ready(self, scope: Scope) -> int:
        """The first phase of `scope` that may read this buffer."""
        if scope is not self.scope:
            return 0
        return 1 + max((writer.phase for writer in self.writers), default=-1)


@dataclass(eq=False, slots=True)
class Expr:
    """One double at each point of `domain`.

    With `args` it is the C expression `code` of them, or a `LOOKUP` or `DOT` of `buffer`. Without,
    it is `region` of `buffer`, or else the literal `code`.
    """

    code: str
    args: tuple[Expr, ...] = ()
    domain: Shape = ()
    phase: int = 0
    buffer: Buffer | None = None
    region: Region | None = None
    is_exact: bool = False  # whether it must round as torch does, since a discontinuity follows
    order: float = field(default_factory=_clock.__next__)

    @property
    def is_product(self) -> bool:
        return self.code == DOT

    @property
    def work(self) -> int:
        return math.prod(self.domain) * (self.buffer.size if self.buffer and self.is_product else 1)

    @property
    def is_constant(self) -> bool:
        return not self.args and self.buffer is not None and self.buffer.data is not None


@dataclass(eq=False, slots=True)
class Store:
    """Write `value` to a region. With `combine` (+, * or max), reduce along its zero strides.

    With `at` it is the transpose of a `LOOKUP` or, if `combine` says so, of a `DOT`: it adds each
    value at a constant index, or adds that multiple of a constant row.
    """

    buffer: Buffer
    region: Region
    value: Expr
    phase: int
    combine: str | None = None
    at: Expr | None = None
    order: int = field(default_factory=_clock.__next__)

    @property
    def args(self) -> tuple[Expr]:
        return (self.value,)

    @property
    def domain(self) -> Shape:
        return self.region.shape

    @property
    def is_product(self) -> bool:
        return self.combine == DOT

    @property
    def work(self) -> int:
        return math.prod(self.domain) * (self.buffer.size if self.is_product else 1)


@dataclass(eq=False, slots=True)
class Routine:
    """C statements that call `{body}` and read `{r[i]}` or write `{w[i]}` as whole buffers."""

    code: str
    reads: Sequence[Buffer]
    writes: Sequence[Buffer]
    phase: int
    body: Scope | None = None
    work: int = 0  # multiplications, roughly
    is_pure: bool = False  # whether it depends on `reads` alone, and does nothing but write
    updates: int = 0  # So many of the first `writes` start as copies of the first `reads`.
    runs_body_once: bool = False  # at most
    order: int = field(default_factory=_clock.__next__)

    @property
    def buffers(self) -> tuple[Buffer, ...]:
        return *self.reads, *self.writes


LITERALS = {
    value: Expr(f"({value!r})".replace("inf", "INFINITY"))
    for value in (0.0, 1.0, -1.0, 2.0, 0.5, math.inf, -math.inf)
}
ZERO, ONE = LITERALS[0.0], LITERALS[1.0]


class Scope:
    """The body of a function, a loop or a branch. It computes each distinct expression once."""

    def __init__(self, parent: Scope | None = None) -> None:
        self.links: list[Any] = parent.links if parent else []
        self.numbers: dict[str, Buffer] = parent.numbers if parent else {}
        self.constants: dict[tuple[int, int], Buffer] = parent.constants if parent else {}
        self.panels: dict[tuple[Buffer, Region], tuple[Buffer, Region]] = (
            parent.panels if parent else {}
        )
        self.stored: dict[tuple[Any, ...], Buffer] = {}  # by their contents
        self.effects: list[Routine] = []
        self.results: list[tuple[Buffer, Buffer]] = []  # (to, from), copied when all else is done
        self.captured: dict[Buffer, None] = {}
        self._known: dict[tuple[Any, ...], Expr] = {}
        self._written: dict[tuple[Any, ...], list[Buffer]] = {}

    @contextmanager
    def entered(self) -> Iterator[Scope]:
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)

    def link(self, target: Any) -> int:
        """The index of `target` in the table of things outside the compiled code."""
        if target not in self.links:
            self.links.append(target)
        return self.links.index(target)

    def ready(self, buffer: Buffer) -> int:
        if buffer.scope not in (None, self):
            self.captured[buffer] = None
        return buffer.ready(self)

    def load(self, buffer: Buffer, region: Region) -> Expr:
        if region.shape and not any(region.strides):
            region = Region((), (), region.offset)
        key = (buffer, region)
        if key not in self._known:
            self._known[key] = Expr("", (), region.shape, self.ready(buffer), buffer, region)
        return self._known[key]

    def apply(self, code: str, *args: Expr, buffer: Buffer | None = None) -> Expr:
        if (known := self._known.get(key := (code, args, buffer))) is None:
            domain, phase = args[0].domain, self.ready(buffer) if buffer else 0
            for arg in args:
                domain, phase = domain or arg.domain, phase if phase > arg.phase else arg.phase
            known = self._known[key] = Expr(code, args, domain, phase, buffer)
        return known

    def store(
        self,
        buffer: Buffer,
        region: Region,
        value: Expr,
        after: int = 0,
    ) -> None:
        buffer.writers.append(Store(buffer, region, value, max(value.phase, after)))

    def reduce(
        self, size: int, region: Region, value: Expr, combine: str, at: Expr | None = None
    ) -> Buffer:
        """A buffer that one store with `combine` fills."""
        if (key := (size, region, value, combine, at)) not in self.stored:
            self.stored[key] = buffer = Buffer(size, self)
            buffer.writers.append(Store(buffer, region, value, value.phase, combine, at))
        return self.stored[key]

    def routine(
        self,
        code: str,
        reads: Sequence[Buffer],
        sizes: Sequence[int] = (),
        *,
        effect: bool = False,
        body: Scope | None = None,
        writes: Sequence[Buffer] = (),
        work: int = 0,
        is_pure: bool = True,
        updates: int = 0,
        runs_body_once: bool = False,
    ) -> list[Buffer]:
        """Add a routine that fills `writes`, or new buffers of the given sizes.

        Routines with an effect (a check, a random draw) keep their order and are never dropped.
        """
        is_pure = is_pure and not effect and body is None
        if is_pure and (key := (code, *reads, *sizes)) in self._written:
            return self._written[key]
        writes = list(writes) or [Buffer(size, self) for size in sizes]
        if is_pure:
            self._written[key] = writes
        if body is not None:
            reads = [*reads, *(buffer for buffer in body.captured if buffer not in writes)]
            effect = effect or bool(body.effects)
        phase = max((self.ready(buffer) for buffer in reads), default=0)
        if effect and self.effects:
            phase = max(phase, self.effects[-1].phase)
        routine = Routine(code, reads, writes, phase, body, work, is_pure, updates, runs_body_once)
        for buffer in writes:
            buffer.writers.append(routine)
        if effect:
            self.effects.append(routine)
        return writes


_current: ContextVar[Scope] = ContextVar("scope")
current_scope = _current.get
