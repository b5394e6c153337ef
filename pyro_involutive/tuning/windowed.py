"""The base of every warm-up that estimates something from recent draws."""

from abc import ABC, abstractmethod

from torch import Tensor

from ..posterior.state import State
from ..snapshots import saved_as
from .schedule import Schedule, Window
from .trajectory import TrajectoryTuner, TuningSettings
from .tuner import Info, Tuner
from .turning_time import TurningTime


class WindowedTuner(Tuner, ABC):
    """Tunes step and length at every draw, and calls `estimate` when the schedule says so.

    With `max_rows` of zero there is nothing to estimate.
    """

    _saved = saved_as(trajectory="trajectory", tuning="tuning", _window="window")
    _saved |= saved_as(_previous="previous", _turning_time="turning_time")

    has_mass = False

    def __init__(self, settings: TuningSettings, steps: int, state: State, max_rows: int) -> None:
        self.settings, self.schedule = settings, Schedule(steps)
        self.trajectory = TrajectoryTuner(settings, self.schedule, state.position, self.has_mass)
        self._window = Window(max_rows, state.position) if max_rows else None
        self._previous, self._turning_time = state.position.clone(), TurningTime()

    @abstractmethod
    def estimate(self, draws: Tensor, gradients: Tensor, jumps: Tensor) -> None:
        """Learn from a row per draw. `jumps` are the moves that led to the draws."""

    def update(self, state: State, info: Info) -> None:
        time = self.trajectory.time + 1
        if self._window and time <= self.schedule.last_update:
            self._window.add(time, state.position, state.gradient, state.position - self._previous)
            self._previous.copy_(state.position)
            if time in self.schedule.updates:
                draws, gradients, jumps = self._window.columns()
                if int(draws.diff(dim=0).any(1).sum()) >= 2:
                    self.estimate(draws, gradients, jumps)
            if time == self.schedule.last_update:
                self._window.clear()
        self.trajectory.update(info)

    def reset(self, sd: Tensor | None) -> None:
        self.trajectory.reset()
        self._turning_time.reset()
        if self._window:
            self._window.clear()

    def has_collapsed(self) -> bool:
        return self.trajectory.has_collapsed()

    def summary(self) -> dict[str, float]:
        return self.trajectory.summary()
