"""What a network reads: the position, or the inputs of each call of a black box.

A simulator is simplest as a function of its own inputs. If it is called once for each of many
subjects, one small network then serves all the calls, and each evaluation of the model gives it as
many examples. But where a few parameters make many inputs, as for a field, the position is shorter.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..native import Checked, attempt
from ..posterior.probes import probes
from .approximation import Example
from .evaluation import finite
from .factory import MAX_INPUTS, unit_vectors
from .solves import key_of
from .task import Task

SIGN_TESTS = 64


class PositionInputs:
    """The network reads the position, so each example is one row of its training set."""

    reads_calls = False

    @property
    def positive(self) -> Tensor:
        """Which of the network's inputs can never be negative."""
        return torch.tensor(False)

    def at(self, positions: Tensor) -> Tensor:
        """Return the network's inputs at some positions, with the rows of each after another."""
        return positions

    def rows(self, examples: Example) -> Example:
        """Return the training set for some examples, with the network's inputs as `position`."""
        return examples


class CallInputs(PositionInputs):
    """The network reads the inputs of a black box, so each call is a row."""

    reads_calls = True

    def __init__(self, task: Task) -> None:
        self._task, self._calls = task, len(task.split.calls)
        self._size = sum(x.numel() for x in task.split.calls[0].inputs)
        self._known: dict[bytes, Tensor] = {}

    @property
    def positive(self) -> Tensor:
        """They are tried far from the start, since an input may be positive only near a mode."""
        start = self._task.split.position
        sizes = torch.logspace(0, 2, SIGN_TESTS).to(start)[:, None] * (1 + start.abs())
        return ~(self.at(start + sizes * probes(start, SIGN_TESTS)) < 0).any(0)

    def at(self, positions: Tensor) -> Tensor:
        """They are NaN where the model fails."""
        keys = list(map(key_of, positions))
        if new := [index for index, key in enumerate(keys) if key not in self._known]:
            values = self._task.split.values.expand(len(new), -1)
            found = self._compiled.on_rows(positions[new], values)
            self._known.update(zip((keys[index] for index in new), found, strict=True))
        return torch.cat([self._known[key] for key in keys])

    def rows(self, examples: Example) -> Example:
        """Slopes are left out, since they are derivatives by the position.

        A potential varies the more the more calls it has, and is scaled to vary as that of one.
        """
        inputs = self.at(examples.position)
        potential = examples.potential.repeat_interleave(self._calls) / math.sqrt(self._calls)
        outputs, cotangent = (x.reshape(len(inputs), -1) for x in examples[2:4])
        return finite(Example(inputs, potential, outputs, cotangent, 0 * inputs, 0 * potential))

    def are_fewer(self, draws: Tensor, directions: int) -> bool:
        """Return whether a call has so few inputs that they are better than those `directions`.

        With several calls there must be half as many at most. Otherwise the calls have most of
        their parameters in common, and differ in ways that one network would have to learn.
        """
        if self._size > MAX_INPUTS:
            return False
        return len(varying_columns(self.at(draws))) * min(self._calls, 2) <= directions

    @cached_property
    def _compiled(self) -> Checked:
        split = self._task.split
        unknown = split.position.new_full((self._calls, self._size), math.nan)

        def inputs(position: Tensor, values: Tensor) -> Tensor:
            return attempt(lambda: split.call_inputs(position, values), unknown)[1]

        return self._task.compiled(inputs, split.position, split.values)


def varying_columns(rows: Tensor) -> Tensor:
    """Return a unit vector for each column that is not constant among the finite rows."""
    rows = rows[rows.isfinite().all(1)]
    return unit_vectors((rows != rows[:1]).any(0))
