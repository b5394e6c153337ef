"""Where the rungs stand.

One leg runs from the prior to the target, and finds the modes. Another goes on from there to the
fitted reference, which is much closer, and weighs them (Surjanovic and others, arXiv:2206.00080).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfinv

from .scan import EXPLORES, FROM_FITTED, FROM_PRIOR

CAPACITY = 128  # rungs, unless the user wants more
RUNGS_PER_BARRIER = 2.0
MIN_BOTH_LEGS = 4


class Legs(NamedTuple):
    """The powers of each leg, from 0 at its reference up to the target, which is left out."""

    prior: np.ndarray
    fitted: np.ndarray

    @property
    def target(self) -> int:
        return len(self.prior)

    @property
    def rungs(self) -> int:
        return len(self.prior) + 1 + len(self.fitted)

    def weights(self) -> np.ndarray:
        rising, falling = np.append(self.prior, 1), self.fitted[::-1]
        first = np.stack([rising**0, rising, 0 * rising], 1)
        return np.concatenate([first, np.stack([falling, falling, 1 - falling], 1)])

    def kinds(self) -> np.ndarray:
        kinds = np.full(self.rungs, EXPLORES)
        kinds[0], kinds[-1] = FROM_PRIOR, FROM_FITTED if len(self.fitted) else EXPLORES
        return kinds

    def split(self, of_pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A number for each pair of neighbours, by leg and from its reference up."""
        return of_pairs[: self.target], of_pairs[self.target :][::-1]

    def nearest(self, others: "Legs") -> list[int]:
        """For each of the other rungs, the most alike of these that moves by the kernel."""

        def along(own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            logs = np.log(np.append(own[1:], 1))
            return len(logs) - 1 - np.abs(np.log(wanted + 1e-300)[:, None] - logs).argmin(1)

        hot, cold = (along(*pair) for pair in zip(self, others, strict=True))
        return [*(self.target - hot), self.target, *(self.target + cold[::-1])]


def first_legs(spread: float, size: int, has_fitted: bool, wanted: int | None) -> Legs:
    """From the spread of the log likelihood under the prior. A Gaussian of `size` dimensions has a
    barrier of about √(size / 2π) for each factor of e."""
    lowest = min(0.5, 1 / spread) if spread > 0 else 0.5
    barrier = 1 + math.log(1 / lowest) * math.sqrt(size / (2 * math.pi))
    hot, cold = _counts(barrier if spread > 1 else 0.5, 1.0 * has_fitted, has_fitted, wanted)
    rising = np.geomspace(lowest, 1, hot)[:-1]
    return Legs(np.append(0.0, rising), np.linspace(0, 1, cold, endpoint=False))


def equalised(legs: Legs, rejections: np.ndarray, has_fitted: bool, wanted: int | None) -> Legs:
    """Rungs between which all pairs of a leg reject equally often. A rate near one understates the
    barrier, so it is read as that of two Gaussians."""
    hot, cold = legs.split(2 * erfinv(rejections.clip(1e-6, 0.995)) / math.sqrt(math.pi))
    powers, cold = (legs.fitted, cold) if len(cold) else (np.zeros(1), np.ones(1))
    counts = _counts(hot.sum(), cold.sum(), has_fitted, wanted)
    return Legs(_placed(legs.prior, hot, counts[0]), _placed(powers, cold, counts[1]))


def _counts(hot: float, cold: float, has_fitted: bool, wanted: int | None) -> tuple[int, int]:
    has_fitted = has_fitted and (wanted or CAPACITY) >= MIN_BOTH_LEGS
    first, second = (math.ceil(RUNGS_PER_BARRIER * x) for x in (hot, cold * has_fitted))
    pairs = (wanted or min(first + second + 1, CAPACITY)) - 1
    second = min(math.ceil(pairs * second / (first + second)), pairs - 1)
    return pairs - second, second


def _placed(powers: np.ndarray, barriers: np.ndarray, count: int) -> np.ndarray:
    """Within a pair the barrier is taken to grow with the logarithm of the power, or from zero with
    its square root."""
    totals, powers = np.append(0, barriers.cumsum()), np.append(powers, 1)
    places = np.interp(
        np.linspace(0, totals[-1], count, endpoint=False), totals, range(len(totals))
    )
    below, share = places.astype(int), places % 1
    low, high = powers[below], powers[below + 1]
    return np.where(below > 0, low ** (1 - share) * high**share, high * share**2)
