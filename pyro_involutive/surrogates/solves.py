"""All the exact evaluations of a training, none of which is made twice."""

import math
from collections.abc import Callable, Generator
from typing import TypeVar

import torch
from torch import Tensor

from ..native import tree_map
from .approximation import Example
from .evaluation import joined

BATCH = 32  # They are evaluated together, so that many solves can run at once.

Result = TypeVar("Result")
Work = Generator[None, None, Result]  # It yields wherever the run may be saved.


class Solves:
    """`cost` is the number of solves that an example takes, and `budget` bounds their total."""

    def __init__(
        self, evaluate: Callable[[Tensor], Example], cost: int = 1, budget: float = math.inf
    ) -> None:
        self._evaluate, self._cost, self._budget = evaluate, cost, budget
        self._known: dict[bytes, Example] = {}
        self._asked: dict[bytes, None] = {}
        self.spent = 0

    @property
    def left(self) -> float:
        """How many more examples the budget pays for."""
        return (self._budget - self.spent) / self._cost

    def remember(self, examples: Example, is_paid: bool) -> None:
        """Those that are paid for count as asked. The others wait for a replay to ask for them."""
        for row in zip(*examples, strict=True):
            self._known[key := _key(row[0])] = Example(*row)
            if is_paid:
                self._asked[key] = None

    def asked(self) -> Example | None:
        return _stacked([self._known[key] for key in self._asked])

    def known(self) -> Example | None:
        return _stacked(list(self._known.values()))

    def at(self, positions: Tensor) -> Work[Example]:
        batches = []
        for batch in positions.split(BATCH):
            keys = [_key(position) for position in batch]
            if new := {
                key: x for key, x in zip(keys, batch, strict=True) if key not in self._known
            }:
                rows = zip(*self._evaluate(torch.stack(list(new.values()))), strict=True)
                self._known.update(zip(new, map(Example._make, rows), strict=True))
            self.spent += self._cost * len(set(keys) - self._asked.keys())
            self._asked.update(dict.fromkeys(keys))
            batches.append(_stacked([self._known[key] for key in keys]))
            yield
        return joined(*filter(None, batches))


def _key(position: Tensor) -> bytes:
    return position.cpu().numpy().tobytes()


def _stacked(rows: list[Example]) -> Example | None:
    return tree_map(lambda *column: torch.stack(column), *rows) if rows else None
