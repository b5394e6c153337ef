"""The base of the steps that change a model's structure, and the runner of their chains."""

from typing import Any

import numpy as np
import torch

from ..moves.accept import Noise, Sizes
from ..moves.info import no_turn
from ..posterior.layout import Layout, Packed, Values
from ..snapshots import plain, tensors
from ..tuning.adapter import Adapter, Turn
from .batches import Batch
from .noise import NoiseRows
from .runner import Runner
from .settings import ChainSettings
from .step import Reached, Step


class Dispatcher(Step, Adapter):
    """A step on values whose layout may change, which it hands to a program for each layout.

    Unlike other steps it is not pure: it keeps a cache, draws its own random numbers, and runs only
    in Python. Its infos are plain floats. It is its own adapter, so that its cache gets saved.
    """

    sizes, params, idle = Sizes(0, 0), ((),), (Turn(no_turn(0.0), Reached(None)),)

    def __init__(self, start: Values) -> None:
        self.adapter, self.state = self, Reached(Packed.of(start))

    def is_due(self) -> bool:
        return False


class DispatchRunner(Runner):
    """Runs a kernel that is made of dispatchers, one draw at a time."""

    def __init__(self, step: Step, layout: Layout, settings: ChainSettings) -> None:
        super().__init__(step, layout, settings)
        self._state, like = step.state, step.state.values.flat
        self._rows = NoiseRows(step.sizes, 1, like)
        self._noise = Noise(*(x[0] for x in self._rows.noise))

    @property
    def packed(self) -> Packed:
        return self._state.values

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return self.packed.values(dtype)

    def move_to(self, values: Values, compiles: bool = True) -> None:
        self._state = self.step.enter(Packed.of(values), self._state)

    def _batch(self, most: int) -> Batch:
        if any(self.step.sizes):
            self._rows.fill(1, self.step.sizes)
        self._state, turns = self.step(self._state, self.step.params, self._noise)
        table = np.array([turn.info for turn in turns], float)
        return Batch(table[..., None], (None,) * len(turns))

    def _saved_state(self) -> Any:
        return _mapped(self._state, self._state, lambda packed, _: packed.values())

    def _restore_state(self, saved: Any) -> None:
        like = self.packed.flat
        self._state = _mapped(self._state, saved, lambda _, own: Packed.of(tensors(own, like)))


def _mapped(like: Any, tree: Any, fn: Any) -> Any:
    """Copy a `tree` with the structure of a state, with `fn` of each part where that has values."""
    if isinstance(like, Packed):
        return fn(like, tree)
    if not isinstance(like, tuple):
        return plain(tree)
    parts = [_mapped(*pair, fn) for pair in zip(like, tree, strict=True)]
    return type(like)(*parts) if hasattr(like, "_fields") else tuple(parts)
