"""A chain that takes one of its blocks at random."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..snapshots import Snapshot, plain, tensors
from ..target.layout import Values
from ..tuning.tuner import Report
from .blocks import Blocks
from .chain import Markov


class Choice(Blocks):
    """A block starts when it is first chosen, since before that its weight may be zero."""

    _saved = (*Blocks._saved, "_warmup_left")

    def __init__(
        self,
        starters: Sequence[Callable[[Values, int], Markov]],
        chances: Callable[[Values], Tensor],
        start: Values,
        warmup_steps: int,
    ) -> None:
        super().__init__([None] * len(starters), start)
        self._starters, self._chances, self._warmup_left = starters, chances, warmup_steps
        self._starts: list[tuple[int, Values, int]] = []

    def step(self) -> Report:
        chances = self._chances(self._values)
        index = int(torch.multinomial(chances, 1))
        if self.blocks[index] is None:
            expected_turns = round(self._warmup_left * max(float(chances[index]), 1 / len(chances)))
            self._start(index, self._values, expected_turns)
        self._warmup_left = max(self._warmup_left - 1, 0)
        return {**self.step_block(index), "block": index}

    def end_warmup(self) -> None:
        self._warmup_left = 0
        super().end_warmup()

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"starts": plain(self._starts)}

    def restore(self, saved: Snapshot) -> None:
        for start in saved["starts"][len(self._starts) :]:
            self._start(*tensors(start, next(iter(self._values.values()))))
        super().restore(saved)

    def _start(self, index: int, values: Values, warmup_steps: int) -> None:
        self.blocks[index], self._stale[index] = self._starters[index](values, warmup_steps), False
        self._starts.append((index, values, warmup_steps))
