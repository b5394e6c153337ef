"""Draws for Pyro's driver, which asks for one at a time."""

from array import array
from collections import deque
from typing import Any

import numpy as np
import torch

from ..posterior.layout import Values
from ..steps.runner import Draws
from ..warning_classes import ResultsWarning
from .run import ChainRun
from .tails import Tails
from .thinned_draws import ThinnedDraws

RECENT = 1000  # draws whose log density is kept, for comparing chains
AHEAD_ONE_IN = 16  # This bounds the share of draws that are wasted when the run ends.


class DrawBuffer:
    """While the driver hands each draw back unchanged, later ones are made in advance."""

    _draws: Draws  # the last batch, in float64

    def __init__(self, run: ChainRun, tails: Tails) -> None:
        self.tails, self.recent_lp = tails, deque[float](maxlen=RECENT)
        self.run, self._dtype = run, run.density.draw_dtype
        self._series = {"tree depth": array("d"), "energy": array("d")}
        self._streak, self.kept = 0, ThinnedDraws()
        self._ahead: list[Values] = []  # the same draws, as the driver gets them
        self._served = self._counted = 0
        self._shown: dict[str, str] = {}
        self.initial = self._hand_out(run.values(self._dtype))

    def after(self, params: Values) -> Values:
        """Return the draw that follows `params`."""
        if not self._is_current(params):
            self._count()
            self._streak, self._served, self._counted, self._ahead = 0, 0, 0, []
            self.run.move_to({name: x.as_subclass(torch.Tensor) for name, x in params.items()})
        self._streak += 1
        if self._served == len(self._ahead):
            self._refill()
        self._served += 1
        if len(self._ahead) == 1 or self._served - self._counted == self.run.warmup_left:
            self._count()
        return self._hand_out(self._ahead[self._served - 1])

    def forget(self) -> None:
        """Treat whatever comes next as a changed draw."""
        self._current = [("", torch.zeros(()), -1)]

    def finish(self) -> list[Warning]:
        """Run the last checks of the chain, and give their warnings."""
        self._count()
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
        most = self._streak if self.run.warmup_left else self._streak // AHEAD_ONE_IN
        self._draws = values, batch = self.run.advance(
            most if self._streak >= 2 * AHEAD_ONE_IN else 1
        )
        columns = [column.to(self._dtype, copy=True).unbind() for column in values.values()]
        rows = zip(*columns, strict=True) if columns else [()]
        self._ahead = [dict(zip(values, row, strict=True)) for row in rows]
        self._served = self._counted = 0
        self._shown = self.run.logging() if batch.size > 1 else {}

    def _count(self) -> None:
        """Add the draws that have been handed out to the counts. The others may yet be dropped."""
        if self._counted == self._served:
            return
        (rows, batch), start, self._counted = self._draws, self._counted, self._served
        if self._served - start < batch.size:
            rows = {name: x[start : self._served] for name, x in rows.items()}
            batch = batch.part(start, self._served)
        if not self.run.warmup_left:  # Note what the warnings at the end need.
            info = batch.info
            self.kept.add(rows, self.run.counts.draws)
            self.tails.add({n: rows[n].cpu().numpy() for n in self.run.names}, info.failure)
            if self.run.potential_is_joint:
                self.recent_lp.extend((-info.potential).tolist())
            is_tree = info.tree_depth >= 0
            self._series["tree depth"].frombytes(info.tree_depth[is_tree].tobytes())
            self._series["energy"].frombytes(info.energy[is_tree].tobytes())
        self.run.count(batch)

    def _hand_out(self, values: Values) -> Values:
        self._current = [(name, value, value._version) for name, value in values.items()]
        return values

    def _is_current(self, params: Values) -> bool:
        """Return whether `params` are the very tensors that were handed out last, and unchanged."""
        for name, value, version in self._current:
            if params.get(name) is not value or value._version != version:
                return False
        return len(params) == len(self._current)
