"""One warm-up for all the structures of a model: a step size, and a scale for each site's name."""

import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from ..moves.info import Info
from ..moves.leapfrog import Tuning
from ..moves.mass import Diagonal
from ..posterior.layout import Layout, Values
from ..posterior.state import State
from ..snapshots import Stateful, saved_as
from .adapter import Tuner
from .schedule import Schedule
from .trajectory import TrajectoryTuner, TuningSettings

MEMORY = 30  # draws


class SharedTuning(Stateful):
    """A site's scale is its conditional one, 1 / rms(∇U). Unlike the spread of its draws, that
    does not grow with the differences between structures. A random walk has only that spread."""

    _saved = saved_as(trajectory="trajectory", is_frozen="is_frozen")
    _saved |= saved_as(_precisions="precisions", _means="means")

    def __init__(self, settings: TuningSettings, warmup_steps: int, like: Tensor) -> None:
        self.trajectory = TrajectoryTuner(settings, Schedule(warmup_steps), like.double(), False)
        self.trajectory.turning_time = 2 * math.pi
        self.is_frozen = False
        self._precisions: dict[str, float] = {}
        self._means: dict[str, float] = {}

    def sd(self, name: str) -> float:
        if name not in self._precisions:
            return statistics.geometric_mean(self._precisions.values() or [1.0]) ** -0.5
        return self._precisions[name] ** -0.5

    def update(self, positions: Values, gradients: Values, info: Info[float]) -> None:
        if self.is_frozen or self.trajectory.is_warm:
            return
        self.trajectory.update(info)
        self.trajectory.publish()
        is_early = self.trajectory.time <= self.trajectory.schedule.last_update
        if is_early and self.trajectory.settings.adapt_mass_matrix:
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
        variance = _blended(1 / precision, float((position - mean).square().mean()))
        self._precisions[name] = 1 / variance


def _blended(average: float, new: float) -> float:
    return average + (min(new, 10 * average) - average) / MEMORY


class StructureTuner(Tuner):
    """The shared tuning as one structure's move needs it."""

    _saved = saved_as(_refreshed_at="refreshed_at", _sd="sd")

    def __init__(
        self, shared: SharedTuning, schedule: Schedule, layout: Layout, state: State
    ) -> None:
        super().__init__(schedule, layout, state)
        self._shared, self._refreshed_at = shared, -1
        self._sd = torch.ones_like(state.position)
        self.params = Tuning(shared.trajectory.current, Diagonal(self._sd))

    def refresh(self) -> None:
        """Take over the scales that other structures may have changed since its last turn."""
        if self._refreshed_at != self._shared.trajectory.time:
            self._refreshed_at = self._shared.trajectory.time
            for name, part in self.layout.unpack(self._sd).items():
                part.fill_(self._shared.sd(name))

    def update(self, positions: Tensor, gradients: Tensor, infos: Sequence[Info[float]]) -> None:
        for position, gradient, info in zip(positions, gradients, infos, strict=True):
            self._shared.update(self.layout.unpack(position), self.layout.unpack(gradient), info)

    def summary(self) -> dict[str, float]:
        return self._shared.trajectory.summary()
