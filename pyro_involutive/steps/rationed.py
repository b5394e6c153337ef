"""A warm-up that takes only the steps which it needs and can pay for."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..moves.accept import Noise
from ..native import when
from ..snapshots import saved_as
from ..tuning.adapter import Adapter, Turn
from .combinators import Combinator
from .step import Params, Reached, Step, Turns


class Switch(NamedTuple):
    is_on: Tensor

    def shortened(self) -> "Switch":
        return Switch(torch.ones_like(self.is_on))


class Ration(Adapter):
    """Decides in which draws of warm-up a step runs.

    It spreads the `wanted` draws evenly over all the `steps`, and stops before they would take more
    exact evaluations than the `budget`.
    """

    _saved = saved_as(params="params", _time="time", _spent="spent", _dearest="dearest")

    def __init__(self, steps: int, wanted: int, budget: float, like: Tensor) -> None:
        self._steps, self._wanted, self._budget = steps, wanted, budget
        self._time, self._spent, self._dearest = 0, 0.0, 1.0
        self.params = Switch(like.new_zeros(()))
        self._switch()

    def held_for(self) -> int:
        return 1

    def adapt(self, turns: Turn) -> None:
        cost = float(turns.info.solves[0])
        self._time, self._spent = self._time + 1, self._spent + cost
        self._dearest = max(self._dearest, cost)
        self._switch()

    def end_warmup(self) -> None:
        self.params.is_on.fill_(1)

    def _switch(self) -> None:
        is_over = self._time >= self._steps
        is_wanted = is_over or (self._time + 1) * self._wanted % self._steps < self._wanted
        is_affordable = self._spent + 2 * self._dearest - 1 <= self._budget
        self.params.is_on.fill_(is_wanted and is_affordable)


class Rationed(Combinator):
    """Runs its inner step only in the draws for which a `Ration` switches it on."""

    def __init__(self, inner: Step, steps: int, wanted: int, budget: float) -> None:
        self.parts = [inner]
        self.adapter = Ration(steps, wanted, budget, inner.leaves()[0].state.values)

    def __call__(self, state: Any, params: Params, noise: Noise) -> tuple[Any, Turns]:
        (inner,), is_on = self.parts, params[0].is_on != 0
        state, turns = when(is_on, partial(inner, state, params[1:], noise), (state, inner.idle))
        info = turns[0].info._replace(had_turn=self._zero + 1)
        return state, (Turn(info, Reached(state.values)), *turns)
