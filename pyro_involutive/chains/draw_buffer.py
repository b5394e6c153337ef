"""Draws for Pyro's driver, which asks for one at a time."""

import math
from array import array
from collections import deque
from typing import Any

import numpy as np
import torch

from ..posterior.layout import Values
from ..warning_classes import ResultsWarning
from .chain import Infos
from .run import ChainRun
from .tails import Tails
from .thinned_draws import ThinnedDraws

SERIES = ("tree depth", "energy")
RECENT = 1000  # draws whose log density is kept, for comparing chains
AHEAD_ONE_IN = 16  # This bounds the share of draws that are wasted when the run ends.


class DrawBuffer:
    """While the driver hands each draw back unchanged, later ones are made in advance."""

    _ahead: list[Values]
    _values: Values  # of the draws ahead, in float64
    _infos: Infos
    _shown: dict[str, str]
    _served: int
    _counted: int

    def __init__(self, run: ChainRun, tails: Tails) -> None:
        self.tails, self.recent_lp = tails, deque[float](maxlen=RECENT)
        self.run, self._dtype = run, run.density.draw_dtype
        self._series = {name: array("d") for name in SERIES}
        self._streak, self.kept = 0, ThinnedDraws()
        self._discard()
        self.initial = self._hand_out(run.chain.values(self._dtype))

    def after(self, params: Values) -> Values:
        if not self._is_current(params):
            self._count()
            self._discard()
            self._streak = 0
            self.run.move_to({name: x.as_subclass(torch.Tensor) for name, x in params.items()})
        self._streak += 1
        if self._served == len(self._ahead):
            self._refill()
        if self._ahead:
            self._served += 1
            if self._served - self._counted == self.run.warmup_left:
                self._count()
            return self._hand_out(self._ahead[self._served - 1])
        is_kept, info = not self.run.warmup_left, self.run.step()
        for name in SERIES if is_kept and info.get(SERIES[0], math.nan) >= 0 else ():
            self._series[name].append(info[name])
        if is_kept:
            rows = {name: x[None] for name, x in self.run.chain.values().items()}
            infos = {
                name: np.array([info[name]]) for name in info.keys() & {"failure", "potential"}
            }
            self._keep(rows, infos, self.run.counts.draws - 1)
        return self._hand_out(self.run.chain.values(self._dtype))

    def forget(self) -> None:
        """Treat whatever comes next as a changed draw."""
        self._current = [("", torch.zeros(()), -1)]

    def finish(self) -> list[Warning]:
        """The last checks, and their warnings."""
        self.run.inspect_draws(self.kept.extremes())
        self.run.finish()
        return list(map(ResultsWarning, self.kept.rounding_warnings(self._dtype)))

    def logging(self) -> dict[str, str]:
        return self._shown or self.run.logging()

    def diagnostics(self) -> dict[str, Any]:
        self._count()
        series = {name: np.array(values) for name, values in self._series.items() if values}
        return series | self.run.diagnostics()

    def _refill(self) -> None:
        self._count()
        self._discard()
        most = self._streak if self.run.warmup_left else self._streak // AHEAD_ONE_IN
        if self._streak >= 2 * AHEAD_ONE_IN and (draws := self.run.step_many(most)):
            columns = (
                column.to(self._dtype, copy=True).unbind() for column in draws.values.values()
            )
            rows = zip(*columns, strict=True)
            self._ahead = [dict(zip(draws.values, row, strict=True)) for row in rows]
            (self._values, self._infos), self._shown = draws, self.run.logging()

    def _count(self) -> None:
        """Add the draws that have been handed out to the counts. The others may yet be dropped."""
        if self._counted < self._served:
            infos = {name: x[self._counted : self._served] for name, x in self._infos.items()}
            rows = {name: x[self._counted : self._served] for name, x in self._values.items()}
            if is_kept := not self.run.warmup_left:
                self._keep(rows, infos, self.run.counts.draws)
            self.run.count(infos)
            for name in SERIES if is_kept and SERIES[0] in infos else ():
                self._series[name].frombytes(infos[name][~np.isnan(infos[SERIES[0]])].tobytes())
            self._counted = self._served

    def _keep(self, rows: Values, infos: Infos, first: int) -> None:
        """Note what the warnings at the end need of some draws, from the one with index `first`."""
        self.kept.add(rows, first)
        self.tails.add({n: rows[n].cpu().numpy() for n in self.run.names}, infos["failure"])
        if self.run.potential_is_joint and "potential" in infos:
            self.recent_lp.extend((-infos["potential"]).tolist())

    def _discard(self) -> None:
        self._ahead, self._values, self._infos, self._shown = [], {}, {}, {}
        self._served = self._counted = 0

    def _hand_out(self, values: Values) -> Values:
        self._current = [(name, value, value._version) for name, value in values.items()]
        return values

    def _is_current(self, params: Values) -> bool:
        """Whether `params` are the very tensors that were handed out last, and unchanged."""
        for name, value, version in self._current:
            if params.get(name) is not value or value._version != version:
                return False
        return len(params) == len(self._current)
