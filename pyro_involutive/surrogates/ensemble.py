"""Training points from an ensemble sampler on the exact model, where the surrogate is too low.

A surrogate's own draws get only a little further along a thin, curved tail in each round, since the
surrogate has to be fitted again before it can lead them on. The ensemble needs no surrogate for its
proposals, so it follows such a tail as far as its solves allow.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .approximation import Example
from .cover import UNDERRATED
from .evaluation import finite, joined, rows_of
from .solves import BATCH, Solves, Work

TILT = 2.0  # the power of the exact density over the surrogate's by which a point is preferred
LONGEST = 0.7  # move, as a share of the difference between two members


class Ensemble:
    """Differential evolution (ter Braak, 2006), whose members are kept from round to round.

    Its points serve for training alone, so it need not leave any distribution invariant.
    """

    def __init__(self) -> None:
        self._members: Example | None = None

    def explore(
        self,
        solves: Solves,
        surrogate: Callable[[Tensor], Tensor],
        candidates: Example,
        highest: float,
        generations: int,
    ) -> Work[list[Example]]:
        """Return the proposals of so many generations, with a batch for each.

        `surrogate` gives its potential at some positions. The `candidates` that it underrates most
        become members first, provided that their exact potential is below `highest`.
        """

        def shortfall(points: Example) -> Tensor:
            """Return by how much the surrogate's log density is too low."""
            expected = surrogate(points.position).nan_to_num(math.inf, math.inf)
            return (expected - points.potential).nan_to_num(0).where(points.potential < highest, 0)

        def height(points: Example) -> Tensor:
            bonus = TILT * shortfall(points).clamp(0, 2 * UNDERRATED)
            return points.potential.nan_to_num(math.inf, math.inf) - bonus

        members = self._renewed(finite(candidates), shortfall)
        if (count := len(members.position)) < BATCH:
            return []
        heights, batches = height(members), []
        for _ in range(generations):
            batches.append(proposed := (yield from solves.at(_proposals(members.position))))
            new = height(proposed)
            is_accepted = torch.rand_like(new).log() < heights - new
            rows = torch.arange(count, device=new.device) + count * is_accepted
            members, heights = (
                rows_of(joined(members, proposed), rows),
                new.where(is_accepted, heights),
            )
        self._members = members
        return batches

    def _renewed(self, candidates: Example, shortfall: Callable[[Example], Tensor]) -> Example:
        """Return the members, with candidates that are clearly underrated in the place of some."""
        kept = len(self._members.position) if self._members else 0
        points = joined(self._members, candidates) if self._members else candidates
        scores = shortfall(points) if len(points.position) else points.potential
        scores[:kept].clamp_(min=UNDERRATED / 2)
        return rows_of(points, scores.argsort(descending=True)[:BATCH])


def _proposals(positions: Tensor) -> Tensor:
    """Move each position along the difference between two of them, and a little at random."""
    first, second = positions.new_ones(len(positions), len(positions)).multinomial(2).mT
    steps = LONGEST * torch.rand_like(positions[:, :1]) * (positions[first] - positions[second])
    return positions + steps + 1e-3 * positions.std(0) * torch.randn_like(positions)
