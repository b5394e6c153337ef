"""Many draws of a step in one call of compiled code."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..moves.info import Info
from ..native import Checked, copy_tree, leaves, row_of, tree_map
from ..tuning.adapter import Turn
from .noise import NoiseRows
from .step import Step

MAX_DRAWS = 512
MAX_NUMBERS = 2**19  # of the noise and the traces in one batch
MAX_WORK = 2**26  # multiplications: some tens of milliseconds, in which Ctrl-C goes unheard


class Batch(NamedTuple):
    """The turns of some consecutive draws. The runner's next batch overwrites them."""

    table: np.ndarray  # of the infos, by step, field and draw
    traces: tuple[Any, ...]  # of each step, with a row for each draw that there is room for
    first: int = 0  # the row of the first draw

    @property
    def size(self) -> int:
        return self.table.shape[2]

    @property
    def info(self) -> Info[np.ndarray]:
        """The info of the outermost step."""
        return Info._make(self.table[0])

    def part(self, start: int, end: int) -> "Batch":
        return Batch(self.table[:, :, start:end], self.traces, self.first + start)

    def turns(self, index: int) -> Turn | None:
        """Return the rows of the draws in which one step ran, or None if there are none."""
        table, trace = self.table[index], self.traces[index]
        rows: Any = slice(self.first, self.first + self.size)
        if not table[0].all():
            (own,) = table[0].nonzero()
            table, rows = table[:, own], (own + self.first).tolist()
        return Turn(Info._make(table), tree_map(itemgetter(rows), trace)) if rows else None


class Batches:
    """Advances a step's state in place, with the params as they are at each call.

    Eager code makes one draw at a time. So does compiled code that calls back into Python, since it
    may be slow or draw random numbers of its own.
    """

    def __init__(self, step: Step, checked: Checked, most: int) -> None:
        self._step, self._checked, self.program = step, checked, checked.program
        like, traces = step.state.values, tuple(turn.trace for turn in step.idle)
        numbers = 1 + sum(step.sizes) + sum(x.numel() for x in leaves(traces))
        is_pure = self.program is not None and not self.program.callbacks
        self._room = room = max(1, min(most, MAX_NUMBERS // numbers)) if is_pure else 1
        self._rows = NoiseRows(step.sizes, room, like)
        self._table = like.new_zeros(len(traces), len(Info._fields), room)
        self._traces = tree_map(lambda x: x.new_zeros(room, *x.shape), traces)
        self._turns = tuple(map(Turn, map(Info._make, self._table), self._traces))
        self._run: Callable[[int], None] = self._run_eagerly
        if self.program is not None:
            arguments = step.state, step.params, self._rows.noise
            self._run = self.program.bind_many(arguments, (step.state, self._turns))
        self._evaluations = 1024.0  # in one draw, as far as the last batch shows

    def advance(self, most: int) -> Batch:
        """Make between one and `most` draws. Work is counted and not timed, so that the number of
        draws that a driver discards, and with it the random state, is the same in every run."""
        if (count := min(most, self._room)) > 1:
            assert self.program is not None
            count = min(count, 1 + int(MAX_WORK / (1 + self.program.work * self._evaluations)))
        count = self._step.draw_noise(self._rows, count)
        self._step.supervise(partial(self._run, count))
        self._checked.recent = self._step.probe
        batch = Batch(self._table.cpu().numpy()[:, :, :count], self._traces)
        if self._room > 1:
            info = batch.info
            self._evaluations = max(info.steps.sum(), info.exact_values.sum()) / count
        return batch

    def _run_eagerly(self, count: int) -> None:
        step, first = self._step, self._table.new_zeros(())
        results = copy_tree(self._checked(step.state, step.params, row_of(self._rows.noise, first)))
        tree_map(Tensor.copy_, (step.state, row_of(self._turns, first)), results)
