"""Where a search may start: positions that follow the prior, found without a solve."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..posterior.black_box import WrongBlackBox
from ..posterior.density import white
from ..posterior.initialization import near_prior
from ..posterior.potential import Potential
from ..posterior.supports import Placement, Unconstrained

logger = logging.getLogger(__name__)

SMALL_RADII = (1e-4, 1e-8)  # They would be alike in all chains, so they are a last resort.


def guesses(
    potential: Potential, like: Tensor, values: Tensor, radii: Iterable[float | None]
) -> Iterator[Tensor]:
    """Yield a position at each radius from the prior's median, unless the model fails there.

    A radius of None stands for a draw from the prior. White noise is always drawn, except at the
    smallest radii, since a field near its mean is not typical.
    """
    density = potential.density
    given, coordinates = density.layout.unpack(values), potential.layout.unpack(like)
    names = [name for name in density.names if density.moved(name) in potential.charts]
    for radius in radii:
        whites = set() if radius in SMALL_RADII else set(map(white, density.whitened))
        charts: dict[str, Any] = {
            name: _Guess(chart, None if name in whites else radius)  # type: ignore[arg-type]
            for name, chart in potential.charts.items()
        }
        found = None
        with failing_quietly(), torch.no_grad():
            density.run(given, coordinates, charts, names)
            found = potential.layout.pack({name: chart.chosen for name, chart in charts.items()})
        if found is not None and found.isfinite().all():
            yield found


class _Guess:
    """A chart that chooses its own coordinates, from the prior that the site has in this run."""

    def __init__(self, chart: Unconstrained, radius: float | None) -> None:
        self._chart, self._radius, self.locate = chart, radius, chart.locate

    def place(self, fn: Any, coordinates: Tensor) -> Placement:
        self.chosen = near_prior(fn, self._chart, coordinates, self._radius)
        return self._chart.place(fn, self.chosen)


@contextmanager
def failing_quietly() -> Iterator[None]:
    """Guesses go where the chain itself never would, so no error of the model there is fatal."""
    try:
        yield
    except WrongBlackBox:
        raise
    except Exception as error:
        logger.debug("The search rules out a point, where it met %r.", error)
