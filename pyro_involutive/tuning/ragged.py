"""One warm-up for all the structures of a model: a step size, and a scale for each site's name."""

import math
import statistics

import torch
from torch import Tensor

from ..moves.leapfrog import Tuning
from ..moves.scales import Diagonal
from ..snapshots import Stateful
from ..target.layout import Layout, Values
from ..target.state import State
from .pace import PaceTuner, Settings
from .schedule import Schedule
from .tuner import Report

MEMORY = 30  # draws


class SharedTuning(Stateful):
    """A site's scale is its conditional one, 1 / rms(∇U). Unlike the spread of its draws, that
    does not grow with the differences between structures. A random walk has only that spread."""

    _saved = ("pacer", "is_frozen", "_precisions", "_means")

    def __init__(self, settings: Settings, warmup_steps: int, like: Tensor) -> None:
        self.pacer = PaceTuner(settings, Schedule(warmup_steps), like.to(torch.float64))
        self.pacer.turning_time = 2 * math.pi
        self.is_frozen = False
        self._precisions: dict[str, float] = {}
        self._means: dict[str, float] = {}

    def sd(self, name: str) -> float:
        if name not in self._precisions:
            return statistics.geometric_mean(self._precisions.values() or [1.0]) ** -0.5
        return self._precisions[name] ** -0.5

    def update(self, positions: Values, gradients: Values, report: Report) -> None:
        if self.is_frozen or self.pacer.is_warm:
            return
        self.pacer.update(report)
        if (
            self.pacer.settings.adapt_mass_matrix
            and self.pacer.time <= self.pacer.schedule.last_update
        ):
            for name, position in positions.items():
                if position.numel():
                    self._learn(name, position, gradients[name])

    def _learn(self, name: str, position: Tensor, gradient: Tensor) -> None:
        precision = self._precisions.get(name, 1.0)
        if gradient.any():
            self._precisions[name] = _blended(precision, float(gradient.square().mean()))
            return
        mean = self._means.get(name, float(position.mean()))
        self._means[name] = mean + (float(position.mean()) - mean) / MEMORY
        self._precisions[name] = 1 / _blended(
            1 / precision, float((position - mean).square().mean())
        )


def _blended(average: float, new: float) -> float:
    return average + (min(new, 10 * average) - average) / MEMORY


class StructureTuner(Stateful):
    """The shared tuning as one structure's move needs it."""

    _saved = ("_time", "uses", "_sd")

    def __init__(self, shared: SharedTuning, layout: Layout, state: State) -> None:
        self._shared, self._layout, self._time, self.uses = shared, layout, -1, 0
        self._sd = torch.ones_like(state.position)
        self.tuning = Tuning(shared.pacer.pace, Diagonal(self._sd))

    def refresh(self) -> None:
        self.uses += 1
        if self._time != self._shared.pacer.time:
            self._time = self._shared.pacer.time
            for name, part in self._layout.unpack(self._sd).items():
                part.fill_(self._shared.sd(name))

    def update(self, state: State, report: Report) -> None:
        self._shared.update(
            self._layout.unpack(state.position), self._layout.unpack(state.gradient), report
        )

    def summary(self) -> dict[str, float]:
        return self._shared.pacer.summary()
