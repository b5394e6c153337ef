"""A tuner of each block for each rung, since step and mass belong to the rung."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..posterior.layout import Values
from ..snapshots import Snapshot, Stateful, plain
from ..tuning.schedule import Schedule
from ..tuning.tuner import Tuner
from .explorer import Explorer, ExplorerBlock

GROWTH, HOLD = 1.7, 1.4  # With so many tuners, estimates are rarer and steps are held for longer.


class RungTuners(Stateful):
    def __init__(self, explorer: Explorer, steps: int, count: int) -> None:
        self._blocks, self.schedule = explorer.blocks, Schedule(steps, GROWTH, HOLD)
        self.rungs = [self._fresh() for _ in range(count)]

    def reset(self, rung: int, sd: Values) -> None:
        """To these scales of the sites' coordinates, where it knows them."""
        for block, tuner in zip(self._blocks, self.rungs[rung], strict=True):
            layout = block.transition.potential.layout
            is_known = all(n in sd and sd[n].shape == x for n, x in layout.shapes.items())
            tuner.reset(layout.pack(sd) if is_known and layout.size else None)

    def rearrange(self, sources: Sequence[int]) -> None:
        """Each new rung carries on from one of the old."""
        old, self.rungs = self.rungs, []
        for rung, source in enumerate(sources):
            is_first = source not in sources[:rung]
            self.rungs.append(old[source] if is_first else self._copy(plain(old[source])))

    def update(self, records: Sequence[Tensor]) -> None:
        """For each block a tensor by scan and rung."""
        for index, (block, table) in enumerate(zip(self._blocks, records, strict=True)):
            for tuners, rows in zip(self.rungs, table.unbind(1), strict=False):
                _feed(block, tuners[index], rows[rows[:, 0] != 0])

    def publish(self) -> None:
        for index, block in enumerate(self._blocks):
            rows = [block.flat(tuners[index].tuning) for tuners in self.rungs]
            block.tunings.data[: len(rows)] = torch.stack(rows)

    def snapshot(self) -> Snapshot:
        tables = [block.tunings.data[: len(self.rungs)] for block in self._blocks]
        return {"rungs": plain(self.rungs), "tables": plain(tables)}

    def restore(self, saved: Snapshot) -> None:
        self.rungs = list(map(self._copy, saved["rungs"]))
        for block, table in zip(self._blocks, saved["tables"], strict=True):
            block.tunings.data[: len(table)] = torch.tensor(table)

    def _fresh(self) -> list[Tuner]:
        steps = self.schedule.warmup_steps
        tuners = [block.chain.sampler.tuner(steps, block.chain.state) for block in self._blocks]
        for tuner in tuners:
            tuner.follow(self.schedule)
        return tuners

    def _copy(self, saved: Sequence[Snapshot]) -> list[Tuner]:
        for tuner, own in zip(tuners := self._fresh(), saved, strict=True):
            tuner.restore(own)
        return tuners


def _feed(block: ExplorerBlock, tuner: Tuner, rows: Tensor) -> None:
    state, (_, numbers, positions, gradients) = block.chain.state, rows.split(block.record_sizes, 1)
    infos = [dict(zip(block.transition.statistics, x, strict=True)) for x in numbers.tolist()]
    gradients, done = gradients.reshape(len(rows), *state.gradient.shape), 0
    while done < len(infos):
        if count := tuner.held_for():
            part = slice(done, done + count)
            tuner.update_many(positions[part], gradients[part], infos[part])
        else:
            own = state._replace(position=positions[done], gradient=gradients[done])
            tuner.update(own, infos[done])
        done += count or 1
