"""All the exact evaluations of a training, none of which is made twice."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from .approximation import Example
from .evaluation import joined, stacked

BATCH = 32  # They are evaluated together, so that many solves can run at once.

Result = TypeVar("Result")
Work = Generator[None, None, Result]  # It yields wherever the run may be saved.


class NotKnown(Exception):
    """A replay has asked for a solve that was never made."""


class Solves:
    """`cost` is the number of solves that an example takes, and `budget` bounds their total."""

    def __init__(
        self,
        evaluate: Callable[[Tensor], Example],
        cost: int = 1,
        budget: float = math.inf,
        spent: int = 0,
    ) -> None:
        self._evaluate, self._cost, self._budget, self.spent = evaluate, cost, budget, spent
        self._known: dict[bytes, Example] = {}
        self._asked: dict[bytes, None] = {}
        self._is_replaying = False

    @property
    def left(self) -> float:
        """How many more examples the budget pays for."""
        return (self._budget - self.spent) / self._cost

    def inherit(self, examples: Example) -> None:
        self._asked.update(dict.fromkeys(self._remember(examples)))

    @contextmanager
    def replaying(self, examples: Example | None) -> Iterator[None]:
        """Answer from these alone. Each is paid for when it is asked for."""
        self._is_replaying = True
        if examples:
            self._remember(examples)
        yield
        self._is_replaying = False

    def asked(self) -> Example | None:
        return stacked([self._known[key] for key in self._asked]) if self._asked else None

    def known(self) -> Example | None:
        return stacked(list(self._known.values())) if self._known else None

    def at(self, positions: Tensor) -> Work[Example]:
        batches = []
        for batch in positions.split(BATCH):
            keys = [key_of(position) for position in batch]
            if new := {
                key: x for key, x in zip(keys, batch, strict=True) if key not in self._known
            }:
                if self._is_replaying:
                    raise NotKnown
                self._remember(self._evaluate(torch.stack(list(new.values()))))
            self.spent += self._cost * len(set(keys) - self._asked.keys())
            self._asked.update(dict.fromkeys(keys))
            batches.append(stacked([self._known[key] for key in keys]))
            yield
        return joined(*batches)

    def at_once(self, positions: Tensor) -> Example:
        for _ in self.at(positions):
            pass
        return stacked([self._known[key_of(position)] for position in positions])

    def _remember(self, examples: Example) -> list[bytes]:
        rows = {key_of(row[0]): Example(*row) for row in zip(*examples, strict=True)}
        self._known.update(rows)
        return list(rows)


def key_of(position: Tensor) -> bytes:
    return position.cpu().numpy().tobytes()
