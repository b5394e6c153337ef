"""The order in which to eliminate the variables of a sparse symmetric matrix, and its fill."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

DENSE_SHARE = 0.85  # Once each variable meets this share of the others, the rest counts as dense.
BLOCK = 8  # The dense part is eliminated in blocks of so many columns, as in `sparse.h`.
BLOCK_SPEED = 12  # A block makes so many multiplications in the time of one sparse one.


@dataclass(frozen=True, eq=False)
class Elimination:
    """The pattern of a factor, whose rows and columns are numbered in the order of elimination.

    Column j belongs to variable `order[j]`, and its entries below the diagonal are those from
    `starts[j]` on. The columns of one level do not depend on each other, and those after the last
    level are dense.
    """

    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray  # of each entry
    levels: list[int]  # the first column of each level, and then that of the dense part

    @cached_property
    def columns(self) -> np.ndarray:
        """The column of each entry."""
        return np.repeat(np.arange(len(self.order)), np.diff(self.starts))

    @cached_property
    def work(self) -> int:
        """The work of a factorisation and a substitution with their gradients, as a `Program`
        counts it. The prices of columns, entries and pairs of entries were fitted to timings."""
        heads, tails = self._tails - self.starts[:-1], self.starts[1:] - self._tails
        one_by_one = BLOCK_SPEED * heads * (heads + 5) // 2
        in_vectors = (40 + tails) * (20 + 3 * heads) * (tails > 0) + tails**2 // 2
        return int((80 + one_by_one + in_vectors).sum())

    @property
    def solving_work(self) -> int:
        """The part of that work which the substitution and its gradient take."""
        heads = int((self._tails - self.starts[:-1]).sum())
        return 40 * len(self.order) + 4 * len(self.rows) + BLOCK_SPEED * heads

    def entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return where the entries between these pairs of columns are."""
        wanted = np.minimum(first, second) * len(self.order) + np.maximum(first, second)
        return np.searchsorted(self.columns * len(self.order) + self.rows, wanted)

    def pairs(self, own: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pair each of these entries with the later ones before its column's end. Return both
        entries of each pair, and the entry that their product changes."""
        later = (ends[self.columns[own]] - own - 1).clip(min=0)
        first = np.repeat(own, later)
        second = first + 1 + np.arange(len(first)) - np.repeat(later.cumsum() - later, later)
        return first, second, self.entries(self.rows[first], self.rows[second])

    @cached_property
    def targets(self) -> np.ndarray:
        """The entries that the heads of the columns change, one pair at a time."""
        return self.pairs(np.arange(self.starts[self.levels[-1]]), self._tails)[2]

    @cached_property
    def scratch(self) -> int:
        """The doubles that the C routines need for the dense part and two blocks."""
        return (self._pitch + 2 * BLOCK) * self._pitch

    @cached_property
    def packed(self) -> Tensor:
        """The `Plan` of `sparse.h`."""
        head = [len(self.order), self.levels[-1], self._pitch, len(self._long_columns)]
        parts = self.starts, self.rows, self._tails, self._long_columns, self.targets
        return torch.from_numpy(np.concatenate([head, *parts]).astype(np.int32))

    @cached_property
    def _pitch(self) -> int:
        return BLOCK * -((self.levels[-1] - len(self.order)) // BLOCK)

    @cached_property
    def _tails(self) -> np.ndarray:
        """For each column, the entry from which on it is handled in vectors.

        That is all of a dense column. A sparse one has a tail if it fills the dense part.
        """
        size, sparse = len(self.order), self.levels[-1]
        counts = np.bincount(self.columns, self.rows >= sparse, size).astype(int)
        has_tail = (np.arange(size) >= sparse) | _is_long(counts, size - sparse)
        return self.starts[1:] - counts * has_tail

    @cached_property
    def _long_columns(self) -> np.ndarray:
        return np.flatnonzero((self._tails < self.starts[1:])[: self.levels[-1]])


def _is_long(count: Any, width: int) -> Any:
    """Return whether so many entries of a column in the dense part are quicker in a block."""
    return BLOCK_SPEED * count**2 > width**2 + BLOCK**3


def plan_elimination(
    size: int, first: np.ndarray, second: np.ndarray, max_work: float
) -> Elimination | None:
    """Order a matrix with entries between these pairs of variables, by multiple minimum degree.

    Return None if a factorisation would take more than `max_work`.
    """
    neighbours: dict[int, set[int]] = {variable: set() for variable in range(size)}
    for a, b in zip(first.tolist(), second.tolist(), strict=True):
        neighbours[a].add(b)
        neighbours[b].add(a)
    columns: dict[int, set[int]] = {}
    levels, work = [0], 0
    while neighbours:
        least = min(map(len, neighbours.values()))
        if least >= DENSE_SHARE * (len(neighbours) - 1) or len(neighbours) ** 3 < work:
            break
        ready = [v for v, others in neighbours.items() if len(others) <= 1.5 * least + 1]
        touched: set[int] = set()
        for variable in sorted(ready, key=lambda v: len(neighbours[v])):
            if variable not in touched:
                columns[variable] = others = neighbours.pop(variable)
                for other in others:
                    neighbours[other] |= others
                    neighbours[other] -= {other, variable}
                touched |= others
                if (work := work + len(others) ** 2 // 2) > max_work:
                    return None
        levels.append(len(columns))
    if work + len(neighbours) ** 3 // 6 > max_work:
        return None
    order = np.array([*columns, *neighbours], np.int64)
    rank = np.argsort(order).tolist()
    sparse, below = len(columns), []
    for others in columns.values():
        rows = sorted(rank[other] for other in others)
        head = rows[: bisect_left(rows, sparse)]
        is_long = _is_long(len(rows) - len(head), size - sparse)
        below.append([*head, *range(sparse, size)] if is_long else rows)  # It is filled with zeros.
    below += [[*range(j + 1, size)] for j in range(sparse, size)]
    starts = np.cumsum([0, *map(len, below)])
    plan = Elimination(order, starts, np.fromiter(chain(*below), np.int64), levels)
    return plan if plan.work <= max_work else None
