"""A chain that takes one of its blocks at random."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..target.layout import Values
from ..tuning.tuner import Report
from .blocks import Blocks
from .chain import Markov


class Choice(Blocks):
    """A block starts when it is first chosen, since before that its weight may be zero."""

    def __init__(
        self,
        starters: Sequence[Callable[[Values, int], Markov]],
        chances: Callable[[Values], Tensor],
        start: Values,
        warmup_steps: int,
    ) -> None:
        super().__init__([None] * len(starters), start)
        self._starters, self._chances, self._warmup_left = starters, chances, warmup_steps

    def step(self) -> Report:
        chances = self._chances(self._values)
        index = int(torch.multinomial(chances, 1))
        if self.blocks[index] is None:
            expected_turns = round(self._warmup_left * max(float(chances[index]), 1 / len(chances)))
            self.blocks[index], self._stale[index] = (
                self._starters[index](self._values, expected_turns),
                False,
            )
        self._warmup_left = max(self._warmup_left - 1, 0)
        return {**self.step_block(index), "block": index}

    def end_warmup(self) -> None:
        self._warmup_left = 0
        super().end_warmup()
