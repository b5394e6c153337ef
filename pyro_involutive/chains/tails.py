"""A test for a tail of the posterior that the sampler cannot enter.

Where a neck is too narrow for a step even after it has been refined, trajectories end early as
`not_reversible`. Some do so anywhere. If most do at the extreme draws of a site, the chain turns
back there, and whatever lies beyond is missing from the draws.
"""

import math
from array import array
from collections.abc import Iterator, Mapping

import numpy as np

from ..posterior.layout import quoted
from ..posterior.state import Failure

MAX_VALUES = 64  # of one site that are judged
WINDOWS = np.array([16, 32, 64, 128])  # numbers of extreme draws among which failures are counted
USUAL_RATE = 0.4  # Up to this share fails beside a steep wall, or in a neck that is sampled well.
MIN_SCORE = 3.0  # standard errors above that rate
BATCH = 1024  # draws that are gathered before all but the extreme ones are dropped


def spaced_columns(rows: np.ndarray) -> np.ndarray:
    """At most `MAX_VALUES` evenly spaced values of a site, with a row for each draw."""
    flat = rows.reshape(len(rows), -1)
    return flat[:, :: math.ceil(flat.shape[1] / MAX_VALUES) or 1]


class Tails:
    """The lowest and highest draws of each value so far, and whether their trajectories failed."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._new: dict[str, array[float]] = {}
        self._new_failures = array("d")

    def add(self, rows: Mapping[str, np.ndarray], failures: np.ndarray) -> None:
        """Take each site's draws, and the `Failure` of each draw."""
        for name, values in rows.items():
            columns = spaced_columns(values).astype(np.float64, copy=False)
            self._new.setdefault(name, array("d")).frombytes(columns.tobytes())
        self._new_failures.frombytes(failures.astype(np.float64).tobytes())
        if len(self._new_failures) >= BATCH:
            self._sort_in()

    def warnings(self) -> Iterator[str]:
        self._sort_in()
        ends = {
            end: [name for name, (_, failed) in self._kept.items() if _fails_often(failed[::step])]
            for end, step in (("lowest", 1), ("highest", -1))
        }
        if found := [f"the {end} draws of site {quoted(x)}" for end, x in ends.items() if x]:
            yield (
                f"Trajectories often end early (not_reversible) at {' and '.join(found)}, so the "
                "tail beyond them is probably missing. If that is the scale of other sites, write "
                "those as the scale times standard effects, or give it a prior with less mass "
                "near zero."
            )

    def _sort_in(self) -> None:
        has_failed = np.array(self._new_failures) == Failure.NOT_REVERSIBLE
        for name, numbers in self._new.items():
            values = np.array(numbers).reshape(len(has_failed), len(numbers) // len(has_failed))
            # A chain that bounces off a steep wall repeats its draw, and misses nothing behind it.
            is_new = np.r_[True, (values[1:] != values[:-1]).any(1)]
            values = values[is_new]
            failed = np.broadcast_to(has_failed[is_new, None], values.shape)
            if name in self._kept:
                old_values, old_failed = self._kept[name]
                values, failed = np.vstack([old_values, values]), np.vstack([old_failed, failed])
            order = values.argsort(0)
            if len(order) > 2 * WINDOWS[-1]:
                order = np.vstack([order[: WINDOWS[-1]], order[-WINDOWS[-1] :]])
            self._kept[name] = (
                np.take_along_axis(values, order, 0),
                np.take_along_axis(failed, order, 0),
            )
        self._new, self._new_failures = {}, array("d")


def _fails_often(failed: np.ndarray) -> bool:
    """Whether, in some column, the first rows have failed significantly more than is usual."""
    sizes = WINDOWS[len(failed) >= 2 * WINDOWS, None]
    rates = failed.cumsum(0)[sizes[:, 0] - 1] / sizes
    errors = np.sqrt(USUAL_RATE * (1 - USUAL_RATE) / sizes)
    return bool((rates > USUAL_RATE + MIN_SCORE * errors).any())
