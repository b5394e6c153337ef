"""The warm-up of the function-space samplers, which may learn a Gaussian near the posterior."""

import logging
import math

import torch
from torch import Tensor

from ..moves.function_space import FittedGaussian, Tuning
from ..moves.mass import Dense
from ..native import tree_map
from ..posterior.state import State
from ..snapshots import saved_as
from . import mass
from .trajectory import TuningSettings
from .windowed import WindowedTuner

logger = logging.getLogger(__name__)

MAX_RANK = 64
WIDENING = 0.7  # Over the root of the rank, it costs about the same acceptance at any rank.
INFORMED = 0.02  # a direction along which DΦ varies less than this is left to the prior


def prior_reference(like: Tensor, rank: int = 0) -> FittedGaussian:
    return FittedGaussian(
        like.new_zeros(rank, len(like)), like.new_ones(rank), like.new_zeros(rank)
    )


def informed_directions(gradients: Tensor, rank: int, threshold: float = INFORMED) -> Tensor:
    """The orthonormal rows along which DΦ varies most. They converge as the mesh is refined."""
    _, spread, directions = torch.linalg.svd(gradients - gradients.mean(0), full_matrices=False)
    return directions[: min(rank, int((spread**2 > threshold * len(gradients)).sum()))]


class ReferenceTuner(WindowedTuner):
    """Fits the reference to the draws along `directions`, which are orthonormal rows. If that is a
    number instead, the gradients choose up to so many, and zero keeps the prior."""

    _saved = WindowedTuner._saved | saved_as(_directions="directions")

    def __init__(
        self, settings: TuningSettings, directions: Tensor | int, warmup_steps: int, state: State
    ) -> None:
        self._directions = directions if isinstance(directions, Tensor) else None
        rank = len(directions) if isinstance(directions, Tensor) else directions
        self.rank = min(rank, len(state.position))
        super().__init__(settings, warmup_steps, state, 600 if rank else 0)
        self.tuning = Tuning(self.trajectory.current, prior_reference(state.position, self.rank))

    def reset(self, sd: Tensor | None) -> None:
        super().reset(sd)
        tree_map(Tensor.copy_, self.tuning.reference, prior_reference(self._previous, self.rank))

    def summary(self) -> dict[str, float]:
        learned = {"rank": int((self.tuning.reference.sd != 1).sum())} if self.rank else {}
        return self.trajectory.summary() | learned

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
            slopes = draws + gradients @ basis.mT if self._directions is None else None
            after = mass.estimate(before, draws, slopes)
            assert isinstance(after, Dense)
            axes, sd, _ = torch.linalg.svd(after.factor)
            factor = mass.step_factor(before, after)
        except torch.linalg.LinAlgError as error:
            logger.debug("The draws are degenerate, so the reference stays as it is: %r.", error)
            return
        if not 0 < factor < math.inf:
            return
        if slopes is None:  # Draws alone may give too narrow a reference, whose tails trap a chain.
            sd = torch.minimum(sd * (1 + WIDENING / len(sd) ** 0.5), sd.clamp(min=1))
        new = prior_reference(old.directions[0], self.rank)
        learned = FittedGaussian(axes.mT @ basis, sd.clamp(max=2), draws.mean(0) @ axes)
        tree_map(lambda padded, part: padded[: len(part)].copy_(part), new, learned)
        tree_map(Tensor.copy_, old, new)
        self.trajectory.rescale_step(factor, limit=0.5)
        if not self.settings.single_step:
            self._turning_time.update(draws, jumps @ basis.mT, after.whiten(draws))
            self.trajectory.turning_time = self._turning_time.value
