"""The frame of every warm-up that estimates something from recent draws."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from ..snapshots import Stateful
from ..target.state import State
from .length import TurningTime
from .pace import PaceTuner, Settings
from .schedule import Schedule, Window
from .tuner import Report


class WindowedTuner(Stateful, ABC):
    """Tunes the pace at every draw, and calls `estimate` when the schedule says so.

    With `max_rows` of zero there is nothing to estimate.
    """

    _saved: ClassVar[tuple[str, ...]] = ("pacer", "tuning", "_window", "_previous", "_turning_time")

    def __init__(self, settings: Settings, warmup_steps: int, state: State, max_rows: int) -> None:
        self.settings, self.schedule = settings, Schedule(warmup_steps)
        self.pacer = PaceTuner(settings, self.schedule, state.position)
        self._window = Window(max_rows, state.position) if max_rows else None
        self._previous, self._turning_time = state.position.clone(), TurningTime()

    @abstractmethod
    def estimate(self, draws: Tensor, gradients: Tensor, jumps: Tensor) -> None:
        """Learn from a row per draw. `jumps` are the moves that led to the draws."""

    def update(self, state: State, report: Report) -> None:
        time = self.pacer.time + 1
        if self._window and time <= self.schedule.last_update:
            self._window.add(time, state.position, state.gradient, state.position - self._previous)
            self._previous.copy_(state.position)
            if time in self.schedule.updates:
                draws, gradients, jumps = self._window.columns()
                if int(draws.diff(dim=0).any(1).sum()) >= 2:
                    self.estimate(draws, gradients, jumps)
            if time == self.schedule.last_update:
                self._window.clear()
        self.pacer.update(report)

    def summary(self) -> dict[str, float]:
        return self.pacer.summary()
