"""An estimator of the trajectory length."""

import torch
from torch import Tensor


def widest_sd(whitened: Tensor) -> float:
    """The largest standard deviation of the draws along any direction, and at least 1.

    A Gaussian direction of deviation σ turns around in time πσ. The top eigenvalue of a sample
    covariance is far too large in many dimensions, so the direction comes from one half of the
    draws and its deviation from the other.
    """
    centred = whitened - whitened.mean(0)
    first, second = centred.chunk(2)
    variances = [_variance_along_top(first, second), _variance_along_top(second, first)]
    return max(1.0, (sum(variances) / 2) ** 0.5)


def _variance_along_top(fitted: Tensor, held_out: Tensor) -> float:
    direction = torch.linalg.eigh(fitted @ fitted.mT)[1][:, -1] @ fitted
    return float((held_out @ torch.nn.functional.normalize(direction, dim=0)).square().mean())
