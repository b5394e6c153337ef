"""A start for a chain: several guesses from the prior, climbs from the best, and a step aside."""

import logging
import math
from collections.abc import Callable, Iterable
from itertools import cycle, islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..posterior.potential import Potential
from ..posterior.state import State
from .climbing import FiniteDifferences, Iterate, Objective, climb
from .guesses import SMALL_RADII, failing_quietly, guesses
from .modes import Mode, Search, tolerance

logger = logging.getLogger(__name__)

RADII = (2.0, 0.5, 0.1, None, None)  # as for `guesses`
MAX_GUESSES = 40  # where the others fail
MAX_CLIMBS = 12
MIN_STEPS = 6  # A budget that pays for fewer gradients is not spent on climbing.


class Start(NamedTuple):
    state: State
    sd: Tensor | None  # of each coordinate given the others, roughly


def find_start(
    potential: Potential,
    evaluate: Callable[[Tensor, Tensor], State],
    values: Tensor,
    budget: int,
    may_guess: bool = True,
) -> Start | None:
    """Return a better point than `values` within `budget` evaluations, or None if none is finite.

    Unless it `may_guess`, it climbs from `values` alone.
    """

    def tried(position: Tensor) -> tuple[float, Tensor]:
        with failing_quietly():
            if position.isfinite().all() and not (state := evaluate(position, values)).failure:
                return float(state.potential), state.gradient
        return math.inf, torch.full_like(position, math.nan)

    def add(
        positions: Iterable[Tensor], is_wanted: Callable[[float], bool] = math.isfinite
    ) -> None:
        found = (Iterate(x, *tried(x), torch.ones_like(x)) for x in positions)
        points.extend(point for point in found if is_wanted(point.potential))

    def is_far_better(height: float) -> bool:
        return 100 + height + 10 * abs(height) < min(
            (x.potential for x in points), default=math.inf
        )

    points: list[Iterate] = []
    add([position := potential.position_of(values)])
    if may_guess:
        for attempt, radius in enumerate(islice(cycle(RADII), MAX_GUESSES)):
            if attempt < len(RADII) or len(points) < 2:
                add(guesses(potential, position, values, [radius]))
        # The median of a vague prior, such as Gamma(1, 0.001), may be absurd.
        add([torch.rand_like(position) - 0.5], is_far_better)
        add(guesses(potential, position, values, SMALL_RADII), is_far_better)
    if not points:
        return None
    points.sort(key=lambda point: point.potential)
    needed = MIN_STEPS * (2 if potential.has_gradient else 2 * len(position) + 2)
    logger.info(
        "The search for a start has %d usable point(s), and the best has a log density of %.6g. "
        "It %s, since that needs at least %d evaluations and warm-up allows %d.",
        len(points),
        -points[0].potential,
        "climbs from there" if budget >= needed else "does not climb",
        needed,
        budget,
    )
    objective = (Objective if potential.has_gradient else FiniteDifferences)(
        tried, position, budget
    )
    if budget >= needed and (mode := _good_mode(objective, points)):
        # A mode is no typical point, and chains must not share it.
        (mean, root), highest = mode.gaussian, mode.height + 10 + 2 * len(position)
        step, sd = root.push(torch.randn_like(mean)), root.push(torch.ones_like(mean))
        for share in (1, 0.3, 0.1, 0):
            points.append(point := objective.at(mean + share * step))
            if point.potential <= highest:
                return Start(evaluate(point.position, values), sd)
    return Start(evaluate(min(points, key=lambda point: point.potential).position, values), None)


def _good_mode(objective: Objective, points: list[Iterate]) -> Mode | None:
    """Search by basin hopping, from the first of the points that can be climbed from.

    Each further climb begins at a random point around the heaviest mode so far, until two have
    led back to it. Of the modes with comparable mass the first is returned, so that chains can end
    in different ones and R-hat can see that.
    """
    search, reached, untried = Search(), list[Mode](), iter(points)
    for _ in range(MAX_CLIMBS):
        if search.confirmations >= 2 or objective.budget < 2:
            break
        point = _hop(objective, reached) if reached else next(untried, None)
        if point and math.isfinite(point.potential) and (mode := climb(objective, point)):
            reached.append(mode)
            search.add(mode, objective.heights)
    least = max((x.log_mass for x in reached), default=0.0) - tolerance(len(points[0].position)) / 2
    return next((mode for mode in reached if mode.log_mass > least), None)


def _hop(objective: Objective, modes: list[Mode]) -> Iterate:
    """Return a point within 2 of the heaviest mode, as a default start is within 2 of zero."""
    centre = max(modes, key=lambda mode: mode.log_mass).gaussian.mean
    return objective.at(centre + 4 * torch.rand_like(centre) - 2)
