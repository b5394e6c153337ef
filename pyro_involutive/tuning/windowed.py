"""The base of every warm-up that estimates something from recent draws."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from ..posterior.state import State
from ..snapshots import saved_as
from .schedule import Schedule, Window
from .trajectory import TrajectoryTuner, TuningSettings
from .tuner import Info, Tuner
from .turning_time import TurningTime


class WindowedTuner(Tuner, ABC):
    """Tunes step and length from every draw, and calls `estimate` when the schedule says so.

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
        self.update_many(state.position[None], state.gradient[None], [info])

    def follow(self, schedule: Schedule) -> None:
        self.schedule = self.trajectory.schedule = schedule

    def held_for(self) -> int:
        return self.schedule.held_for(self.trajectory.time)

    def update_many(self, positions: Tensor, gradients: Tensor, infos: Sequence[Info]) -> None:
        first, ends_hold = self.trajectory.time + 1, len(infos) == self.held_for()
        for info in infos[:-1]:
            self.trajectory.update(info)
        time = self.trajectory.time + 1
        if self._window and time <= self.schedule.last_update:
            jumps = positions.diff(dim=0, prepend=self._previous[None])
            self._window.add(first, positions, gradients, jumps)
            self._previous.copy_(positions[-1])
            if time in self.schedule.updates:
                draws, gradients, jumps = self._window.columns()
                if int(draws.diff(dim=0).any(1).sum()) >= 2:
                    self.estimate(draws, gradients, jumps)
            if time == self.schedule.last_update:
                self._window.clear()
        self.trajectory.update(infos[-1])
        if ends_hold:
            self.trajectory.publish()

    def reset(self, sd: Tensor | None) -> None:
        self.trajectory.reset()
        self._turning_time.reset()
        if self._window:
            self._window.clear()

    def has_collapsed(self) -> bool:
        return self.trajectory.has_collapsed()

    def summary(self) -> dict[str, float]:
        return self.trajectory.summary()
