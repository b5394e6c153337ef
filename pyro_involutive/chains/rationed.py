"""A warm-up that takes only the steps which it needs and can pay for."""

from types import MappingProxyType

from ..snapshots import saved_as
from ..tuning.tuner import Info
from .chain import Chain, DelegatingChain, Draws
from .counts import solves_of

IDLE: Info = MappingProxyType({"accepted": 0.0, "failure": 0.0})


class RationedChain(DelegatingChain):
    """Of the `steps` of warm-up it takes `wanted`, evenly spaced, until they would cost more exact
    evaluations than `budget`."""

    _saved = saved_as(inner="inner", _time="time", _spent="spent", _dearest="dearest")

    def __init__(self, inner: Chain, steps: int, wanted: int, budget: float) -> None:
        self.inner, self._steps, self._wanted, self._budget = inner, steps, wanted, budget
        self._time, self._spent, self._dearest = 0, 0.0, 1.0

    def step(self) -> Info:
        if self._time >= self._steps:
            return self.inner.step()
        self._time += 1
        is_due = self._time * self._wanted % self._steps < self._wanted
        if not is_due or self._spent + 2 * self._dearest - 1 > self._budget:
            return IDLE
        info = self.inner.step()
        cost = solves_of(info)
        self._spent, self._dearest = self._spent + cost, max(self._dearest, cost)
        return info

    def step_many(self, most: int) -> Draws | None:
        return self.inner.step_many(most)

    def end_warmup(self) -> None:
        self._time = self._steps
        self.inner.end_warmup()
