"""Chains made of chains that share one set of values."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch

from ..snapshots import Snapshot, Stateful, plain, tensors
from ..target.layout import Values
from ..target.state import Failure
from ..tuning.tuner import Report
from .chain import Markov
from .tally import COSTS, Tally


def merged(reports: Sequence[Report]) -> Report:
    failures = [report["failure"] for report in reports]
    return {
        "accepted": sum(report["accepted"] for report in reports) / len(reports),
        "failure": Failure.DIVERGENCE if Failure.DIVERGENCE in failures else max(failures),
        **{cost: sum(report.get(cost, 0) for report in reports) for cost in COSTS},
    }


class Blocks(Stateful):
    """Takes each block in turn. A block recomputes what it caches if another one has moved."""

    _saved: ClassVar[tuple[str, ...]] = ("blocks", "_stale", "_tallies")

    def __init__(self, blocks: Sequence[Markov | None], start: Values) -> None:
        self.blocks, self._values = list(blocks), start
        self._stale = [False] * len(blocks)
        self._tallies = [Tally() for _ in blocks]

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return {name: value.to(dtype, copy=True) for name, value in self._values.items()}

    def move_to(self, values: Values) -> None:
        self._values = {name: x.detach().to(torch.float64, copy=True) for name, x in values.items()}
        self._stale = [True] * len(self.blocks)

    def step(self) -> Report:
        return merged([self.step_block(index) for index in range(len(self.blocks))])

    def leap(self, most: int) -> None:
        return None

    def step_block(self, index: int) -> Report:
        block = self.blocks[index]
        assert block is not None
        if self._stale[index]:
            block.move_to(self._values)
        report = block.step()
        self._tallies[index].add(report)
        if report["accepted"]:
            self._values, self._stale = block.values(), [True] * len(self.blocks)
        self._stale[index] = False
        return report

    def end_warmup(self) -> None:
        self._tallies = [Tally() for _ in self.blocks]
        for block in filter(None, self.blocks):
            block.end_warmup()

    def step_size(self) -> float | None:
        return next(filter(None, (block.step_size() for block in self.blocks if block)), None)

    def diagnostics(self) -> dict[str, Any]:
        pairs = zip(self._tallies, self.blocks, strict=True)
        blocks = [tally.summary() | block.diagnostics() for tally, block in pairs if block]
        paths = {block["path"] for block in blocks}
        return {
            "blocks": blocks,
            "failures": {
                c: sum(block["failures"][c] for block in blocks)
                for c in Tally().summary()["failures"]
            },
            "path": paths.pop() if len(paths) == 1 else "mixed",
            "fallback reason": next(
                filter(None, (block["fallback reason"] for block in blocks)), None
            ),
            "callbacks": sorted({name for block in blocks for name in block["callbacks"]}),
        }

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"values": plain(self._values)}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self._values = tensors(saved["values"], next(iter(self._values.values())))
