"""An estimator of the time after which a trajectory should end."""

import math

import torch
from torch import Tensor

from ..snapshots import Stateful, saved_as

WANTED_CORRELATION = 0.2
MAX_DETOUR = 2.0


class TurningTime(Stateful):
    """The time in which the posterior's widest direction turns around.

    For a Gaussian of deviation σ that is πσ. A curved posterior takes a detour, which shows as
    correlation between successive draws, so the time is stretched until that is low.
    """

    _saved = saved_as(value="value", _detour="detour")

    def __init__(self, max_detour: float = MAX_DETOUR) -> None:
        self._max_detour = max_detour
        self.reset()

    def reset(self) -> None:
        self.value, self._detour = math.pi, 1.0

    def update(self, draws: Tensor, jumps: Tensor, whitened: Tensor | None = None) -> None:
        """`jumps` are the moves that led to `draws`, and `whitened` is `draws` under the mass."""
        decorrelation = (jumps.square().mean(0) / draws.var(0) / 2).nan_to_num(1.0).min()
        # The least of many noisy ratios is too small by about this factor.
        selection_bias = math.exp(math.sqrt(2 * math.log(draws.size(1)) / len(draws)))
        shortfall = (1 - WANTED_CORRELATION) / max(float(decorrelation) * selection_bias, 0.25)
        self._detour = min(max(self._detour * shortfall**0.5, 1.0), self._max_detour)
        self.value = math.pi * (1.0 if whitened is None else widest_sd(whitened)) * self._detour


def widest_sd(whitened: Tensor) -> float:
    """The largest standard deviation of the draws along any direction, and at least 1.

    The top eigenvalue of a sample covariance is far too large in many dimensions, so the direction
    comes from one half of the draws and its deviation from the other.
    """
    first, second = (whitened - whitened.mean(0)).chunk(2)
    variances = [_variance_along_top(first, second), _variance_along_top(second, first)]
    return max(1.0, (sum(variances) / 2) ** 0.5)


def _variance_along_top(fitted: Tensor, held_out: Tensor) -> float:
    if len(fitted) > fitted.size(1):
        direction = torch.linalg.eigh(fitted.mT @ fitted)[1][:, -1]
    else:
        direction = torch.linalg.eigh(fitted @ fitted.mT)[1][:, -1] @ fitted
    return float((held_out @ torch.nn.functional.normalize(direction, dim=0)).square().mean())
