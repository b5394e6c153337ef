"""What the scans after warm-up say of the ladder and of the evidence."""

import math
from typing import Any

import numpy as np
import torch

from ..snapshots import Stateful, saved_as
from ..tuning.mixing import variance_of_mean
from .ladder import Legs
from .scan import Outcome, gaps

MAX_BATCHES, MIN_BATCHES = 256, 8
DISAGREEMENT = 3.0  # errors, beyond which estimates get an error that covers their spread


class Estimates(Stateful):
    """The ratio of two neighbours' normalising constants is E[√r] / E'[1 / √r], where r is that
    of their densities. Unlike E[r], both have a finite variance, and they stay right where one
    density is zero. The sums are kept for batches of scans, which double in length."""

    _saved = saved_as(_sums="sums", _length="length", _scans="scans")
    _saved |= saved_as(_chances="chances", _trips="trips")

    def __init__(self, capacity: int) -> None:
        self._sums = torch.full(
            (MAX_BATCHES, 2, capacity), -math.inf, dtype=torch.float64, device="cpu"
        )
        self._chances = torch.zeros(capacity, dtype=torch.float64, device="cpu")
        self._length, self._scans, self._trips = 1, 0, [0, 0]

    def add(self, legs: Legs, outcomes: Outcome) -> None:
        terms, pairs = outcomes.terms[:, : legs.rungs].cpu(), legs.rungs - 1
        changes = torch.from_numpy(np.diff(legs.weights(), axis=0))
        halves = torch.stack([gaps(changes, terms[:, :-1]), -gaps(changes, terms[:, 1:])], 1) / 2
        sums, chances = self._sums.numpy()[..., :pairs], self._chances.numpy()[:pairs]
        for row, own in zip(halves.numpy(), outcomes.chances[:, :pairs].cpu().numpy(), strict=True):
            if self._scans == MAX_BATCHES * self._length:
                sums[: MAX_BATCHES // 2] = np.logaddexp(sums[::2], sums[1::2])
                sums[MAX_BATCHES // 2 :], self._length = -math.inf, 2 * self._length
            batch = sums[self._scans // self._length]
            np.logaddexp(batch, row, out=batch)
            chances += own
            self._scans += 1
        self._trips = (self._trips + outcomes.trips.cpu().numpy().sum(0).astype(int)).tolist()

    def summary(self, legs: Legs, components: int, improper: list[str]) -> dict[str, Any]:
        """Return the diagnostics of a ladder. With an `improper` prior there is no evidence."""
        rates = self._chances.numpy()[: legs.rungs - 1] / max(self._scans, 1)
        barriers = [float((1 - part).sum()) for part in legs.split(rates)]
        log_z, error = (None, None) if improper else self._evidence(legs)
        return {
            "rungs": legs.rungs,
            "powers": [*legs.prior.tolist(), 1.0, *legs.fitted[::-1].tolist()],
            "swap rates": rates.tolist(),
            "barrier": barriers[0],
            "round trips": self._trips[0],
            "fitted barrier": barriers[1],
            "fitted round trips": self._trips[1],
            "log z": log_z,
            "log z error": error,
            "components": components,
            "improper": improper,
        }

    def _evidence(self, legs: Legs) -> tuple[float, float]:
        """Each leg gives an estimate. To first order its error is a mean over the batches."""
        sums = self._sums.numpy()[: self._scans // self._length, :, : legs.rungs - 1]
        if len(sums) < MIN_BATCHES:
            return math.nan, math.inf
        with np.errstate(all="ignore"):
            totals = np.logaddexp.reduce(sums)
            shares = np.exp(sums - totals) * len(sums)
            ratios, errors = totals[0] - totals[1], (shares[:, 0] - shares[:, 1]).T
        parts = zip((1, -1), legs.split(ratios), legs.split(errors), strict=True)
        found = [
            (s * x.sum(), s * y.sum(0)) for s, x, y in parts if len(x) and np.isfinite(x).all()
        ]
        if not found:
            return math.nan, math.inf
        values, series = map(np.array, zip(*found, strict=True))
        variances = np.array([variance_of_mean(x) for x in series]) + 1e-30
        weights = 1 / variances / (1 / variances).sum()
        error = math.sqrt(variance_of_mean(weights @ series))
        return float(weights @ values), covering(values, np.sqrt(variances), weights, error)


def covering(values: np.ndarray, errors: np.ndarray, weights: np.ndarray, error: float) -> float:
    """The `error` of a weighted mean, or if the values contradict each other, their distance."""
    distances = np.abs(values - weights @ values)
    is_apart = distances > DISAGREEMENT * np.hypot(errors, error)
    return float(max(error, distances[is_apart].max(initial=0) / 2))
