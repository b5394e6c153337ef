"""Riemannian HMC: the paper's non-separable dynamics, with exact or surrogate fields."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import attempt, require, while_loop
from ..target.potential import gradient_of
from ..target.state import Failure, State
from .accept import Evaluate, Noise, Proposal
from .implicit import Dynamics, Point, verlet
from .leapfrog import Tuning
from .metrics import Frame, Metric
from .pace import blame
from .steering import Field, advance, costs, judge, no_field, steer

Hamiltonian = Callable[[Tensor, Tensor], Tensor]


class MetricDynamics(NamedTuple):
    """Any field of the position alone may stand in for ∇U: the step still preserves volume."""

    evaluate: Evaluate
    metric: Metric
    field: Field | None

    def arrive(self, near: Point, position: Tensor) -> tuple[State, Frame]:
        state = advance(self.evaluate, near.state, position, self.field)
        for cause in (
            Failure.LINEAR_ALGEBRA,
            Failure.OUTSIDE_SUPPORT,
            Failure.NOT_FINITE,
            Failure.SOLVER,
        ):
            require(state.failure != cause, cause, "the model failed")
        return state, self.metric.at(position, state.values, near.frame.sd)

    def velocity(self, near: Point, position: Tensor, momentum: Tensor) -> Tensor:
        if position is near.state.position:
            return near.frame.velocity(momentum)
        return self.metric.at(position, near.state.values, near.frame.sd).velocity(momentum)

    def force(self, at: Point, momentum: Tensor) -> Tensor:
        return -at.state.gradient - self.metric.pull(at.frame, at.state.values, momentum)


class SurrogateDynamics(NamedTuple):
    """Both fields come from one function, made even in the momentum. Free ones would not preserve
    volume. The metric serves only to measure the solver's error."""

    hamiltonian: Hamiltonian
    metric: Metric

    def arrive(self, near: Point, position: Tensor) -> tuple[State, Frame]:
        return near.state._replace(position=position), self.metric.at(
            position, near.state.values, near.frame.sd
        )

    def velocity(self, near: Point, position: Tensor, momentum: Tensor) -> Tensor:
        return self._gradients(position, momentum)[1]

    def force(self, at: Point, momentum: Tensor) -> Tensor:
        return -self._gradients(at.state.position, momentum)[0]

    def _gradients(self, position: Tensor, momentum: Tensor) -> Tensor:
        with torch.enable_grad():
            z = torch.stack([position, momentum]).detach().requires_grad_()
            return gradient_of(
                (self.hamiltonian(z[0], z[1]) + self.hamiltonian(z[0], -z[1])) / 2, z
            )


@dataclass(frozen=True)
class Riemannian:
    """A move. The momentum is N(0, G(q)), and the exact Hamiltonian decides."""

    metric: Metric
    integrator: Callable[[Dynamics, Point, Tensor], Point] = verlet
    field: Field | None = None
    hamiltonian: Hamiltonian | None = None

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        frame = self.metric.at(
            state.position, state.values, tuning.scale.push(torch.ones_like(state.position))
        )
        start = Point(state, frame, frame.momentum(noise.normal))
        return self.involution(evaluate, start, *tuning.pace.draw(noise.uniform[1:]))[0]

    def prepare(self, state: State) -> State:
        return steer(state, self.field)

    def involution(
        self, evaluate: Evaluate, start: Point, step: Tensor, count: Tensor
    ) -> tuple[Proposal, Tensor]:
        """S(q, p), as the proposal and its momentum."""
        dynamics: Dynamics = MetricDynamics(evaluate, self.metric, self.field)
        surrogate = self.field
        if self.hamiltonian is not None:
            dynamics, surrogate = (
                SurrogateDynamics(self.hamiltonian, self.metric),
                lambda state: no_field(state),
            )

        def proceed(carried: tuple[Point, Tensor]) -> tuple[Point, Tensor]:
            failure, point = attempt(
                lambda: self.integrator(dynamics, carried[0], step), carried[0]
            )
            return point._replace(state=point.state._replace(failure=failure)), carried[1] + 1

        end, taken = while_loop(
            lambda carried: (carried[1] < count) & (carried[0].state.failure == 0),
            proceed,
            (start, torch.zeros_like(step)),
        )
        proposed = judge(evaluate, end.state, surrogate)
        energies = (point.frame.kinetic_energy(point.momentum) for point in (start, end))
        log_ratio = start.state.potential + next(energies) - proposed.potential - next(energies)
        proposal = Proposal(proposed, log_ratio, costs(taken, end.state, surrogate))
        return _blamed(proposal, step, surrogate is not None), -end.momentum


def _blamed(proposal: Proposal, step: Tensor, steered: bool) -> Proposal:
    """A failed solve is the step's fault. Of the energy error, a good metric leaves about δ² √d."""
    failure, size = proposal.state.failure, len(proposal.state.position)
    unsolved = (failure == Failure.NO_CONVERGENCE) | (failure == Failure.NOT_REVERSIBLE)
    if not steered:
        step = torch.where(failure == 0, 1e3, step)
    blamed = blame(proposal, step**2 * size**0.5 / 8)
    error = torch.where(unsolved, torch.inf, blamed.statistics["step_error"])
    return blamed._replace(statistics={**blamed.statistics, "step_error": error})
