"""A jump between modes: the affine map from the Gaussian of one to that of another."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..native import when
from ..posterior.state import State
from .accept import Evaluate, Proposal


class Modes(NamedTuple):
    """A row for each. The covariance of one is its root times the transpose of that."""

    means: Tensor
    roots: Tensor
    inverse_roots: Tensor
    log_volumes: Tensor

    @staticmethod
    def of(means: Tensor, roots: Tensor) -> "Modes":
        return Modes(means, roots, torch.linalg.inv(roots), torch.linalg.slogdet(roots)[1])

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
