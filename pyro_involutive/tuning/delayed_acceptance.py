"""The warm-up of delayed acceptance: how far to trust the surrogate in one go."""

from collections.abc import Sequence

from torch import Tensor

from ..moves.delayed_acceptance import Tuning
from ..moves.info import Info
from ..posterior.layout import Layout
from ..posterior.state import State
from ..snapshots import saved_as
from .adapter import Tuner
from .schedule import Schedule
from .step_size import RobbinsMonro, probability

# As in a random walk, an exact evaluation costs the same however far the proposal went.
ACCEPTANCE = 0.25


class DelayedAcceptanceTuner(Tuner):
    """Shortens the trajectories on the surrogate, down to the share `shortest` of their length,
    until the exact model accepts enough of them. The `inner` tuner has already finished."""

    _saved = Tuner._saved | saved_as(_factor="length_factor", params="params")

    def __init__(
        self, inner: Tuner, shortest: float, schedule: Schedule, layout: Layout, state: State
    ) -> None:
        super().__init__(schedule, layout, state)
        self._inner, self._factor = inner, RobbinsMonro(1.0, ACCEPTANCE, shortest, 1.0)
        self.params = Tuning(inner.params, state.potential.new_ones(()))

    def update(self, positions: Tensor, gradients: Tensor, infos: Sequence[Info[float]]) -> None:
        for time, info in enumerate(infos, self.time + 1):
            if info.exact_values and info.surrogate_calls:  # The surrogate was put to the test.
                self._factor.update(probability(info.log_ratio), self.schedule.is_settled(time))
            if time == self.schedule.warmup_steps:
                self._factor.freeze()
        if len(infos) == self.held_for():
            self.params.length_factor.fill_(self._factor.value)

    def describe_mass(self) -> str:
        return self._inner.describe_mass()

    def summary(self) -> dict[str, float]:
        summary = self._inner.summary()
        return summary | {"trajectory length": summary["trajectory length"] * self._factor.value}
