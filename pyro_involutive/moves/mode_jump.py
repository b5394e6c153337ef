"""A jump between modes: the affine map from the Gaussian of one to that of another."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import when
from ..posterior.state import State
from .accept import Evaluate, Proposal
from .gaussian import Gaussian
from .mass import Dense


class ModeJump(NamedTuple):
    """The move between some Gaussians, whose parts it holds stacked so that it can be compiled."""

    means: Tensor
    roots: Tensor
    inverse_roots: Tensor
    log_volumes: Tensor

    @staticmethod
    def between(modes: Sequence[Gaussian[Dense]]) -> "ModeJump":
        parts = ((mean, root.factor, root.factor.inverse(), root.log_det) for mean, root in modes)
        return ModeJump(*map(torch.stack, zip(*parts, strict=True)))

    def nearest(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Which mode a position belongs to, as a one-hot vector, and its whitened offset."""
        white = (self.inverse_roots * (position - self.means)[:, None]).sum(-1)
        index = (white.square().sum(1) / 2 + self.log_volumes).min(0)[1]
        is_own = (torch.arange(len(white), device=white.device) == index).to(white)
        return is_own, is_own @ white

    def jump(self, evaluate: Evaluate, state: State, uniform: Tensor) -> Proposal:
        """To any mode with equal chance, its own too. It must land where that mode is nearest, so
        that the way back is the inverse map."""
        source, white = self.nearest(state.position)
        places = torch.arange(len(source), device=source.device)
        target = (places == (uniform * len(source)).floor()).to(source)
        position = target @ (self.means + (self.roots * white).sum(-1))
        is_valid = (source @ target == 0) & (self.nearest(position)[0] @ target == 1)
        proposed = when(is_valid, lambda: evaluate(position, state.values), state)
        log_ratio = state.potential - proposed.potential + (target - source) @ self.log_volumes
        return Proposal(proposed, torch.where(is_valid, log_ratio, -torch.inf))
