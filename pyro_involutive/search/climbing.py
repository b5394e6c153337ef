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

from ..moves.gaussian import Gaussian
from ..moves.mass import Diagonal
from ..posterior.probes import probes
from .modes import PATIENCE, Mode

MEMORY = 8  # pairs of L-BFGS
FIRST_STEPS, STEPS_GROWTH = 3, 1.5  # of L-BFGS between two looks at the scales
RESCALING = 1e-3, 10.0  # the least and the most in one go; a flat tail would allow any
MAX_LENGTH = 100.0
MAX_HALVINGS = 52  # of the spread, after which it is lost in rounding
PROBES = 2
FIRST_SD = 0.1
LEAST_GAIN = 0.1

Evaluate = Callable[[Tensor], tuple[float, Tensor]]


class Stopped(Exception):
    """The climb cannot go on, for want of evaluations or of room."""


class Iterate(NamedTuple):
    """Where a climb stands. Its potential and gradient are means over two opposite points."""

    position: Tensor
    potential: float
    gradient: Tensor
    sd: Tensor  # of each coordinate given the others, roughly
    spread: float = 0.0  # how far those two points are from the mean, in units of `sd`
    centre: float | None = None  # the potential between them, once it has been evaluated

    @property
    def mode(self) -> Mode:
        """The Gaussian whose lower bound the two points estimate."""
        return Mode(Gaussian(self.position, Diagonal(self.spread * self.sd)), self.potential)


class Objective:
    """A potential that is infinite where it fails, with its gradient and a budget of calls."""

    def __init__(self, evaluate: Evaluate, like: Tensor, budget: int) -> None:
        self._evaluate, self.budget = evaluate, budget
        self._signs = probes(like, 1 + PROBES).sign()

    def at(self, position: Tensor) -> Iterate:
        """Return a point from which a climb can begin."""
        self.budget -= 1
        return Iterate(position, *self._evaluate(position), torch.ones_like(position))

    def moved(self, point: Iterate, position: Tensor) -> Iterate:
        if self.budget < 2:
            raise Stopped
        offset, self.budget = point.spread * point.sd * self._signs[0], self.budget - 2
        (a, a_gradient), (b, b_gradient) = map(
            self._evaluate, (position + offset, position - offset)
        )
        return Iterate(position, (a + b) / 2, (a_gradient + b_gradient) / 2, point.sd, point.spread)

    def heights(self, positions: Tensor) -> Tensor:
        self.budget -= len(positions)
        return positions.new_tensor([self._evaluate(x)[0] for x in positions])

    def with_gradient(self, point: Iterate) -> Iterate:
        return point

    def widened(self, point: Iterate, sd: Tensor) -> Iterate:
        """Return the point with these scales, and as much spread as walls and steep tails allow."""
        centre = point.centre if point.spread else point.potential
        if centre is None:
            centre = float(self.heights(point.position[None]))
        # Where the potential is concave, its centre is higher than the mean of the two points.
        height = max(point.potential, centre)
        highest = height + 10 + 2 * len(sd) + 1e-3 * abs(height)
        for halvings in range(0, MAX_HALVINGS, 2):
            wide = self.moved(point._replace(sd=sd, spread=0.5**halvings), point.position)
            if wide.potential <= highest:
                return self.with_gradient(wide._replace(centre=centre))
        raise Stopped

    def scales(self, point: Iterate) -> Tensor:
        """Return new scales, two steps nearer to those that give the Hessian rows of length one."""
        sd = point.sd
        for _ in range(2):
            others = [self.moved(point, point.position + 0.01 * sd * x) for x in self._signs[1:]]
            changes = torch.stack([other.gradient for other in others]) - point.gradient
            sd = _rescaled(sd, 100 * sd * changes.square().mean(0).sqrt())
        return sd


