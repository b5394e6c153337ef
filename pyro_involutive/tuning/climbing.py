"""From a poor point towards the posterior's bulk, with or without gradients.

A centred hierarchy has no mode: its density grows without bound in a neck that holds no mass. So
the climb maximises the evidence lower bound of a Gaussian with independent coordinates. It takes
turns between L-BFGS on the mean, and setting the scales from the curvature.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..posterior.probes import probes

MEMORY = 8  # pairs of L-BFGS
FIRST_STEPS, STEPS_GROWTH = 3, 1.5  # of L-BFGS between two looks at the scales
PATIENCE = 2  # rounds without progress
MAX_RESCALING = 100.0
PROBES = 2
FIRST_SD = 0.1


class Exhausted(Exception):
    """The budget of evaluations is spent."""


class Point(NamedTuple):
    """A Gaussian, whose mean potential is taken from two opposite points."""

    position: Tensor
    potential: float
    sd: Tensor  # of each coordinate given the others, roughly
    spread: float = 0.0  # how far those points are from the mean, in units of `sd`

    @property
    def score(self) -> float:
        """Minus the lower bound, up to a constant."""
        return self.potential - float((self.spread * self.sd).log().sum())


class Objective:
    """A potential that is infinite where it fails, with its gradient and a budget of calls."""

    def __init__(self, evaluate: Callable[[Tensor], tuple[float, Tensor]], budget: int) -> None:
        self._evaluate, self.budget = evaluate, budget
        self._last: tuple[Tensor | None, Tensor | None] = None, None
        self._offsets: list[Tensor | float] = [0.0]

    def value(self, position: Tensor) -> float:
        if self.budget < len(self._offsets):
            raise Exhausted
        potentials, gradients = zip(
            *(self._evaluate(position + x) for x in self._offsets), strict=True
        )
        self._last = position, (gradients[0] + gradients[-1]) / 2
        self.budget -= len(potentials)
        return (potentials[0] + potentials[-1]) / 2

    def spread_out(self, point: Point) -> Point:
        """From now on average over this Gaussian, or over a narrower one if it meets a wall."""
        self._offsets, spread = [0.0], 1.0
        highest = (
            (middle := self.value(point.position)) + 10 + 2 * len(point.sd) + 1e-3 * abs(middle)
        )
        while True:
            offset = spread * point.sd * probes(point.sd)[0].sign()
            self._offsets = [offset, -offset]
            if (potential := self.value(point.position)) <= highest:
                return point._replace(potential=potential, spread=spread)
            spread /= 4

    def gradient(self, point: Point) -> Tensor:
        if self._last[0] is not point.position:
            self.value(point.position)
        assert self._last[1] is not None
        return self._last[1]

    def scales(self, point: Point, gradient: Tensor) -> Tensor:
        """Two steps towards the scales under which each row of the Hessian has length one."""
        sd, signs = point.sd, probes(point.sd, PROBES).sign()
        for _ in range(2):
            moved = (point._replace(position=point.position + 0.01 * sd * x) for x in signs)
            changes = torch.stack([self.gradient(there) - gradient for there in moved])
            sd = _rescaled(sd, 100 * sd * changes.square().mean(0).sqrt())
        return sd


class FiniteDifferences(Objective):
    """For a potential that has only values."""

    def gradient(self, point: Point) -> Tensor:
        steps = 1e-3 * point.sd + 1e-12 * point.position.abs()
        return (self._rises(point, steps) / steps).nan_to_num(0, 0, 0)

    def scales(self, point: Point, gradient: Tensor) -> Tensor:
        reach = max(0.3, math.sqrt(1e-12 * abs(point.potential)))  # Less would drown in rounding.
        rises = self._rises(point, steps := reach * point.sd)
        return _rescaled(point.sd, 2 * (rises - steps * gradient).abs() / reach**2)

    def _rises(self, point: Point, steps: Tensor) -> Tensor:
        if self.budget < len(steps):
            raise Exhausted
        values = [self.value(point.position + step) for step in steps.diag()]
        return steps.new_tensor(values) - point.potential


def _rescaled(sd: Tensor, curvature: Tensor) -> Tensor:
    """`curvature` is in units of `sd`."""
    return sd * curvature.nan_to_num(math.inf).rsqrt().clamp(1 / MAX_RESCALING, MAX_RESCALING)


def climb(objective: Objective, point: Point) -> Point:
    """The best point on the way, which is the first if the budget allows for no other."""
    best, steps, idle = point, float(FIRST_STEPS), 0
    with suppress(Exhausted):
        point = objective.spread_out(point._replace(sd=FIRST_SD * point.sd))
        gradient = objective.gradient(point)
        while True:
            point = objective.spread_out(point._replace(sd=objective.scales(point, gradient)))
            idle = 0 if point.score < best.score - 1 else idle + 1
            best = min(best, point, key=lambda point: point.score)
            if idle == PATIENCE:
                break
            point, gradient = _lbfgs(objective, point, objective.gradient(point), round(steps))
            steps *= STEPS_GROWTH
    return best


def _lbfgs(
    objective: Objective, point: Point, gradient: Tensor, steps: int
) -> tuple[Point, Tensor]:
    """It works in units of `point.sd`."""
    pairs: list[tuple[Tensor, Tensor, float]] = []
    for _ in range(steps):
        direction = _newton_step(pairs, whitened := point.sd * gradient)
        slope = float(direction @ whitened)
        length, reached = _line_search(objective, point, point.sd * direction, slope)
        if not length:
            break
        gain, point, old = point.potential - reached.potential, reached, gradient
        gradient = objective.gradient(point)
        move, change = length * direction, point.sd * (gradient - old)
        if 0 < (product := float(move @ change)) < math.inf:
            pairs = [*pairs[1 - MEMORY :], (move, change, product)]
        if gain < 1e-3:
            break
    return point, gradient


def _newton_step(pairs: list[tuple[Tensor, Tensor, float]], gradient: Tensor) -> Tensor:
    step, shares = -gradient, []
    for move, change, product in reversed(pairs):
        shares.append(float(move @ step) / product)
        step = step.add(change, alpha=-shares[-1])
    for (move, change, product), share in zip(pairs, reversed(shares), strict=True):
        step = step.add(move, alpha=share - float(change @ step) / product)
    return step


def _line_search(
    objective: Objective, point: Point, direction: Tensor, slope: float
) -> tuple[float, Point]:
    """A length that lowers the potential, or zero. It grows while the slope hardly flattens."""

    def at(length: float) -> Point:
        position = point.position.add(direction, alpha=length)
        return point._replace(position=position, potential=objective.value(position))

    def share(length: float, there: Point) -> float:
        """Of the fall that the slope promises. The minimum of a parabola has a half."""
        return (there.potential - point.potential) / (length * slope)

    if not -math.inf < slope < 0:
        return 0.0, point
    length, there = 1.0, at(1.0)
    while share(length, there) < 0.1:
        if (length := length / 4) < 1e-8:
            return 0.0, point
        there = at(length)
    while 1 <= length < MAX_RESCALING and share(length, there) > 0.6:
        if (further := at(3 * length)).potential >= there.potential:
            break
        length, there = 3 * length, further
    return length, there
