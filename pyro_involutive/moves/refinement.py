"""A step that adapts within the orbit (WALNUTS, arXiv:2506.18746).

A leaf of length h is made of 2ᵏ steps of h / 2ᵏ, for the least k at which all are accurate. The way
back must choose the same k, or the leaf fails. So wherever it succeeds, the leaf is a reversible
map that preserves volume, as one leapfrog step is.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import select, when, while_loop
from ..posterior.state import Failure
from .leapfrog import PhasePoint
from .momenta import Kinetic

TOLERANCE = 2.0  # of the energy error in one step
MAX_LEVEL = 8
WALL_LEVEL = 2  # Where the model still fails at this level, smaller steps are no help.


class Leaf(NamedTuple):
    point: PhasePoint
    steps: Tensor  # all that were taken, in either direction
    jump: Tensor  # the energy error, if it comes from a jump in the density and not from the step


class _Search(NamedTuple):
    found: PhasePoint  # the end of the forward level that was chosen, or tried last
    level: Tensor  # the one to try next; it rises on the way there, and falls on the way back
    is_back: Tensor
    is_over: Tensor
    steps: Tensor


def refined_step(
    integrate: Callable[..., PhasePoint],
    kinetic: Kinetic,
    start: PhasePoint,
    length: Tensor,
    enabled: Tensor | None,
) -> Leaf:
    """`integrate(point, step=...)` takes one step. Without `enabled`, that is the leaf."""

    def is_accurate(a: PhasePoint, b: PhasePoint, step: Tensor) -> Tensor:
        """It is symmetric in the two ends. An error that the forces do not explain comes from a
        jump in the density, which the leaf's weight deals with."""
        is_smooth = _squared_kick(a, b, step) <= TOLERANCE
        return (b.state.failure == 0) & ((_error(kinetic, a, b).abs() <= TOLERANCE) | is_smooth)

    def try_level(search: _Search) -> _Search:
        level, is_back, count = search.level, search.is_back, 2**search.level
        step = torch.where(is_back, -length, length) / count

        def advance(
            carried: tuple[PhasePoint, Tensor, Tensor],
        ) -> tuple[PhasePoint, Tensor, Tensor]:
            point = integrate(carried[0], step=step)
            return point, carried[1] + 1, is_accurate(carried[0], point, step)

        origin = select(is_back, search.found, start), 0 * level, level >= 0
        end, taken, passes = while_loop(lambda c: (c[1] < count) & c[2], advance, origin)
        is_chosen = passes | ((end.state.failure != 0) & (level >= WALL_LEVEL))
        is_lost = ~is_chosen & (level == MAX_LEVEL)
        failure = torch.where(is_lost, Failure.DIVERGENCE, end.state.failure)
        failure = torch.where(is_back, is_chosen * Failure.NOT_REVERSIBLE, failure)
        found = select(is_back, search.found, end)
        return _Search(
            found._replace(state=found.state._replace(failure=failure)),
            torch.where(is_back | passes, level - 1, level + 1),
            is_back | passes,
            torch.where(is_back, is_chosen | (level == 0), (is_chosen & ~passes) | is_lost),
            search.steps + taken,
        )

    def refine() -> Leaf:
        first = _Search(coarse, one, one == 0, one == 0, one)
        search = while_loop(lambda search: ~search.is_over, try_level, first)
        return Leaf(search.found, search.steps, 0 * one)

    coarse, one = integrate(start, step=length), torch.ones_like(length)
    leaf = Leaf(coarse, one, _jump(kinetic, start, coarse, length))
    if enabled is None:
        return leaf
    return when((enabled != 0) & ~is_accurate(start, coarse, length), refine, leaf)


def _error(kinetic: Kinetic, a: PhasePoint, b: PhasePoint) -> Tensor:
    """The change of the energy from `a` to `b`."""
    change = b.state.potential - a.state.potential
    return change + kinetic.energy(b.momentum) - kinetic.energy(a.momentum)


def _squared_kick(a: PhasePoint, b: PhasePoint, step: Tensor) -> Tensor:
    """The squared length of the momentum that the change of the force gives in one step."""
    return step**2 * (b.force - a.force).square().sum()


def _jump(kinetic: Kinetic, a: PhasePoint, b: PhasePoint, step: Tensor) -> Tensor:
    """Return the energy error of a step if its forces cannot explain it, and otherwise zero.

    Where the force is monotone along a leapfrog step, the error is at most about the kick times
    the speed. The mean of the squared speeds at the two ends is the sum of the kinetic energies.
    """
    error = _error(kinetic, a, b)
    squared_speed = kinetic.energy(a.momentum) + kinetic.energy(b.momentum)
    is_jump = error.square() > _squared_kick(a, b, step) * squared_speed
    return torch.where(is_jump & (b.state.failure == 0), error, 0)
