"""A tuner of each move for each rung, since the step size and the mass belong to the rung."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..moves.info import Info
from ..posterior.layout import Values
from ..snapshots import Snapshot, Stateful, plain
from ..steps.metropolis import Metropolis
from ..tuning.adapter import Tuner
from ..tuning.schedule import Schedule
from .scan import Scan

GROWTH, HOLD = 1.7, 1.4  # With so many tuners, estimates are rarer and steps are held for longer.


class RungTuners(Stateful):
    """For each rung, a list with a tuner for each leaf of the inner step."""

    def __init__(self, scan: Scan, steps: int, count: int) -> None:
        self._scan, self.schedule = scan, Schedule(steps, GROWTH, HOLD)
        self.rungs = [self._fresh() for _ in range(count)]

    def reset(self, rung: int, sd: Values) -> None:
        for tuner in self.rungs[rung]:
            tuner.reset(sd)

    def rearrange(self, sources: Sequence[int]) -> None:
        """Let each new rung carry on from one of the old."""
        old, self.rungs = self.rungs, []
        for rung, source in enumerate(sources):
            is_first = source not in sources[:rung]
            self.rungs.append(old[source] if is_first else self._copy(plain(old[source])))

    def update(self, records: Sequence[Tensor]) -> None:
        """Learn from the records of each leaf, by scan and rung."""
        for index, (leaf, table) in enumerate(zip(self._scan.leaves(), records, strict=True)):
            for tuners, rows in zip(self.rungs, table.unbind(1), strict=False):
                _feed(leaf, tuners[index], rows[rows[:, 0] != 0])

    def publish(self) -> None:
        """Write each rung's tuning into its row of the scan's params."""
        scan, rows = self._scan, []
        for tuners in self.rungs:
            params = list(scan.inner.params)
            for place, tuner in zip(scan.places, tuners, strict=True):
                params[place] = tuner.params
            rows.append(scan.flattened(tuple(params)))
        scan.rungs.tunings[: len(rows)] = torch.stack(rows)

    def snapshot(self) -> Snapshot:
        table = self._scan.rungs.tunings[: len(self.rungs)]
        return {"rungs": plain(self.rungs), "table": plain(table)}

    def restore(self, saved: Snapshot) -> None:
        self.rungs = list(map(self._copy, saved["rungs"]))
        self._scan.rungs.tunings[: len(self.rungs)] = torch.tensor(saved["table"])

    def _fresh(self) -> list[Tuner]:
        return [leaf.new_tuner(self.schedule) for leaf in self._scan.leaves()]

    def _copy(self, saved: Sequence[Snapshot]) -> list[Tuner]:
        for tuner, own in zip(tuners := self._fresh(), saved, strict=True):
            tuner.restore(own)
        return tuners


def _feed(leaf: Metropolis, tuner: Tuner, rows: Tensor) -> None:
    """Within a mixture a tuner has fewer turns than there are scans, and so its own batches."""
    point, done = leaf.state.point, 0
    sizes = [len(Info._fields), len(point.position), point.gradient.numel()]
    numbers, positions, gradients = rows.split_with_sizes(sizes, 1)
    infos, gradients = numbers.tolist(), gradients.reshape(len(rows), *point.gradient.shape)
    while done < len(rows):
        part = slice(done, done := min(done + tuner.held_for(), len(rows)))
        tuner.take(positions[part], gradients[part], infos[part])
