"""A chain that takes one of its blocks at random.

Block j is run on the posterior times its chance κⱼ(q). For a single proposal that puts the paper's
κⱼ(q') / κⱼ(q) into the ratio, and it stays exact when the block is itself composite.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..posterior.density import Density
from ..posterior.layout import Values
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.tuner import Info
from .chain import Chain, ChainSettings
from .gibbs import GibbsChain


def chances(weights: Any, q: Values) -> Tensor:
    weights = weights(q) if callable(weights) else weights
    if not isinstance(weights, Tensor):
        weights = torch.stack([torch.as_tensor(x, dtype=torch.float64) for x in weights])
    return weights.double() / weights.double().sum()


def checked_chances(weights: Any, q: Values, count: int) -> Tensor:
    found = chances(weights, q)
    if found.shape != (count,) or not (found >= 0).all():
        raise ValueError(
            f"weights must be {count} non-negative numbers that are not all zero, one per kernel. "
            f"Normalised, they are {found.tolist()}."
        )
    return found


class MixtureChain(GibbsChain):
    """A block starts when it is first chosen, since before that its weight may be zero."""

    _saved = GibbsChain._saved | saved_as(_warmup_left="warmup_left")

    def __init__(
        self,
        parts: Sequence[Callable[[Density, Values, ChainSettings], Chain]],
        weights: Any,
        density: Density,
        start: Values,
        settings: ChainSettings,
    ) -> None:
        super().__init__([None] * len(parts), start, settings)
        self._parts, self._weights, self._density = parts, weights, density
        self._warmup_left = settings.warmup_steps
        self.chances = lambda flat: chances(weights, density.values(flat)).to(flat)
        self._starts: list[tuple[int, Values, int]] = []

    def _step_in_python(self) -> Info:
        q = {name: self._density.typed(name, x) for name, x in self.values().items()}
        chances = checked_chances(self._weights, q, len(self.blocks))
        index = int(torch.multinomial(chances, 1))
        if self.blocks[index] is None:
            expected_turns = round(self._warmup_left * max(float(chances[index]), 1 / len(chances)))
            self._start(index, self.values(), expected_turns)
        self._warmup_left = max(self._warmup_left - 1, 0)
        return {**self.step_block(index), "block": index}

    def all_started(self) -> list[Chain]:
        for index, block in enumerate(self.blocks):
            if block is None:
                self._start(index, self.values(), self._warmup_left)
        return self.parts()

    def end_warmup(self) -> None:
        self._warmup_left = 0
        super().end_warmup()

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"starts": plain(self._starts)}

    def restore(self, saved: Snapshot) -> None:
        for start in saved["starts"][len(self._starts) :]:
            self._start(*tensors(start, self._here.flat))
        super().restore(saved)

    def _start(self, index: int, values: Values, warmup_steps: int) -> None:
        weights, density = self._weights, self._density
        if callable(weights):
            terms = (*density.extra_terms, lambda q: chances(weights, q)[index].log())
            density = replace(density, extra_terms=terms)
        settings = self._settings._replace(warmup_steps=warmup_steps)
        self.blocks[index] = self._parts[index](density, values, settings)
        self._stale[index] = False
        self._starts.append((index, values, warmup_steps))
