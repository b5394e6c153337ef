"""The modes that optimisers reach from many starts, and the test for two being the same.

A caller brings the optimiser that its problem allows. That is a climb by gradients for a chain's
start, a descent by least squares for a surrogate, and a run of the user's own kernel for a ladder.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..moves.gaussian import Gaussian

DIP = 1.0  # of the log density between two points, beyond which they are in different modes
NEAR = 8 * (DIP + math.log(2))  # Two unit Gaussians dip by that much at this squared distance.
PATIENCE = 2  # An optimiser ends after so many rounds in which its mode has gained no mass.

Heights = Callable[[Tensor], Tensor]  # minus the log density at each of some positions


class Mode(NamedTuple):
    """A Gaussian that approximates the posterior around one of its peaks."""

    gaussian: Gaussian[Any]
    height: float  # minus the log density there

    @property
    def log_mass(self) -> float:
        """The logarithm of its share of the posterior, up to a constant."""
        return float(self.gaussian.root.log_det) - self.height


def tolerance(dimension: int) -> float:
    """Return the least difference of two estimates of a log mass that is more than their noise."""
    return 10 + 2 * math.sqrt(dimension)


class Search:
    """Collects the distinct `modes`, in the order in which they are first reached."""

    def __init__(self, known: Iterable[Mode] = ()) -> None:
        self.modes = list(known)
        self._visits = [1] * len(self.modes)

    def add(self, mode: Mode, heights: Heights) -> int:
        """Note where one start has ended, and return the index of that mode."""
        if (index := self._find(mode, heights)) is None:
            self.modes, self._visits = [*self.modes, mode], [*self._visits, 1]
            return len(self.modes) - 1
        self._visits[index] += 1
        self.modes[index] = min(self.modes[index], mode, key=lambda x: x.height)
        return index

    def _find(self, mode: Mode, heights: Heights) -> int | None:
        """Return the index of the nearest known mode that no dip parts from this one, if any."""
        here = mode.gaussian.mean
        shares = here.new_tensor([[0.25], [0.5], [0.75]])
        distances = [
            float(x.gaussian.root.whiten((here - x.gaussian.mean)[None]).square().sum())
            for x in self.modes
        ]
        for index in sorted(range(len(distances)), key=distances.__getitem__):
            known = self.modes[index]
            if distances[index] < NEAR:
                return index
            between = heights(torch.lerp(here, known.gaussian.mean, shares))
            if between.max() <= max(mode.height, known.height) + DIP:
                return index
        return None

    @property
    def confirmations(self) -> int:
        """How many further starts have reached the heaviest mode since it was found."""
        pairs = zip((mode.log_mass for mode in self.modes), self._visits, strict=True)
        return max(pairs, default=(0.0, 1))[1] - 1
