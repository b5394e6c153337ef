"""The paper's general classes: a palindrome of exact flows, and any reversible integrator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..native import attempt, while_loop
from ..posterior.state import State
from .accept import Evaluate, Move, Noise, Proposal, Sizes
from .jacobian import log_abs_det
from .leapfrog import Tuning
from .momenta import GAUSSIAN
from .trajectory import with_step_error

Gradient = Callable[[Tensor], Tensor]  # the exact ∇U
Flow = Callable[[Tensor, Tensor, Tensor, Gradient], tuple[Tensor, Tensor]]
Integrator = Callable[[Tensor, Tensor, Gradient], tuple[Tensor, Tensor]]
Reversal = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
Carried = tuple[State, Tensor, Tensor, Tensor]  # a state, its momentum, steps and evaluations


def flip(position: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
    return position, -momentum


class _Evaluations:
    """The state at the latest position that was asked for, and any failure on the way."""

    def __init__(self, evaluate: Evaluate, state: State) -> None:
        self._evaluate, self.state, self.count = evaluate, state, 0
        self._position = state.position

    def at(self, position: Tensor) -> State:
        if position is not self._position:
            reached = self._evaluate(position, self.state.values)
            failure = torch.maximum(self.state.failure, reached.failure)
            self.state = reached._replace(failure=failure)
            self._position, self.count = position, self.count + 1
        return self.state

    def gradient(self, position: Tensor) -> Tensor:
        return self.at(position).gradient


def _log_ratio(state: State, momentum: Tensor, proposed: State, new_momentum: Tensor) -> Tensor:
    energy = state.potential + GAUSSIAN.energy(momentum)
    return energy - proposed.potential - GAUSSIAN.energy(new_momentum)


@dataclass(frozen=True)
class Palindrome(Move):
    """A step runs the flows forth and back, each for its share of the step size."""

    flows: Sequence[tuple[Flow, float]]
    reversal: Reversal = flip
    extra_momenta: int = 0  # beyond one for each coordinate

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(dimension + self.extra_momenta, 3)

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        step, count = tuning.trajectory.draw(noise.uniform[1:])
        proposal = self.involution(evaluate, state, noise.normal, step, count)[0]
        return proposal.reporting(energy=state.potential + GAUSSIAN.energy(noise.normal))

    def involution(
        self, evaluate: Evaluate, state: State, momentum: Tensor, step: Tensor, count: Tensor
    ) -> tuple[Proposal, Tensor]:
        """S(q, v), as the proposal and its momentum."""

        def proceed(carried: Carried) -> Carried:
            seen = _Evaluations(evaluate, carried[0])
            q, v = carried[0].position, carried[1]
            for flow, share in (*self.flows, *reversed(self.flows)):
                q, v = flow(q, v, share * step, seen.gradient)
            return seen.at(q), v, carried[2] + 1, carried[3] + seen.count

        zero = torch.zeros_like(step)
        end, v, taken, evaluations = while_loop(
            lambda carried: (carried[2] < count) & (carried[0].failure == 0),
            proceed,
            (state, momentum, zero, zero),
        )
        seen = _Evaluations(evaluate, end)
        q, v = self.reversal(end.position, v)
        proposed = seen.at(q)
        statistics = {"steps": taken, "exact_values": evaluations + seen.count}
        # Nothing is known of the flows' error, so all of it is put down to the step.
        proposal = Proposal(proposed, _log_ratio(state, momentum, proposed, v), statistics)
        return with_step_error(proposal, torch.where(proposed.failure == 0, 1e3, zero + 1)), v


@dataclass(frozen=True)
class PhaseSpace(Move):
    """A move by reversal ∘ integrator. `log_jacobian` is a function, or None for autograd."""

    integrator: Integrator
    gradient: Callable[[Tensor, Tensor], Tensor]  # of position and values, itself differentiable
    reversal: Reversal = flip
    log_jacobian: Callable[[Tensor, Tensor], Any] | None = None
    persistence: float = 0.0

    def __call__(self, evaluate: Evaluate, state: State, tuning: Any, noise: Noise) -> Proposal:
        proposal, momentum = self.involution(evaluate, state, noise.normal)
        proposal = proposal.reporting(energy=state.potential + GAUSSIAN.energy(noise.normal))
        if not self.persistence:
            return proposal
        if_accepted = self.reversal(proposal.state.position, momentum)[1]
        if_rejected = self.reversal(state.position, noise.normal)[1]
        return proposal._replace(momenta=(if_accepted, if_rejected))

    def involution(
        self, evaluate: Evaluate, state: State, momentum: Tensor
    ) -> tuple[Proposal, Tensor]:
        def compute() -> tuple[State, Tensor, Tensor]:
            automatic, start = self.log_jacobian is None, (state.position, momentum)
            with torch.set_grad_enabled(automatic):
                q, v = (x.detach().clone().requires_grad_(automatic) for x in start)
                image = self.integrator(q, v, lambda x: self.gradient(x, state.values))
            volume = self.log_jacobian(*start) if self.log_jacobian else log_abs_det(image, [q, v])
            q, v = self.reversal(*(x.detach() for x in image))
            proposed = evaluate(q, state.values)
            return proposed, v, _log_ratio(state, momentum, proposed, v) + volume

        failure, (proposed, v, log_ratio) = attempt(compute, (state, momentum, state.potential))
        return Proposal(proposed._replace(failure=proposed.failure + failure), log_ratio), v
