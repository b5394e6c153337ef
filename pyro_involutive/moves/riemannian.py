"""Riemannian HMC: the paper's non-separable dynamics, with exact or surrogate fields."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import attempt, require, while_loop
from ..posterior.potential import gradient_of
from ..posterior.state import Failure, State
from .accept import Evaluate, Move, Noise, Proposal
from .implicit import Dynamics, Point, verlet
from .leapfrog import Tuning
from .metrics import LocalMetric, Metric
from .surrogate_field import Field, advance, costs, evaluate_end, no_field, with_field
from .trajectory import with_step_error

Hamiltonian = Callable[[Tensor, Tensor], Tensor]
OF_MODEL = (Failure.LINEAR_ALGEBRA, Failure.OUTSIDE_SUPPORT, Failure.NOT_FINITE, Failure.SOLVER)


class MetricDynamics(NamedTuple):
    """Any field of the position alone may stand in for ∇U: the step still preserves volume."""

    evaluate: Evaluate
    metric: Metric
    field: Field | None

    def arrive(self, near: Point, position: Tensor) -> tuple[State, LocalMetric]:
        state = advance(self.evaluate, near.state, position, self.field)
        for cause in OF_MODEL:
            require(state.failure != cause, cause, "the model failed")
        return state, self.metric.at(position, state.values, near.metric.sd)

    def velocity(self, near: Point, position: Tensor, momentum: Tensor) -> Tensor:
        if position is near.state.position:
            return near.metric.velocity(momentum)
        return self.metric.at(position, near.state.values, near.metric.sd).velocity(momentum)

    def force(self, at: Point, momentum: Tensor) -> Tensor:
        return -at.state.gradient - self.metric.pull(at.metric, at.state.values, momentum)


class SurrogateDynamics(NamedTuple):
    """Both fields come from one function, made even in the momentum. Independent fields would
    not preserve volume. The metric serves only to measure the solver's error."""

    hamiltonian: Hamiltonian
    metric: Metric

    def arrive(self, near: Point, position: Tensor) -> tuple[State, LocalMetric]:
        state = near.state._replace(position=position)
        return state, self.metric.at(position, state.values, near.metric.sd)

    def velocity(self, near: Point, position: Tensor, momentum: Tensor) -> Tensor:
        return self._gradients(position, momentum)[1]

    def force(self, at: Point, momentum: Tensor) -> Tensor:
        return -self._gradients(at.state.position, momentum)[0]

    def _gradients(self, position: Tensor, momentum: Tensor) -> Tensor:
        with torch.enable_grad():
            z = torch.stack([position, momentum]).detach().requires_grad_()
            even = (self.hamiltonian(z[0], z[1]) + self.hamiltonian(z[0], -z[1])) / 2
            return gradient_of(even, z)


@dataclass(frozen=True)
class Riemannian(Move):
    """The momentum is N(0, G(q)), and the exact Hamiltonian decides."""

    metric: Metric
    integrator: Callable[[Dynamics, Point, Tensor], Point] = verlet
    field: Field | None = None
    hamiltonian: Hamiltonian | None = None

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        sd = tuning.scale.push(torch.ones_like(state.position))
        metric = self.metric.at(state.position, state.values, sd)
        start = Point(state, metric, metric.momentum(noise.normal))
        proposal = self.involution(evaluate, start, *tuning.trajectory.draw(noise.uniform[1:]))[0]
        return proposal.reporting(energy=state.potential + metric.kinetic_energy(start.momentum))

    def prepare(self, state: State) -> State:
        return with_field(state, self.field)

    def involution(
        self, evaluate: Evaluate, start: Point, step: Tensor, count: Tensor
    ) -> tuple[Proposal, Tensor]:
        """S(q, p), as the proposal and its momentum."""
        dynamics: Dynamics = MetricDynamics(evaluate, self.metric, self.field)
        surrogate = self.field
        if self.hamiltonian is not None:
            dynamics = SurrogateDynamics(self.hamiltonian, self.metric)
            surrogate = lambda state: no_field(state)  # noqa: E731 (`costs` must count its calls)

        def proceed(carried: tuple[Point, Tensor]) -> tuple[Point, Tensor]:
            here, taken = carried
            failure, point = attempt(lambda: self.integrator(dynamics, here, step), here)
            return point._replace(state=point.state._replace(failure=failure)), taken + 1

        end, taken = while_loop(
            lambda carried: (carried[1] < count) & (carried[0].state.failure == 0),
            proceed,
            (start, torch.zeros_like(step)),
        )
        proposed = evaluate_end(evaluate, end.state, surrogate)
        energies = (point.metric.kinetic_energy(point.momentum) for point in (start, end))
        log_ratio = start.state.potential + next(energies) - proposed.potential - next(energies)
        proposal = Proposal(proposed, log_ratio, costs(taken, end.state, surrogate))
        return _with_step_error(proposal, step, surrogate is not None), -end.momentum


def _with_step_error(proposal: Proposal, step: Tensor, steered: bool) -> Proposal:
    """A failed solve is the step's fault. Of the energy error, a good metric leaves about δ² √d."""
    failure, size = proposal.state.failure, len(proposal.state.position)
    unsolved = (failure == Failure.NO_CONVERGENCE) | (failure == Failure.NOT_REVERSIBLE)
    if not steered:
        step = torch.where(failure == 0, 1e3, step)
    result = with_step_error(proposal, step**2 * size**0.5 / 8)
    error = torch.where(unsolved, torch.inf, result.statistics["step_error"])
    return result.reporting(step_error=error)
