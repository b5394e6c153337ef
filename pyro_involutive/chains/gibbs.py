"""Chains that take several steps for one draw."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..native import tree_map
from ..posterior.layout import Packed, Values
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.tuner import Info
from .chain import Chain, ChainSettings, DelegatingChain, Draws, Infos
from .counts import CAUSES, Counts, merged
from .sweep import COLUMNS, Part, Shared, Sweep, infos_of

SWEEP_AFTER = 200  # draws after warm-up; in a shorter run, compiling the sweep would not pay


class GibbsChain(Chain):
    """Takes each block in turn. A block recomputes what it caches if another one has moved."""

    _saved = saved_as(blocks="blocks", _stale="stale", _counts="counts", _draws="draws")

    def __init__(
        self, blocks: Sequence[Chain | None], start: Values, settings: ChainSettings
    ) -> None:
        self.chances: Callable[[Tensor], Tensor] | None = None  # if a draw is one block's turn
        self.blocks, self._here, self._settings = list(blocks), Packed.of(start), settings
        self._sweep: Sweep | None = None
        self._draws: int | None = None  # since warm-up, and up to `SWEEP_AFTER`
        self._stale = [False] * len(blocks)
        self._counts = [Counts() for _ in blocks]

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return self._here.values(dtype)

    def move_to(self, values: Values) -> None:
        self.move_to_packed(Packed.of(values))

    def packed(self) -> Packed:
        return self._here

    def move_to_packed(self, packed: Packed) -> None:
        self._here, self._stale = packed, [True] * len(self.blocks)

    def step(self) -> Info:
        if draws := self.step_many(1):
            self.count(draws.infos)
            return {name: float(x[0]) for name, x in draws.infos.items() if name != "blocks"}
        self._draws = None if self._draws is None else min(self._draws + 1, SWEEP_AFTER)
        return self._step_in_python()

    def step_many(self, most: int) -> Draws | None:
        if self._draws != SWEEP_AFTER:
            return None
        parts = [part for block in self.blocks if block and (part := block.in_sweep())]
        if len(parts) < len(self.blocks):
            return None
        layout, flat = self._here
        self._sweep = sweep = self._sweep or Sweep(parts, self.chances, flat, self._settings)
        if not sweep.is_native:
            return None
        tree_map(Tensor.copy_, sweep.shared, Shared(flat, flat.new_tensor(self._stale)))
        rows, table = sweep.advance(most)
        self._here = Packed(layout, rows[-1].clone())
        self._stale = (sweep.shared.is_stale != 0).tolist()
        return Draws(layout.unpack_rows(rows), infos_of(table, bool(self.chances)))

    def count(self, infos: Infos) -> None:
        for counts, table in zip(self._counts, infos["blocks"].swapaxes(0, 1), strict=True):
            counts.add_all(dict(zip(COLUMNS, table[table[:, 0] != 0].T, strict=True)))

    def _step_in_python(self) -> Info:
        return merged([self.step_block(index) for index in range(len(self.blocks))])

    def step_block(self, index: int) -> Info:
        block = self.blocks[index]
        assert block is not None
        if self._stale[index]:
            block.move_to_packed(self._here)
        info = block.step()
        self._counts[index].add(info)
        if info["accepted"]:
            self.move_to_packed(block.packed())
        self._stale[index] = False
        return info

    def end_warmup(self) -> None:
        self._counts, self._draws = [Counts() for _ in self.blocks], 0
        for block in self.parts():
            block.end_warmup()

    def branch(self, index: int) -> None:
        for number, block in enumerate(self.blocks):
            if block:
                if self._stale[number]:
                    block.move_to_packed(self._here)
                block.branch(index)
                self.move_to_packed(block.packed())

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
        return super().snapshot() | {"values": plain(self.values())}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self._here = Packed.of(tensors(saved["values"], self._here.flat))


class RepeatedChain(DelegatingChain):
    """Takes `count` steps or one more, since a fixed number of flips could preserve a parity."""

    _saved = saved_as(inner="inner", count_of_steps="count")

    def __init__(self, inner: Chain, count: int) -> None:
        self.inner, self.count_of_steps = inner, count

    def step(self) -> Info:
        return merged(
            [self.inner.step() for _ in range(self.count_of_steps + int(torch.randint(2, ())))]
        )

    def packed(self) -> Packed:
        return self.inner.packed()

    def move_to_packed(self, packed: Packed) -> None:
        self.inner.move_to_packed(packed)

    def in_sweep(self) -> Part | None:
        return (part := self.inner.in_sweep()) and part._replace(repeats=self.count_of_steps)
