"""How quickly a chain moves, measured on its last few draws."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from ..posterior.layout import Layout
from ..snapshots import Stateful, saved_as
from .mixing import normal_scores

MAX_DRAWS = 120
MAX_COLUMNS = 128  # of one site, whose other elements are taken to behave like those


class RecentDraws(Stateful):
    """The last consecutive draws of some sites, with the steps and the potential of each.

    Only the later half of all that were added counts, since the chain was still being tuned before.
    """

    _saved = saved_as(_rows="rows", _count="count", all_steps="all_steps")

    def __init__(self, layout: Layout, sites: Sequence[str]) -> None:
        starts = dict(zip(layout.shapes, np.cumsum([0, *layout.sizes]), strict=False))
        sizes = {name: math.prod(layout.shapes[name]) for name in sites}
        columns = [
            starts[name] + np.arange(0, size, math.ceil(size / MAX_COLUMNS))
            for name, size in sizes.items()
            if size
        ]
        self._sizes, self._columns = [*map(len, columns)], [int(x) for own in columns for x in own]
        self._rows, self._count = np.empty((0, 2 + len(self._columns))), 0
        self.all_steps = 0.0  # of the earlier draws too

    def add(self, values: Tensor, steps: np.ndarray, potentials: np.ndarray) -> None:
        """Take a row of the flat values of all sites for each draw, its number of steps, and its
        potential in the model's own coordinates."""
        rows = np.column_stack([steps, potentials, values[:, self._columns].cpu().numpy()])
        self._count, self.all_steps = self._count + len(rows), self.all_steps + float(steps.sum())
        rows = np.vstack([np.reshape(self._rows, (-1, rows.shape[1])), rows])
        self._rows = rows[-min(MAX_DRAWS, self._count // 2 + 1) :]

    @property
    def steps(self) -> float:
        """The mean number of steps in a draw."""
        return float(self._rows[:, 0].mean())

    def autocorrelation_time(self, other: "RecentDraws | None" = None) -> float:
        """Estimate how many draws the slowest site needs for one effective draw.

        For a correlation ρ of successive ranks that is (1 + ρ) / (1 - ρ), or four variances over
        the mean squared jump, less one. A slow chain has seen too little of its variance, so the
        draws of an `other` run on the same posterior count towards that.
        """
        own = self._rows[:, 2:]
        pooled = np.vstack([own, other._rows[:, 2:]]) if other else own
        scores = normal_scores(pooled.T[:, None])[:, 0].T
        jumps = np.square(np.diff(scores[: len(own)], axis=0)).mean(0)
        varies = np.ptp(pooled, 0) > 0  # Some elements never do, as in a Cholesky factor.
        if not jumps.any():
            return float(len(pooled) ** 2)
        times = varies * (4 * scores.var(0) / (jumps + len(pooled) ** -2.0) - 1)
        # The largest of a site's estimates is too large by chance. The largest of k normals lies
        # near their quantile at (k - ⅜) / (k + ¼).
        sizes = np.array(self._sizes)
        chance = self.error ** ndtri((sizes - 3 / 8) / (sizes + 1 / 4))
        return float((np.maximum.reduceat(times, sizes.cumsum() - sizes) / chance).max(initial=0))

    def potential_time(self, other: "RecentDraws", is_later: bool) -> float:
        """Estimate the autocorrelation time of the potential, with its variance over two runs.

        In a funnel the potential varies far more than new momenta can change it in one draw. A
        chain that is held in one part of it looks well mixed in its ranks, but not in this.

        If this run `is_later`, it began where the other ended. It has then crossed any gap between
        them, perhaps in draws that are no longer kept, and that counts towards its jumps.
        """
        own, others = self._rows[:, 1], other._rows[:, 1]
        crossing = is_later * (own.mean() - others.mean()) ** 2 / self._count
        jumps = np.square(np.diff(own)).mean() + crossing
        return float(4 * np.append(own, others).var() / (jumps + 1e-12) - 1)

    @property
    def error(self) -> float:
        """The factor by which the estimate for one element is off, at one standard error."""
        return math.exp(2 / math.sqrt(len(self._rows)))


def misfit(positions: Tensor, gradients: Tensor) -> float:
    """Estimate from its gradients how much slower a chain is than on independent Gaussians.

    There each coordinate and its gradient have a correlation ρ of one. Otherwise 1 / ρ² is
    the ratio of its marginal variance to its conditional one. That also shows a wall or a neck
    which holds the chain up too seldom for a few draws to be correlated.
    """
    x, g = (rows - rows.mean(0) for rows in (positions, gradients))
    correlations = ((x * g).sum(0) / (x.norm(dim=0) * g.norm(dim=0))).nan_to_num(0).clamp(min=0)
    return 1 / max(float(correlations.min()) ** 2, 1 / len(positions))