class FiniteDifferences(Objective):
    """For a potential that has only values."""

    def with_gradient(self, point: Iterate) -> Iterate:
        steps = 1e-3 * point.sd + 1e-12 * point.position.abs()
        return point._replace(gradient=(self._rises(point, steps) / steps).nan_to_num(0, 0, 0))

    def scales(self, point: Iterate) -> Tensor:
        reach = max(0.3, math.sqrt(1e-12 * abs(point.potential)))  # Less would drown in rounding.
        rises = self._rises(point, steps := reach * point.sd)
        return _rescaled(point.sd, 2 * (rises - steps * point.gradient).abs() / reach**2)

    def _rises(self, point: Iterate, steps: Tensor) -> Tensor:
        if self.budget < 2 * len(steps):
            raise Stopped
        others = (self.moved(point, point.position + step) for step in steps.diag())
        return steps.new_tensor([other.potential for other in others]) - point.potential


def _rescaled(sd: Tensor, curvature: Tensor) -> Tensor:
    """Return the scales that suit a curvature, which is given in units of `sd`."""
    return sd * curvature.nan_to_num(math.inf).rsqrt().clamp(*RESCALING)


def climb(objective: Objective, point: Iterate) -> Mode | None:
    """Return the heaviest Gaussian on the way from a point, or None if the budget allows none."""
    best, steps, idle = point.mode, float(FIRST_STEPS), 0
    with suppress(Stopped):
        point = objective.widened(point, FIRST_SD * point.sd)
        while True:
            point = objective.widened(point, objective.scales(point))
            idle = 0 if point.mode.log_mass > best.log_mass + 1 else idle + 1
            best = max(best, point.mode, key=lambda mode: mode.log_mass)
            if idle == PATIENCE:
                break
            reached, steps = _lbfgs(objective, point, round(steps)), steps * STEPS_GROWTH
            if idle and point.potential - reached.potential < LEAST_GAIN:
                break
            point = reached
    return best if best.log_mass > -math.inf else None


def _lbfgs(objective: Objective, point: Iterate, steps: int) -> Iterate:
    """Take up to so many steps of L-BFGS, in units of `point.sd`, and return where they end."""
    pairs: list[tuple[Tensor, Tensor, float]] = []
    for _ in range(steps):
        direction = _newton_step(pairs, whitened := point.sd * point.gradient)
        slope = float(direction @ whitened)
        length, reached = _line_search(objective, point, point.sd * direction, slope)
        if not length:
            break
        old, point = point, objective.with_gradient(reached)
        move, change = length * direction, point.sd * (point.gradient - old.gradient)
        if 0 < (product := float(move @ change)) < math.inf:
            pairs = [*pairs[1 - MEMORY :], (move, change, product)]
        if old.potential - point.potential < LEAST_GAIN / 10:
            break
    return point


def _newton_step(pairs: list[tuple[Tensor, Tensor, float]], gradient: Tensor) -> Tensor:
    step, shares = -gradient, []
    for move, change, product in reversed(pairs):
        shares.append(float(move @ step) / product)
        step = step.add(change, alpha=-shares[-1])
    for (move, change, product), share in zip(pairs, reversed(shares), strict=True):
        step = step.add(move, alpha=share - float(change @ step) / product)
    return step


def _line_search(
    objective: Objective, point: Iterate, direction: Tensor, slope: float
) -> tuple[float, Iterate]:
    """Return a length that lowers the potential, or zero, and the point that it reaches.

    The length grows while the slope hardly flattens.
    """

    def at(length: float) -> Iterate:
        return objective.moved(point, point.position.add(direction, alpha=length))

    def share(length: float, there: Iterate) -> float:
        """Return the share of the promised fall. The minimum of a parabola has a half."""
        return (there.potential - point.potential) / (length * slope)

    if not -math.inf < slope < -LEAST_GAIN / 100:
        return 0.0, point
    length, there = 1.0, at(1.0)
    while share(length, there) < 0.1:
        if (length := length / 4) < 1e-8:
            return 0.0, point
        there = at(length)
    while 1 <= length < MAX_LENGTH and share(length, there) > 0.6:
        if (further := at(3 * length)).potential >= there.potential:
            break
        length, there = 3 * length, further
    return length, there
