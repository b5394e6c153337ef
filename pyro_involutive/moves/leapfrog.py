"""Leapfrog along a surrogate field: the paper's separable dynamics.

For any field and any odd velocity, leapfrog preserves volume and a flip of the momentum reverses
it. So flip ∘ leapfrog is an involution, and the log ratio is the loss of exact energy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import when, while_loop
from ..target.state import Failure, State
from .accept import Evaluate, Noise, Proposal
from .scales import Scale
from .pace import Pace, blame

Field = Callable[[Tensor], Tensor]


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
    velocity: Field = identity  # f₁
    kick_ratio: float = 0.5  # δ₁ / δ₂

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        step, count = tuning.pace.draw(noise.uniform[1:])
        return self.involution(evaluate, state, noise.normal, tuning.scale, step, count)[0]

    def prepare(self, state: State) -> State:
        """A freshly evaluated state with what this move caches."""
        return state if self.field is None else _steered(state, self.field)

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

        def advance(
            carried: tuple[PhasePoint, Tensor, Tensor],
        ) -> tuple[PhasePoint, Tensor, Tensor]:
            point, taken, swing = carried
            point = self._step(evaluate, point, scale, step)
            change = (point.force.square().sum() - initial_force).abs()
            return point, taken + 1, torch.maximum(swing, change)

        zero = torch.zeros_like(step)
        end, taken, swing = while_loop(
            lambda carried: (carried[1] < count) & (carried[0].state.failure == 0),
            advance,
            (start, zero, zero),
        )
        proposed = end.state if self.field is None else _judged(evaluate, end.state)
        kinetic_gain = (end.momentum.square().sum() - momentum.square().sum()) / 2
        log_ratio = state.potential - proposed.potential - kinetic_gain
        proposal = blame(Proposal(proposed, log_ratio, {"steps": taken}), step**2 / 8 * swing)
        return proposal, -end.momentum

    def _step(
        self, evaluate: Evaluate, point: PhasePoint, scale: Scale, step: Tensor
    ) -> PhasePoint:
        momentum = point.momentum + self.kick_ratio * step * point.force
        position = point.state.position + step * scale.push(self.velocity(momentum))
        if self.field is None:
            state = evaluate(position, point.state.values)
        else:
            state = _steered(point.state._replace(position=position), self.field)
        force = -scale.pull(state.gradient)
        return PhasePoint(state, momentum + self.kick_ratio * step * force, force)


def _steered(state: State, field: Field) -> State:
    gradient = field(state.position)
    finite = gradient.sum().isfinite()
    failure = torch.where(finite, state.failure, Failure.NOT_FINITE)
    return state._replace(gradient=torch.where(finite, gradient, 0), failure=failure)


def _judged(evaluate: Evaluate, state: State) -> State:
    """The one exact evaluation of a surrogate trajectory."""
    return when(
        state.failure == 0,
        lambda: evaluate(state.position, state.values)._replace(gradient=state.gradient),
        state,
    )
