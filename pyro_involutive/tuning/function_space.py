"""The warm-up of the function-space samplers, which may learn a Gaussian near the posterior."""

import logging
import math

import torch
from torch import Tensor

from ..moves.function_space import Reference, Tuning
from ..moves.gaussian import Gaussian
from ..moves.mass import Dense, LowRank
from ..native import tree_map
from ..posterior.layout import Layout
from ..posterior.state import State
from ..snapshots import saved_as
from . import mass
from .schedule import Schedule, Window
from .trajectory import TuningSettings
from .windowed import WindowedTuner

logger = logging.getLogger(__name__)

MAX_RANK = 64
WIDENING = 0.7  # Over the root of the rank, it costs about the same acceptance at any rank.
INFORMED = 0.02  # a direction along which DΦ varies less than this is left to the prior


def prior_reference(like: Tensor, rank: int = 0) -> Reference:
    """Return N(0, I), with room for so many directions."""
    root = LowRank(like.new_ones(()), like.new_zeros(rank, len(like)), like.new_ones(rank))
    return Gaussian(torch.zeros_like(like), root)


def informed_directions(gradients: Tensor, rank: int, threshold: float = INFORMED) -> Tensor:
    """Return the orthonormal rows along which DΦ varies most.

    They converge as the mesh is refined.
    """
    _, spread, directions = torch.linalg.svd(gradients - gradients.mean(0), full_matrices=False)
    return directions[: min(rank, int((spread**2 > threshold * len(gradients)).sum()))]


class ReferenceTuner(WindowedTuner):
    """Fits the reference to the draws along `directions`, which are orthonormal rows. If that is a
    number instead, the gradients choose up to so many, and zero keeps the prior."""

    _saved = WindowedTuner._saved | saved_as(_directions="directions")

    def __init__(
        self,
        settings: TuningSettings,
        directions: Tensor | int,
        schedule: Schedule,
        layout: Layout,
        state: State,
    ) -> None:
        self._directions = directions if isinstance(directions, Tensor) else None
        rank = len(directions) if isinstance(directions, Tensor) else directions
        self.rank = min(rank, len(state.position))
        super().__init__(settings, schedule, layout, state)
        self._window = Window(600, state.position) if rank else None
        self.params = Tuning(self.trajectory.current, prior_reference(state.position, self.rank))

    def restart(self, sd: Tensor | None) -> None:
        super().restart(sd)
        tree_map(Tensor.copy_, self.params.reference, prior_reference(self._previous, self.rank))

    def summary(self) -> dict[str, float]:
        learned = (
            {"rank": int((self.params.reference.root.stretch != 1).sum())} if self.rank else {}
        )
        return self.trajectory.summary() | learned

    def estimate(self, draws: Tensor, gradients: Tensor, jumps: Tensor) -> None:
        basis = self._directions
        if basis is None:
            basis = informed_directions(gradients, self.rank)
        if not len(basis):
            return
        old, draws = self.params.reference.root, draws @ basis.mT
        overlap = basis @ old.directions.mT
        identity = torch.ones_like(draws[0]).diag()
        before = Dense(identity + overlap * (old.stretch - 1) @ overlap.mT)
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
        new = prior_reference(basis[0], self.rank)._replace(mean=draws.mean(0) @ basis)
        new.root.directions[: len(sd)], new.root.stretch[: len(sd)] = (
            axes.mT @ basis,
            sd.clamp(max=2),
        )
        tree_map(Tensor.copy_, self.params.reference, new)
        self.trajectory.rescale_step(factor, limit=0.5)
        if not self.settings.single_step:
            self._turning_time.update(draws, jumps @ basis.mT, after.whiten(draws))
            self.trajectory.turning_time = self._turning_time.value
