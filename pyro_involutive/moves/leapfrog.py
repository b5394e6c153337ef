"""Leapfrog along a surrogate field: the paper's separable dynamics.

For any field and any odd velocity, leapfrog preserves volume and a flip of the momentum reverses
it. So flip ∘ leapfrog is an involution, and the log ratio is the loss of exact energy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import while_loop
from ..target.state import State
from .accept import Evaluate, Noise, Proposal
from .retry import with_retry
from .scales import Scale
from .steering import Field, advance, judge, steer
from .pace import Pace, blame


class Tuning(NamedTuple):
    pace: Pace
    scale: Scale

    def brief(self) -> "Tuning":
        return self._replace(pace=self.pace.brief())


class PhasePoint(NamedTuple):
    state: State
    momentum: Tensor
    force: Tensor  # minus the whitened gradient


def identity(momentum: Tensor) -> Tensor:
    return momentum


@dataclass(frozen=True)
class Leapfrog:
    """A move. `field` stands in for ∇U = -f₂; without one the gradient is exact."""

    field: Field | None = None
    velocity: Callable[[Tensor], Tensor] = identity  # f₁
    kick_ratio: float = 0.5  # δ₁ / δ₂

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        step, count = tuning.pace.draw(noise.uniform[1:])

        def refined(
            state: State, momentum: Tensor, divisor: Tensor | int
        ) -> tuple[Proposal, Tensor]:
            return self.involution(
                evaluate, state, momentum, tuning.scale, step / divisor, count * divisor
            )

        if self.field is not None:  # A retry would cost more exact evaluations than the one.
            return refined(state, noise.normal, 1)[0]
        return with_retry(refined, state, noise.normal, tuning.pace.retry)[0]

    def prepare(self, state: State) -> State:
        """A freshly evaluated state with what this move caches."""
        return steer(state, self.field)

    def involution(
        self,
        evaluate: Evaluate,
        state: State,
        momentum: Tensor,
        scale: Scale,
        step: Tensor,
        count: Tensor,
    ) -> tuple[Proposal, Tensor]:
        """S(q, v), as the proposal and its momentum."""
        start = PhasePoint(state, momentum, -scale.pull(state.gradient))
        initial_force = start.force.square().sum()

        def proceed(
            carried: tuple[PhasePoint, Tensor, Tensor],
        ) -> tuple[PhasePoint, Tensor, Tensor]:
            point, taken, swing = carried
            point = self._step(evaluate, point, scale, step)
            change = (point.force.square().sum() - initial_force).abs()
            return point, taken + 1, torch.maximum(swing, change)

        zero = torch.zeros_like(step)
        end, taken, swing = while_loop(
            lambda carried: (carried[1] < count) & (carried[0].state.failure == 0),
            proceed,
            (start, zero, zero),
        )
        proposed = judge(evaluate, end.state, self.field)
        kinetic_gain = (end.momentum.square().sum() - momentum.square().sum()) / 2
        log_ratio = state.potential - proposed.potential - kinetic_gain
        proposal = blame(Proposal(proposed, log_ratio, {"steps": taken}), step**2 / 8 * swing)
        return proposal, -end.momentum

    def _step(
        self, evaluate: Evaluate, point: PhasePoint, scale: Scale, step: Tensor
    ) -> PhasePoint:
        momentum = point.momentum + self.kick_ratio * step * point.force
        position = point.state.position + step * scale.push(self.velocity(momentum))
        state = advance(evaluate, point.state, position, self.field)
        force = -scale.pull(state.gradient)
        return PhasePoint(state, momentum + self.kick_ratio * step * force, force)
