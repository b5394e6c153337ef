"""Implicit integrators for a Hamiltonian that does not separate.

The theorem needs the exact solution of each implicit equation, and the same one on the way back.
So every solve runs to a tolerance and is repeated in reverse, and a step that fails either aborts.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..native import require, while_loop
from ..posterior.state import Failure, State
from .metrics import LocalMetric

TOLERANCE = 1e-9
MAX_ITERATIONS = 100
REVERSAL_TOLERANCE = 2e-8
ROUNDING = 1e-14
RUNAWAY = 1e4
MAX_WEIGHT = 3.0  # An extrapolation that goes further is not trusted.


class Point(NamedTuple):
    state: State
    metric: LocalMetric
    momentum: Tensor


class Dynamics(Protocol):
    """Hamilton's equations. `near` is the point from which the step started."""

    def arrive(self, near: Point, position: Tensor) -> tuple[State, LocalMetric]: ...

    def velocity(self, near: Point, position: Tensor, momentum: Tensor) -> Tensor:
        """∂H/∂p. At the position of `near` itself it costs no new metric."""

    def force(self, at: Point, momentum: Tensor) -> Tensor:
        """-∂H/∂q."""


Norm = Callable[[Tensor], Tensor]


class Iterate(NamedTuple):
    guess: Tensor
    image: Tensor  # the previous guess after an update
    residual: Tensor  # what that update changed
    image_step: Tensor  # how those two differ from the ones before them
    residual_step: Tensor
    error: Tensor
    iterations: Tensor


def _least_squares(first: Tensor, second: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The weights with which two vectors come closest to `target`. One that is zero gets none."""
    a, c = ((1 + 1e-8) * x.square().sum() + 1e-100 for x in (first, second))
    b, u, v = (first * second).sum(), (first * target).sum(), (second * target).sum()
    weights = torch.stack([c * u - b * v, a * v - b * u]) / (a * c - b * b)
    weights = torch.where((weights.abs() < MAX_WEIGHT).all(), weights, 0)
    return weights[0], weights[1]


def solve(update: Callable[[Tensor], Tensor], guess: Tensor, norm: Norm) -> Tensor:
    """A fixed point of `update`, by iteration with Anderson's extrapolation from three iterates."""
    tolerance = TOLERANCE + ROUNDING * norm(guess)

    def iterate(last: Iterate) -> Iterate:
        image = update(last.guess)
        residual, is_later = image - last.guess, last.iterations > 0
        steps = is_later * (image - last.image), is_later * (residual - last.residual)
        newer, older = _least_squares(steps[1], last.residual_step, residual)
        extrapolated = image - newer * steps[0] - older * last.image_step
        return Iterate(extrapolated, image, residual, *steps, norm(residual), last.iterations + 1)

    def proceed(last: Iterate) -> Tensor:
        goes_on = (last.error > tolerance) & (last.error < RUNAWAY)
        return goes_on & (last.iterations < MAX_ITERATIONS)

    first = Iterate(guess, guess, 0 * guess, 0 * guess, 0 * guess, 1 + tolerance, 0 * tolerance)
    end = while_loop(proceed, iterate, first)
    require(end.error <= tolerance, Failure.NO_CONVERGENCE, "an implicit step did not converge")
    return end.image


def _require_return(back: Tensor, origin: Tensor, norm: Norm) -> None:
    tolerance = REVERSAL_TOLERANCE + 100 * ROUNDING * norm(origin)
    require(norm(back - origin) <= tolerance, Failure.NOT_REVERSIBLE, "a step does not reverse")


def verlet(dynamics: Dynamics, start: Point, step: Tensor) -> Point:
    """The generalised Störmer-Verlet scheme."""

    def half_kick(point: Point, half: Tensor) -> Tensor:
        old, norm = point.momentum, point.metric.momentum_norm
        return solve(lambda p: old + half * dynamics.force(point, p), old, norm)

    def drift(point: Point, p: Tensor, half: Tensor) -> Tensor:
        origin = point.state.position
        first = half * dynamics.velocity(point, origin, p)
        return solve(
            lambda q: origin + first + half * dynamics.velocity(point, q, p),
            origin + 2 * first,
            point.metric.position_norm,
        )

    half = step / 2
    p = half_kick(start, half)
    end = Point(*dynamics.arrive(start, drift(start, p, half)), p)
    end = end._replace(momentum=p + half * dynamics.force(end, p))
    _require_return(half_kick(end, -half), p, end.metric.momentum_norm)
    _require_return(drift(end, p, -half), start.state.position, start.metric.position_norm)
    return end


def midpoint(dynamics: Dynamics, start: Point, step: Tensor) -> Point:
    """The implicit midpoint rule."""

    def joined(point: Point) -> Tensor:
        return torch.stack([point.state.position, point.momentum])

    def norm(metric: LocalMetric) -> Norm:
        return lambda z: torch.maximum(metric.position_norm(z[0]), metric.momentum_norm(z[1]))

    def middle(point: Point, half: Tensor) -> Tensor:
        def update(z: Tensor) -> Tensor:
            there = Point(*dynamics.arrive(point, z[0]), z[1])
            velocity = dynamics.velocity(there, there.state.position, z[1])
            return joined(point) + half * torch.stack([velocity, dynamics.force(there, z[1])])

        return solve(update, joined(point), norm(point.metric))

    centre = middle(start, step / 2)
    position, momentum = 2 * centre - joined(start)
    end = Point(*dynamics.arrive(start, position), momentum)
    _require_return(middle(end, -step / 2), centre, norm(start.metric))
    return end


INTEGRATORS = {"verlet": verlet, "midpoint": midpoint}
