"""Chains that take several steps for one draw."""

from collections.abc import Sequence
from typing import Any

import torch

from ..posterior.layout import Values, copied
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.tuner import Info
from .chain import Chain, DelegatingChain
from .counts import CAUSES, Counts, merged


class GibbsChain(Chain):
    """Takes each block in turn. A block recomputes what it caches if another one has moved."""

    _saved = saved_as(blocks="blocks", _stale="stale", _counts="counts")

    def __init__(self, blocks: Sequence[Chain | None], start: Values) -> None:
        self.blocks, self._values = list(blocks), start
        self._stale = [False] * len(blocks)
        self._counts = [Counts() for _ in blocks]

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return copied(self._values, dtype)

    def move_to(self, values: Values) -> None:
        self._values, self._stale = copied(values), [True] * len(self.blocks)

    def step(self) -> Info:
        return merged([self.step_block(index) for index in range(len(self.blocks))])

    def step_block(self, index: int) -> Info:
        block = self.blocks[index]
        assert block is not None
        if self._stale[index]:
            block.move_to(self._values)
        info = block.step()
        self._counts[index].add(info)
        if info["accepted"]:
            self._values, self._stale = block.values(), [True] * len(self.blocks)
        self._stale[index] = False
        return info

    def end_warmup(self) -> None:
        self._counts = [Counts() for _ in self.blocks]
        for block in self.parts():
            block.end_warmup()

    def parts(self) -> list[Chain]:
        return [block for block in self.blocks if block]

    def diagnostics(self) -> dict[str, Any]:
        pairs = zip(self._counts, self.blocks, strict=True)
        blocks = [counts.summary() | block.diagnostics() for counts, block in pairs if block]
        paths, reasons = {b["path"] for b in blocks}, (b["fallback reason"] for b in blocks)
        return {
            "blocks": blocks,
            "failures": {cause: sum(b["failures"][cause] for b in blocks) for cause in CAUSES},
            "path": paths.pop() if len(paths) == 1 else "mixed",
            "fallback reason": next(filter(None, reasons), None),
            "callbacks": sorted({name for block in blocks for name in block["callbacks"]}),
        }

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"values": plain(self._values)}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self._values = tensors(saved["values"], next(iter(self._values.values())))


class RepeatedChain(DelegatingChain):
    """Takes `count` steps or one more, since a fixed number of flips could preserve a parity."""

    _saved = saved_as(inner="inner", _count="count")

    def __init__(self, inner: Chain, count: int) -> None:
        self.inner, self._count = inner, count

    def step(self) -> Info:
        return merged([self.inner.step() for _ in range(self._count + int(torch.randint(2, ())))])
