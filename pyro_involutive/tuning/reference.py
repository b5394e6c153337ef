"""The warm-up of the function-space samplers, which may learn a Gaussian near the posterior."""

import math

import torch
from torch import Tensor

from ..moves.hilbert import Learned, Tuning
from ..moves.scales import Dense
from ..native import tree_map
from ..target.state import State
from . import mass
from .pace import Settings
from .windowed import WindowedTuner

MAX_RANK = 64
INFORMED = 0.02  # a direction along which DΦ varies less than this is left to the prior


def prior_reference(like: Tensor, rank: int = 0) -> Learned:
    return Learned(like.new_zeros(rank, len(like)), like.new_ones(rank), like.new_zeros(rank))


def informed_directions(gradients: Tensor, rank: int, threshold: float = INFORMED) -> Tensor:
    """The orthonormal rows along which DΦ varies most. They converge as the mesh is refined."""
    _, spread, directions = torch.linalg.svd(gradients - gradients.mean(0), full_matrices=False)
    return directions[: min(rank, int((spread**2 > threshold * len(gradients)).sum()))]


class ReferenceTuner(WindowedTuner):
    """With `rank` above zero it learns the reference: from gradients, or from draws alone along
    the given `directions`."""

    _saved = (*WindowedTuner._saved, "_directions")

    def __init__(
        self,
        settings: Settings,
        warmup_steps: int,
        rank: int,
        directions: Tensor | None,
        state: State,
    ) -> None:
        super().__init__(settings, warmup_steps, state, 600 if rank else 0)
        self.rank, self._directions = min(rank, len(state.position)), directions
        self.tuning = Tuning(self.pacer.pace, prior_reference(state.position, self.rank))

    def summary(self) -> dict[str, float]:
        learned = {"rank": int((self.tuning.reference.sd != 1).sum())} if self.rank else {}
        return self.pacer.summary() | learned

    def estimate(self, draws: Tensor, gradients: Tensor, jumps: Tensor) -> None:
        basis = self._directions
        if basis is None:
            basis = informed_directions(gradients, self.rank)
        if not len(basis):
            return
        old, draws = self.tuning.reference, draws @ basis.mT
        overlap = basis @ old.directions.mT
        identity = torch.ones_like(draws[0]).diag()
        before = Dense(identity + overlap * (old.sd - 1) @ overlap.mT)
        try:
            if self._directions is None:
                after = mass.from_gradients(before, draws, draws + gradients @ basis.mT)
            else:
                after = mass.from_draws(before, draws)
            assert isinstance(after, Dense)
            axes, sd, _ = torch.linalg.svd(after.factor)
            factor = mass.step_factor(before, after)
        except torch.linalg.LinAlgError:
            return  # The draws are degenerate. Keep the last estimate until the next window.
        if not 0 < factor < math.inf:
            return
        new = prior_reference(old.directions[0], self.rank)
        learned = Learned(axes.mT @ basis, sd.clamp(max=2), draws.mean(0) @ axes)
        tree_map(lambda padded, part: padded[: len(part)].copy_(part), new, learned)
        tree_map(Tensor.copy_, old, new)
        if self.settings.adapt_step_size:
            self.pacer.step.scale(min(factor, max(1.0, 0.5 / self.pacer.step.value)))
        if not self.settings.single_step:
            self._turning_time.update(draws, jumps @ basis.mT, after.whiten(draws))
            self.pacer.turning_time = self._turning_time.value
