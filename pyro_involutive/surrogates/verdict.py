"""What a finished chain can say of the surrogate that steered it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..posterior.layout import Layout
from ..snapshots import Snapshot, saved_as
from ..tuning.adapter import Adapter, Turn
from .cover import POOL, UNDERRATED, Pool
from .surrogate import TrainingReport
from .walkers import Walkers

FEWEST_PROBES, MOST_PROBES = 16, 128
DRAWS_PER_PROBE = 10
VISITS = 3  # A region that is proposed fewer times than this in a run is all but unvisited.
WALKERS = 8


class Verdict(Adapter):
    """Compares the acceptance with what training expected, and probes for missing mass.

    It only measures. The warnings are given for all the chains together, from the diagnostics.
    `exact` gives the exact potential at each of some positions, and `starts` are typical ones.
    """

    watches = True
    _saved = saved_as(_draws="draws", _tested="tested", _accepted="accepted")
    _saved |= saved_as(_probes="probes", _missing="missing")

    def __init__(
        self,
        walkers: Walkers,
        exact: Callable[[Tensor], Tensor],
        starts: Tensor,
        report: TrainingReport,
    ) -> None:
        self._walkers, self._exact, self._report = walkers, exact, report
        self._starts, self._layout = starts[:WALKERS], walkers.leaf.potential.layout
        self._learned = {k: x for k, x in walkers.chain.diagnostics().items() if k == "reparam"}
        self._draws, self._tested, self._accepted, self._probes = 0, 0, 0.0, 0
        self._missing = [0.0] * len(self._layout.shapes)  # for each site

    def restore(self, saved: Snapshot) -> None:
        if saved:  # A checkpoint of format 5 has no counts, so they begin with the next draw.
            super().restore(saved)

    def watch(self, turns: Turn, is_warm: bool) -> None:
        if is_warm:
            is_test = (turns.info.exact_values > 0) & (turns.info.surrogate_calls > 0)
            self._draws += len(is_test)
            self._tested += int(is_test.sum())
            self._accepted += float(turns.info.accepted[is_test].sum())

    def finish(self) -> None:
        """Probe the surrogate, unless that has been done after half as many draws or more."""
        count = min(self._draws // DRAWS_PER_PROBE, MOST_PROBES)
        if count < max(FEWEST_PROBES, 2 * self._probes):
            return
        with torch.random.fork_rng(devices=[]):
            found = Pool(self._walkers, self._starts, min(POOL, self._draws)).probes(count)
        masses = found.missing_mass(self._exact(found.positions), UNDERRATED, VISITS / self._draws)
        self._missing = _by_site(self._layout, found.coordinates, masses)
        self._probes += len(masses)

    def summary(self) -> dict[str, Any]:
        missing = zip(self._layout.shapes, self._missing, strict=True)
        verdict = {
            "expected acceptance": self._report.expected_acceptance,
            "missed in training": self._report.missing_mass,
            "tested proposals": self._tested,
            "accepted proposals": int(self._accepted),
            "probes": self._probes,
            "missing mass": {name: mass for name, mass in missing if mass},
        }
        return self._learned | {"verdict": verdict}


def _by_site(layout: Layout, coordinates: Tensor, masses: Tensor) -> list[float]:
    totals = masses.new_zeros(layout.size).index_add(0, coordinates, masses)
    return [float(part.sum()) for part in layout.unpack(totals).values()]
