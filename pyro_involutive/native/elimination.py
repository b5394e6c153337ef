"""The order in which to eliminate the variables of a sparse symmetric matrix, and its fill."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from torch import Tensor

DENSE_SHARE = 0.5  # Once each variable meets this share of the others, the rest counts as dense.


@dataclass(frozen=True, eq=False)
class Elimination:
    """Column j of the factor belongs to variable `order[j]`, and its entries below the diagonal are
    those from `starts[j]` on. The columns of one level do not depend on each other, and those after
    the last level are dense."""

    order: np.ndarray
    starts: np.ndarray
    rows: np.ndarray  # the variable of each entry
    levels: list[int]  # the first column of each level, and then that of the dense part

    @cached_property
    def columns(self) -> np.ndarray:
        """The variable whose column holds each entry."""
        return np.repeat(self.order, np.diff(self.starts))

    @cached_property
    def work(self) -> int:
        """The multiplications of a factorisation. Those of the dense part are vectorised."""
        counts = np.diff(self.starts)
        pairs = counts * (counts - 1) // 2
        return int(pairs[: self.levels[-1]].sum() + pairs[self.levels[-1] :].sum() // 3)

    def entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entries between these pairs of variables are."""
        rank, size = np.argsort(self.order), len(self.order)
        a, b = rank[first], rank[second]
        keys = rank[self.columns] * size + rank[self.rows]
        return np.searchsorted(keys, np.minimum(a, b) * size + np.maximum(a, b))

    def pairs(self, low: int, high: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each two entries in one of these columns, and the entry that their product changes."""
        own = np.arange(self.starts[low], self.starts[high])
        ends = np.repeat(self.starts[low + 1 : high + 1], np.diff(self.starts[low : high + 1]))
        later = ends - own - 1
        first = np.repeat(own, later)
        second = first + 1 + np.arange(len(first)) - np.repeat(later.cumsum() - later, later)
        return first, second, self.entries(self.rows[first], self.rows[second])

    @cached_property
    def sparse_pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.pairs(0, self.levels[-1])

    @cached_property
    def in_vectors(self) -> np.ndarray:
        """Which columns lie within the dense part, and fill much of it."""
        counts, rank, sparse = np.diff(self.starts), np.argsort(self.order), self.levels[-1]
        tops = np.append(rank[self.rows], 0)[self.starts[:-1]]
        is_filling = (counts > 4) & (tops >= sparse) & (4 * counts >= len(rank) - sparse)
        return is_filling | (np.arange(len(rank)) >= sparse)

    @cached_property
    def pitch(self) -> int:
        """Room in whole vectors for a row of the dense part."""
        return 8 * ((len(self.order) - self.levels[-1]) // 8 + 1)

    @cached_property
    def targets(self) -> np.ndarray:
        """What the pairs of the other columns change."""
        first, _, target = self.sparse_pairs
        return target[~np.repeat(self.in_vectors, np.diff(self.starts))[first]]

    @cached_property
    def packed(self) -> Tensor:
        """The `Plan` of `sparse.h`."""
        size, sparse = len(self.order), self.levels[-1]
        head, places = [size, sparse, self.pitch], np.argsort(self.order)[self.rows] - sparse
        parts = self.order, self.starts, self.rows, places, self.in_vectors, self.targets
        return torch.from_numpy(np.concatenate([head, *parts]).astype(np.int32))


def plan_elimination(
    size: int, first: np.ndarray, second: np.ndarray, max_work: float
) -> Elimination | None:
    """By multiple minimum degree, for a matrix with entries between these pairs of variables.
    None if a factorisation would take more than `max_work` multiplications."""
    neighbours: dict[int, set[int]] = {variable: set() for variable in range(size)}
    for a, b in zip(first.tolist(), second.tolist(), strict=True):
        neighbours[a].add(b)
        neighbours[b].add(a)
    columns: dict[int, set[int]] = {}
    levels, work = [0], 0
    while neighbours:
        least = min(map(len, neighbours.values()))
        if least >= DENSE_SHARE * (len(neighbours) - 1) or len(neighbours) ** 3 // 18 < work / 4:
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
    if work + len(neighbours) ** 3 // 18 > max_work:
        return None
    dense = list(neighbours)
    order = np.array([*columns, *dense], np.int64)
    rank = np.argsort(order).tolist()
    below = [sorted(others, key=rank.__getitem__) for others in columns.values()]
    below += [dense[j + 1 :] for j in range(len(dense))]
    starts = np.cumsum([0, *map(len, below)])
    return Elimination(order, starts, np.fromiter(chain(*below), np.int64), levels)
