"""Modes, each with the Gaussian that fits it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..moves.mode_jump import Modes
from .approximation import Example
from .evaluation import rows_of


class Mode(NamedTuple):
    position: Tensor
    height: float  # minus the log density
    root: Tensor  # of the covariance

    @property
    def log_mass(self) -> float:
        return float(torch.linalg.svdvals(self.root).log().sum()) - self.height

    def holds(self, position: Tensor) -> bool:
        """Whether a position is not far outside the typical set."""
        white = torch.linalg.pinv(self.root) @ (position - self.position)
        return bool(white @ white < len(white) + 6 * len(white) ** 0.5 + 6)


def distinct(modes: Sequence[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: mode.height):
        if not any(other.holds(mode.position) for other in kept):
            kept.append(mode)
    return kept


def for_jumps(modes: Sequence[Mode]) -> Modes | None:
    if len(modes) < 2:
        return None
    return Modes.of(torch.stack([x.position for x in modes]), torch.stack([x.root for x in modes]))


def laplace_draws(modes: Sequence[Mode], count: int, has_reference: bool) -> Tensor:
    """They take the modes in turn."""
    draws = []
    for centre, _, root in modes:
        own = centre + centre.new_empty(count, root.size(1)).normal_() @ root.mT
        if has_reference:  # Outside the search's axes the posterior is the prior.
            others, axes = torch.randn_like(own) - centre, torch.linalg.qr(root)[0]
            own += others - others @ axes @ axes.mT
        draws.append(own)
    return torch.stack(draws, 1).flatten(0, 1)[:count]


def likelier_half(examples: Example, modes: Modes | None) -> Example:
    """Of the examples near each mode, from one mode after another."""
    if modes is None:
        return rows_of(examples, examples.potential <= examples.potential.median())
    owners = torch.stack([modes.nearest(x)[0] for x in examples.position]).argmax(1)
    ranks, count = torch.zeros_like(owners), len(modes.means)
    for index in range(count):
        ranks[owners == index] = examples.potential[owners == index].argsort().argsort()
    return rows_of(examples, (ranks * count + owners).argsort()[: len(owners) // 2])
