"""The warm-up of delayed acceptance: how far to trust the surrogate in one go."""

from ..moves.delayed_acceptance import Tuning
from ..posterior.state import State
from ..snapshots import saved_as
from .schedule import Schedule
from .step_size import RobbinsMonro, probability
from .tuner import Info, Tuner

# As in a random walk, an exact evaluation costs the same however far the proposal went.
ACCEPTANCE = 0.25


class DelayedAcceptanceTuner(Tuner):
    _saved = saved_as(_inner="inner", _time="time", _factor="length_factor", tuning="tuning")

    def __init__(self, inner: Tuner, shortest: float, warmup_steps: int, state: State) -> None:
        self._inner, self._schedule, self._time = inner, Schedule(warmup_steps), 0
        self._factor = RobbinsMonro(1.0, ACCEPTANCE, shortest, 1.0)
        self.tuning = Tuning(inner.tuning, state.potential.new_ones(()))

    def update(self, state: State, info: Info) -> None:
        self._time += 1
        if info["judged surrogate"]:
            is_settled = self._schedule.is_settled(self._time)
            self._factor.update(probability(info["log_ratio"]), is_settled)
        if self._time == self._schedule.warmup_steps:
            self._factor.freeze()
        self.tuning.length_factor.fill_(self._factor.value)

    def describe_mass(self) -> str:
        return self._inner.describe_mass()

    def summary(self) -> dict[str, float]:
        summary = self._inner.summary()
        return summary | {"trajectory length": summary["trajectory length"] * self._factor.value}
