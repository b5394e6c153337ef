"""The warm-up of delayed acceptance: how far to trust the surrogate in one go."""

from ..moves.delayed import Tuning
from ..snapshots import Stateful
from ..target.state import State
from .schedule import Schedule
from .step_size import Controller, probability
from .tuner import Report, Tuner

# An exact evaluation costs the same however far the proposal went, as for a random walk.
ACCEPTANCE = 0.25


class ReachTuner(Stateful):
    _saved = ("_inner", "_time", "_reach", "tuning")

    def __init__(self, inner: Tuner, warmup_steps: int, shortest: float, state: State) -> None:
        self._inner, self._schedule, self._time = inner, Schedule(warmup_steps), 0
        self._reach = Controller(1.0, ACCEPTANCE, shortest, 1.0)
        self.tuning = Tuning(inner.tuning, state.potential.new_ones(()))

    def update(self, state: State, report: Report) -> None:
        self._time += 1
        if report["judged surrogate"]:
            self._reach.update(
                probability(report["log_ratio"]), self._schedule.is_settled(self._time)
            )
        if self._time == self._schedule.warmup_steps:
            self._reach.freeze()
        self.tuning.reach.fill_(self._reach.value)

    def summary(self) -> dict[str, float]:
        summary = self._inner.summary()
        return summary | {"trajectory length": summary["trajectory length"] * self._reach.value}
