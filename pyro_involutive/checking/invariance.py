"""Does a kernel leave the joint distribution of latents and simulated data unchanged?

Each particle is an exact draw, so before and after a few steps it has the same distribution. The
particles are independent, and nothing depends on how well the kernel mixes.
"""

import math
from collections.abc import Callable
from statistics import NormalDist

import torch
from torch import Tensor

from ..posterior.layout import Values
from .report import Finding

MAX_ELEMENTS = 8  # per site
MIN_MOVED = 0.02

Features = dict[str, float]


def features(values: Values, log_likelihood: float) -> Features:
    found = {"the log likelihood": log_likelihood}
    for name, value in values.items():
        flat = value.detach().double().flatten()
        found[f'the size of site "{name}"'] = len(flat)
        if len(flat) > MAX_ELEMENTS:
            found[f'the mean of site "{name}"'] = float(flat.mean())
        for index in range(0, len(flat), 1 + len(flat) // (MAX_ELEMENTS + 1)):
            found[f'site "{name}"' + (f" at {index}" if value.dim() else "")] = float(flat[index])
    return found


def _quantiles(x: Tensor) -> Tensor:
    """Mid-ranks in (0, 1), so that heavy tails do not decide. Absent values rank lowest."""
    ordered = x.sort().values
    ranks = torch.searchsorted(ordered, x) + torch.searchsorted(ordered, x, right=True)
    return ranks / (2 * len(x))


_MOMENTS: dict[str, Callable[[Tensor], Tensor]] = {
    "level": lambda u: u,
    "spread": lambda u: (u - 0.5).abs(),
}


def _without_rounding(old: Features, new: Features) -> Features:
    """Transforming a value there and back may change its last digits, always the same way."""
    return {
        name: old[name]
        if math.isclose(old.get(name, math.nan), x, rel_tol=1e-9, abs_tol=1e-12)
        else x
        for name, x in new.items()
    }


def compare(
    before: list[Features], after: list[Features], log_weights: list[float], false_alarm_rate: float
) -> Finding:
    weights = torch.tensor(log_weights, dtype=torch.float64).softmax(0)
    after = [_without_rounding(old, new) for old, new in zip(before, after, strict=True)]
    moved = sum(a != b for a, b in zip(before, after, strict=True))
    if moved < MIN_MOVED * len(before):
        detail = f"only {moved} of {len(before)} exact draws moved, which shows nothing"
        return Finding("invariance", False, detail)
    scores = {}
    for name in sorted({name for row in before + after for name in row}):
        column = weights.new_tensor([row.get(name, -torch.inf) for row in before + after])
        for moment, fn in _MOMENTS.items():
            start, end = fn(_quantiles(column).double()).chunk(2)
            if (changes := weights * (end - start)).any():
                scores[f"{moment} of {name}"] = float(changes.sum() / changes.norm())
    limit = -NormalDist().inv_cdf(false_alarm_rate / 2 / len(scores))
    ranked = sorted(scores, key=lambda name: -abs(scores[name]))
    if suspects := [name for name in ranked if abs(scores[name]) > limit]:
        listed = "; ".join(f"the {name} drifts (z = {scores[name]:.1f})" for name in suspects[:4])
        return Finding("invariance", False, f"from exact draws, {listed}. The limit is {limit:.1f}")
    worst, effective = max(map(abs, scores.values())), float(1 / weights.square().sum())
    return Finding(
        "invariance",
        True,
        f"{moved} of {len(before)} exact draws ({effective:.0f} effective) moved, and the largest "
        f"of {len(scores)} drifts is z = {worst:.1f}, under the limit of {limit:.1f}",
    )
