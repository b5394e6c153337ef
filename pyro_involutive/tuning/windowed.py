"""The base of every warm-up that estimates something from recent draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from torch import Tensor

from ..moves.info import Info
from ..posterior.layout import Layout
from ..posterior.state import State
from ..search.modes import tolerance
from ..snapshots import Snapshot, saved_as
from .adapter import FOREVER, Tuner
from .schedule import Schedule, Window
from .trajectory import TrajectoryTuner, TuningSettings
from .turning_time import TurningTime


class WindowedTuner(Tuner, ABC):
    """Tunes step and length from every draw, and calls `estimate` when the schedule says so."""

    _saved = Tuner._saved | saved_as(trajectory="trajectory", params="params", _window="window")
    _saved |= saved_as(_previous="previous", _turning_time="turning_time", _lows="lows")
    has_mass = False

    def __init__(
        self, settings: TuningSettings, schedule: Schedule, layout: Layout, state: State
    ) -> None:
        super().__init__(schedule, layout, state)
        self.settings = settings
        self.trajectory = TrajectoryTuner(settings, schedule, state.position, self.has_mass)
        self._window: Window | None = None  # A subclass with something to estimate has one.
        self._previous, self._turning_time = state.position.clone(), TurningTime()
        self._lows: list[
            list[float]
        ] = []  # the time and the value of each record low of the energy

    @abstractmethod
    def estimate(self, draws: Tensor, gradients: Tensor, jumps: Tensor) -> None:
        """Learn from a row per draw. `jumps` are the moves that led to the draws."""

    def held_for(self) -> int:
        """A step size that has been reset changes quickly again, and must be published as often."""
        held = super().held_for()
        return held if held == FOREVER else min(held, self.schedule.held_for(self.trajectory.age))

    def update(self, positions: Tensor, gradients: Tensor, infos: Sequence[Info[float]]) -> None:
        time, ends_hold = self.time + len(infos), len(infos) == self.held_for()
        for info in infos[:-1]:
            self.trajectory.update(info)
        if self._window and time <= self.schedule.last_update:
            jumps = positions.diff(dim=0, prepend=self._previous[None])
            self._window.add(self.time + 1, positions, gradients, jumps)
            self._previous.copy_(positions[-1])
            self._note_lows(infos)
            if time in self.schedule.updates:
                self._window.forget_before(self._arrival(infos[-1].energy))
                draws, gradients, jumps = self._window.columns()
                if int(draws.diff(dim=0).any(1).sum()) >= 2:
                    self.estimate(draws, gradients, jumps)
            if time == self.schedule.last_update:
                self._window.clear()
        self.trajectory.update(infos[-1])
        if ends_hold:
            self.trajectory.publish()

    def _note_lows(self, infos: Sequence[Info[float]]) -> None:
        for time, info in enumerate(infos, self.time + 1):
            if info.energy < (self._lows[-1][1] if self._lows else math.inf):
                self._lows.append([time, info.energy])

    def _arrival(self, energy: float) -> float:
        """Return the time at which the chain first fell to about this energy, or zero if its move
        reports none. Earlier draws are from somewhere else, such as a minor mode."""
        level = energy + tolerance(self.layout.size)
        return next((time for time, low in self._lows if low <= level), 0)

    def restart(self, sd: Tensor | None) -> None:
        self.trajectory.reset()
        self._turning_time.reset()
        self._lows = []
        if self._window:
            self._window.clear()

    def go_back_to(self, saved: Snapshot) -> None:
        """Take up an earlier tuning again, at the present time in the schedule."""
        time, trajectory = self.time, saved["trajectory"] | {"time": self.trajectory.time}
        self.restore(saved | {"time": time, "trajectory": trajectory})
        self.trajectory.publish()

    def has_collapsed(self) -> bool:
        return self.trajectory.has_collapsed()

    def summary(self) -> dict[str, float]:
        return self.trajectory.summary()
