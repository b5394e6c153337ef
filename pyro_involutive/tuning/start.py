"""A start for a chain: several guesses from the prior, a climb from the best, and a step aside."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..posterior.black_box import WrongBlackBox
from ..posterior.density import white
from ..posterior.initialization import near_prior
from ..posterior.potential import Potential
from ..posterior.state import State
from ..posterior.supports import Placement, Unconstrained
from .climbing import FiniteDifferences, Objective, Point, climb

logger = logging.getLogger(__name__)

# How far each guess lies from the prior's median. None stands for a draw from the prior.
RADII = (2.0, 0.5, 0.1, None, None)
SMALL_RADII = (1e-4, 1e-8)  # They would be alike in all chains, so they are a last resort.
MAX_GUESSES = 40  # where the others fail
MAX_CLIMBS = 4
MIN_STEPS = 6  # A budget that pays for fewer gradients is not spent on climbing.


class Start(NamedTuple):
    state: State
    sd: Tensor | None  # of each coordinate given the others, roughly


class _Guess:
    """A chart that chooses its own coordinates, from the prior that the site has in this run."""

    def __init__(self, chart: Unconstrained, radius: float | None) -> None:
        self._chart, self._radius, self.locate = chart, radius, chart.locate

    def place(self, fn: Any, coordinates: Tensor) -> Placement:
        self.chosen = near_prior(fn, self._chart, coordinates, self._radius)
        return self._chart.place(fn, self.chosen)


def find_start(
    potential: Potential,
    evaluate: Callable[[Tensor, Tensor], State],
    values: Tensor,
    budget: int,
    guesses: bool = True,
) -> Start | None:
    """A better point than `values`, if any, within `budget` evaluations. Without `guesses` it
    climbs from `values` alone. Of two places with comparable mass it takes the first, so that
    chains can end in different modes and R-hat can see that."""

    def tried(position: Tensor) -> tuple[float, Tensor]:
        with failing_quietly():
            if position.isfinite().all() and not (state := evaluate(position, values)).failure:
                return float(state.potential), state.gradient
        return math.inf, torch.full_like(position, math.nan)

    def add(position: Tensor, is_wanted: Callable[[float], bool] = math.isfinite) -> None:
        point = Point(position, *tried(position), torch.ones_like(position))
        if is_wanted(point.potential):
            points.append(point)

    def is_far_better(height: float) -> bool:
        return 100 + height + 10 * abs(height) < min(
            (x.potential for x in points), default=math.inf
        )

    points: list[Point] = []
    add(position := potential.position_of(values))
    for attempt in range(MAX_GUESSES if guesses else 0):
        if attempt < len(RADII) or len(points) < 2:
            with failing_quietly():
                add(guess(potential, position, values, RADII[attempt % len(RADII)]))
    if guesses:  # The median of a vague prior, such as Gamma(1, 0.001), may be absurd.
        add(torch.rand_like(position) - 0.5, is_far_better)
    for radius in SMALL_RADII if guesses else ():
        with failing_quietly():
            add(guess(potential, position, values, radius), is_far_better)
    if not points:
        return None
    points.sort(key=lambda point: point.potential)
    kind, top = Objective if potential.has_gradient else FiniteDifferences, points[0]
    needed = MIN_STEPS * (2 if potential.has_gradient else 2 * len(position) + 2)
    logger.info(
        "The search for a start has %d usable point(s), and the best has a log density of %.6g. "
        "It %s, since that needs at least %d evaluations and warm-up allows %d.",
        len(points),
        -top.potential,
        "climbs from there" if budget >= needed else "does not climb",
        needed,
        budget,
    )
    if budget >= needed:
        top = _highest(kind(tried, position, budget), points[:MAX_CLIMBS])
    if not top.spread:
        return Start(evaluate(top.position, values), None)
    # A mode is no typical point, and chains must not share it.
    sd, highest = top.spread * top.sd, top.potential + 10 + 2 * len(position)
    step = sd * torch.randn_like(sd)
    for share in (1, 0.3, 0.1, 0):
        if tried(position := top.position + share * step)[0] <= highest:
            return Start(evaluate(position, values), sd)
    return Start(evaluate(points[0].position, values), None)


def guess(potential: Potential, like: Tensor, values: Tensor, radius: float | None) -> Tensor:
    """White noise is drawn from its prior, since a field near its mean is not typical."""
    density = potential.density
    whites = set() if radius in SMALL_RADII else set(map(white, density.whitened))
    charts: dict[str, Any] = {
        name: _Guess(chart, None if name in whites else radius)  # type: ignore[arg-type]
        for name, chart in potential.charts.items()
    }
    names = [name for name in density.names if density.moved(name) in charts]
    with torch.no_grad():
        density.run(density.layout.unpack(values), potential.layout.unpack(like), charts, names)
    return potential.layout.pack({name: chart.chosen for name, chart in charts.items()})


def _highest(objective: Objective, points: list[Point]) -> Point:
    """It stops when two climbs agree. One that the budget cuts short may still do better."""
    tolerance, tops = 10 + 2 * math.sqrt(len(points[0].position)), []
    for point in points:
        tops.append(climb(objective, point))
        least = min(top.score for top in tops)
        good = [top for top in tops if top.score < least + tolerance] or tops
        if len(good) > 1:
            break
    return good[0]


@contextmanager
def failing_quietly() -> Iterator[None]:
    """Guesses go where the chain itself never would, so no error of the model there is fatal."""
    try:
        yield
    except WrongBlackBox:
        raise
    except Exception as error:
        logger.debug("The search for a start rules out a point, where it met %r.", error)
