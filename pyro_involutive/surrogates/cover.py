"""A test of whether a surrogate covers the posterior, by exact evaluations beyond its own draws.

A surrogate's draws avoid the places where it underestimates the density, so they cannot show that a
tail is missing. But a missing tail begins at the edge of those draws. So the test draws from a
tempered surrogate, and evaluates the model mostly at the outermost points. Importance weights then
give the posterior mass of the points at which the surrogate is far too low.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .walkers import Walkers

HEAT = 2.0  # how far tempering takes the walkers, in widths of the typical set
MAX_TEMPERATURE = 2.0
POOL, MAX_NUMBERS = 2048, 2**22  # draws to choose from, and coordinates in them all
UNDERRATED = 2.0  # the error of the log density beyond which a point's mass counts as missing
GROSS, ASTRAY = 10.0, 0.25  # an error of the log density, and the share of probes that may have it


def temperature(dimension: int) -> float:
    """Return a temperature that reaches into the tails, and still has usable importance weights."""
    return min(1 + HEAT / math.sqrt(dimension), MAX_TEMPERATURE)


class Probes(NamedTuple):
    """Points at which to evaluate the model, with a row for each."""

    positions: Tensor
    potentials: Tensor  # the surrogate's
    shares: Tensor  # of the surrogate's mass that each one stands for
    coordinates: Tensor  # the index of that in which it lies furthest out

    def missing_mass(self, exact: Tensor, margin: float, most_share: float = math.inf) -> Tensor:
        """Return the share of the posterior that the surrogate misses at each probe.

        `exact` has the exact potentials, and an error beyond `margin` counts as a miss. The probes
        are taken in order from the worst, and no further than they hold `most_share` of the
        surrogate's own mass, since a chain does visit a region that is proposed often.
        """
        errors, order = (exact - self.potentials).nan_to_num(math.inf, math.inf).sort()
        shares = self.shares[order]
        halfway = (shares * errors.isfinite()).cumsum(0)
        errors = errors - errors[torch.searchsorted(halfway, halfway[-1] / 2)]
        is_missed = (errors < -margin) & (shares.cumsum(0) <= most_share)
        masses = torch.where(is_missed, shares.log() - errors, -math.inf)
        # What the surrogate does cover counts as a mass of one.
        return torch.cat([masses, masses.new_zeros(1)]).softmax(0)[order.argsort()]

    def are_astray(self, exact: Tensor) -> bool:
        """Return whether many of them lie where only the surrogate has any density.

        Such a false region draws the probes away from the real tails, so the test has shown little.
        """
        errors = exact - self.potentials
        return bool(
            (errors - errors.quantile(0.1, interpolation="lower") > GROSS).double().mean() > ASTRAY
        )


class Pool:
    """About `size` tempered draws of walkers that begin at `starts`, from which probes are chosen.

    `earlier` gives the potential that the surrogate had before its last fit, if there was one.
    """

    def __init__(
        self,
        walkers: Walkers,
        starts: Tensor,
        size: int,
        earlier: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        moves = math.ceil(min(size, MAX_NUMBERS / starts.size(1)) / len(starts))
        self._positions = walkers.walk(starts, moves, hot := temperature(starts.size(1))).flatten(
            0, 1
        )
        self._potentials = walkers.potentials(self._positions)
        self._shares = (self._potentials * (1 / hot - 1)).nan_to_num(-math.inf).softmax(0)
        changes = self._potentials - (earlier(self._positions) if earlier else self._potentials)
        self._changes = (changes - changes.nanmedian()).nan_to_num(0)

    @property
    def gained_mass(self) -> float:
        """The share of the surrogate's mass that it missed before its last fit.

        While that is large, training is still following a tail or a plateau outwards.
        """
        return float(self._shares[self._changes < -UNDERRATED].sum())

    def probes(self, count: int) -> Probes:
        """Choose so many of the draws, half for being far out and half for a changed potential.

        The first chance is inversely proportional to a draw's least rank from either end of any
        coordinate, so that each decade of each tail gets about as many probes.
        """
        ranks, count = self._positions.argsort(0).argsort(0), min(count, len(self._shares) // 2)
        depths, coordinates = (1 + torch.minimum(ranks, len(ranks) - 1 - ranks)).min(1)
        outer = 1 / depths.to(self._shares)
        doubtful = self._changes.abs().clamp(max=2 * UNDERRATED) ** 2
        weights = outer / outer.sum() + doubtful / doubtful.sum().clamp(min=1)
        chances, order = _inclusion_chances(weights, count), weights.argsort()
        # Systematic sampling in this order takes a fair share of the draws of every weight.
        marks = torch.arange(count, device=order.device) + torch.rand_like(chances[0])
        chosen = order[
            torch.searchsorted(chances[order].cumsum(0), marks).clamp(max=len(order) - 1)
        ]
        columns = self._positions, self._potentials, self._shares / chances, coordinates
        return Probes(*(column[chosen] for column in columns))


def _inclusion_chances(weights: Tensor, count: int) -> Tensor:
    """Return chances that sum to `count`, and are proportional to the weights unless they are 1."""
    is_sure = torch.zeros_like(weights, dtype=torch.bool)
    while True:
        chances = torch.where(
            is_sure, 1, weights * (count - is_sure.sum()) / weights[~is_sure].sum()
        )
        if chances.max() <= 1:
            return chances
        is_sure = chances >= 1
