"""Where each buffer of a program lies, and which of them share memory."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import torch

from .fusion import Block, Step
from .graph import TILE, Buffer, Region, Routine, Scope, Shape, dense_strides

ALIGNMENT = 8  # doubles in a cache line


class Workspace:
    """`size` doubles, which hold the constants too. Arguments and results lie outside it."""

    def __init__(self, io: Sequence[Buffer]) -> None:
        self.size = 0
        self.offsets: dict[Buffer, int] = {}
        self._io = {buffer: f"io[{index}]" for index, buffer in enumerate(io)}
        self._homes: dict[Buffer, Buffer] = {}  # whose memory a buffer shares
        self._vacant: dict[int, list[int]] = defaultdict(list)
        self._integers: dict[tuple[Buffer, Region, int, Shape], tuple[Buffer, Shape]] = {}
        self._singles: dict[Buffer, Buffer | None] = {}

    def home(self, buffer: Buffer) -> Buffer:
        while buffer in self._homes:
            buffer = self._homes[buffer]
        return buffer

    def locate(self, buffer: Buffer, offset: int = 0) -> tuple[str, int]:
        """A pointer in C, and an offset from it."""
        if (start := self.offsets.get(buffer := self.home(buffer))) is None:
            if buffer in self._io:
                return self._io[buffer], offset
            if buffer.link is not None:
                return f"((double *)links[{buffer.link}])", offset
            vacant = self._vacant[buffer.size] if buffer.data is None else None
            start = self.offsets[buffer] = vacant.pop() if vacant else self.fresh(buffer.size)
        return "w", start + offset

    def address(self, buffer: Buffer, offset: int = 0) -> str:
        return "({} + {})".format(*self.locate(buffer, offset))

    def fresh(self, size: int) -> int:
        start = self.size + (-self.size % ALIGNMENT if size >= ALIGNMENT else 0)
        self.size = start + size
        return start

    def release(self, buffers: Iterable[Buffer]) -> None:
        for buffer in buffers:
            self._vacant[buffer.size].append(self.offsets[buffer])

    def filled(self) -> np.ndarray:
        """The memory itself, with the constants moved into it."""
        memory = np.zeros(self.size + ALIGNMENT)
        memory = memory[-memory.ctypes.data // 8 % ALIGNMENT :]
        for buffer, offset in self.offsets.items():
            if buffer.data is not None:
                memory[offset : offset + buffer.size], buffer.data = buffer.data.numpy(), None
        return memory

    def integers(
        self, indices: Buffer, region: Region, axis: int, shifts: Shape
    ) -> tuple[Buffer, Shape]:
        """Constant indices as C ints, with their strides. They are contiguous along `axis`, where
        `shifts` are added in turn, and each row is padded for the lanes past its end."""
        if (key := (indices, region, axis, shifts)) not in self._integers:
            assert indices.data is not None
            others = [a for a, stride in enumerate(region.strides) if stride and a != axis]
            shape, strides = ([part[a] for a in (*others, axis)] for part in region[:2])
            rows = indices.data.as_strided(shape, strides, region.offset).numpy()
            table = np.zeros((*shape[:-1], TILE * math.ceil(shape[-1] / TILE)), np.int32)
            table[..., : shape[-1]] = rows + np.resize(shifts, shape[-1])
            steps = dict(zip((*others, axis), dense_strides(table.shape), strict=True))
            buffer = Buffer(table.size // 2, data=torch.from_numpy(table.ravel().view(np.float64)))
            self._integers[key] = buffer, tuple(steps.get(a, 0) for a in range(len(region.shape)))
        return self._integers[key]

    def singles(self, constant: Buffer) -> Buffer | None:
        """A constant of even size as C floats, if they hold it exactly."""
        if constant not in self._singles:
            assert constant.data is not None
            floats = constant.data.float()
            packed = Buffer(constant.size // 2, data=floats.view(torch.float64))
            is_exact = np.array_equal(floats.numpy(), constant.data.numpy())
            self._singles[constant] = packed if is_exact else None
        return self._singles[constant]

    def plan(
        self, scope: Scope, steps: Sequence[Step], lasting: Collection[Buffer]
    ) -> dict[int, list[Buffer]]:
        """Spare the copies into loops, branches and results where the source is dead by then.
        Return the buffers that die at each step. Those in `lasting` outlive the call."""
        first: dict[Buffer, int] = {}
        last: dict[Buffer, int] = {}
        for time, step in enumerate(steps):
            for buffer in map(self.home, step.buffers):
                first.setdefault(buffer, time)
                last[buffer] = time
        for buffer in (*lasting, *(source for _, source in scope.results)):
            last[self.home(buffer)] = len(steps)
        for buffer in lasting:
            if buffer.scope is scope and buffer not in self.offsets:
                self.offsets[buffer] = self.fresh(buffer.size)
        for time, step in enumerate(steps):
            for start, written in self._updated(step).items():
                if start.scope is scope and last[start] == time and written not in lasting:
                    self._homes[written], last[start] = start, last.pop(written)
        for pair in scope.results:
            target, source = map(self.home, pair)
            dies, is_born = last.get(target, -1), first.get(source, -1)
            is_free = dies < is_born or (
                dies == is_born >= 0 and self._may_overwrite(steps[dies], target, source)
            )
            if is_free and source.scope is scope and source not in lasting:
                self._homes[source], last[target] = target, len(steps)
        dying = defaultdict(list)
        for buffer, time in last.items():
            if buffer.scope is scope:
                dying[time].append(buffer)
        return dying

    def _updated(self, step: Step) -> dict[Buffer, Buffer]:
        """What a routine changes a copy of, and does not read in any other way, with that copy."""
        if not isinstance(step, Routine) or not step.updates:
            return {}
        reads = list(map(self.home, step.reads))
        others = () if step.runs_body_once else reads[step.updates :]
        pairs = zip(reads[: step.updates], step.writes, strict=False)
        return {start: written for start, written in pairs if start not in others}

    def _may_overwrite(self, step: Step, old: Buffer, new: Buffer) -> bool:
        if isinstance(step, Block):
            return step.may_overwrite(lambda buffer: self.home(buffer) is old, new)
        return self._updated(step).get(old) is new
