"""Leapfrog along a surrogate field: the paper's separable dynamics.

For any field and any odd velocity, leapfrog preserves volume and a flip of the momentum reverses
it. So flip ∘ leapfrog is an involution, and the log ratio is the loss of exact energy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import while_loop
from ..posterior.state import State
from .accept import Evaluate, Move, Noise, Proposal
from .mass import Scale
from .momenta import GAUSSIAN, Kinetic
from .retry import with_retry
from .schemes import SCHEMES
from .surrogate_field import Field, advance, costs, evaluate_end, with_field
from .trajectory import Trajectory, with_step_error

LONGEST_FITTED = 1.4  # A step of √2 turns a standard normal by a quarter of its period.


class Tuning(NamedTuple):
    trajectory: Trajectory
    scale: Scale

    def shortened(self) -> "Tuning":
        return self._replace(trajectory=self.trajectory.shortened())


class PhasePoint(NamedTuple):
    state: State
    momentum: Tensor
    force: Tensor  # minus the whitened gradient


Carried = tuple[PhasePoint, Tensor, Tensor]  # with the steps taken and the largest change of force


@dataclass(frozen=True)
class Leapfrog(Move):
    """`field` stands in for ∇U = -f₂; without one the gradient is exact."""

    field: Field | None = None
    velocity: Callable[[Tensor], Tensor] | None = None  # f₁, by default ∇K
    scheme: Sequence[float] = SCHEMES["leapfrog"]
    kinetic: Kinetic = GAUSSIAN
    persistence: float = 0.0
    is_fitted: bool = False  # whether leapfrog is rescaled to be exact for a standard normal

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        step, count = tuning.trajectory.draw(noise.uniform[1:])

        def refined(state: State, momentum: Tensor, by: Tensor | int) -> tuple[Proposal, Tensor]:
            return self.involution(evaluate, state, momentum, tuning.scale, step / by, count * by)

        if self.field is None:
            proposal, momentum = with_retry(refined, state, noise.normal, tuning.trajectory.retry)
            proposal = proposal.reporting(exact_values=proposal.statistics["steps"])
        else:  # A retry would cost more exact evaluations than the one.
            proposal, momentum = refined(state, noise.normal, 1)
        energy = state.potential + self.kinetic.energy(noise.normal)
        # A flip after the accept step carries on after an acceptance and turns back otherwise.
        kept = (-momentum, -noise.normal) if self.persistence else ()
        return proposal._replace(momenta=kept).reporting(energy=energy)

    def momentum(self, kept: Tensor, normal: Tensor) -> Tensor:
        return self.kinetic.refreshed(kept, normal, self.persistence)

    def prepare(self, state: State) -> State:
        return with_field(state, self.field)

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

        def proceed(carried: Carried) -> Carried:
            point, taken, force_change = carried
            point = self.step(evaluate, point, scale, step)
            change = (point.force.square().sum() - initial_force).abs()
            return point, taken + 1, torch.maximum(force_change, change)

        zero = torch.zeros_like(step)
        end, taken, force_change = while_loop(
            lambda carried: (carried[1] < count) & (carried[0].state.failure == 0),
            proceed,
            (start, zero, zero),
        )
        proposed = evaluate_end(evaluate, end.state, self.field)
        kinetic_gain = self.kinetic.energy(end.momentum) - self.kinetic.energy(momentum)
        log_ratio = state.potential - proposed.potential - kinetic_gain
        spent = costs(taken * (len(self.scheme) // 2), end.state, self.field)
        proposal = Proposal(proposed, log_ratio, spent)
        return with_step_error(proposal, step**2 / 8 * force_change), -end.momentum

    def step(self, evaluate: Evaluate, point: PhasePoint, scale: Scale, step: Tensor) -> PhasePoint:
        state, momentum, force = point
        velocity = self.velocity or self.kinetic.velocity
        kick_step, drift_step = _fitted(step) if self.is_fitted else (step, step)
        momentum = momentum + self.scheme[0] * kick_step * force
        for drift, kick in zip(self.scheme[1::2], self.scheme[2::2], strict=True):
            position = state.position + drift * drift_step * scale.push(velocity(momentum))
            reached = advance(evaluate, state, position, self.field)
            state = reached._replace(failure=torch.maximum(state.failure, reached.failure))
            force = -scale.pull(state.gradient)
            momentum = momentum + kick * kick_step * force
        return PhasePoint(state, momentum, force)


def _fitted(step: Tensor) -> tuple[Tensor, Tensor]:
    """Trigonometric fitting: with step = 2 sin(h/2), kicks of tan(h/2) around a drift of sin h are
    the exact flow of a standard normal, whatever its mean. The energy error of a coordinate of
    frequency ω then goes as ω² - 1 and not as ω², and the mass brings ω close to one."""
    cosine = (1 - step.square().clamp(max=LONGEST_FITTED**2) / 4).sqrt()
    return step / cosine, step * cosine
