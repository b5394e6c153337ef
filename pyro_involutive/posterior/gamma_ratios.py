"""Log densities with a ratio of gamma functions, in forms that hold for huge parameters.

Each of these distributions has a limit as a parameter grows, such as the Poisson for the negative
binomial, and a vague prior leads a chain far towards it. Torch and Pyro subtract two values of
`lgamma`, which leaves only rounding error once the parameter passes about 1e15.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..native import is_traced

# From here on Stirling's series with one correction is exact to rounding: the next is 1 / 360x³.
STIRLING_FROM = 1e4


def log_rising(base: Tensor, count: Tensor) -> Tensor:
    """The logarithm of the rising factorial, Γ(base + count) / Γ(base)."""
    if not is_traced(base) and bool((base < STIRLING_FROM).all()):
        return _by_lgamma(base, count)
    large = base.clamp(min=STIRLING_FROM)
    stirling = (large + count - 0.5) * (count / large).log1p() + count * (large.log() - 1)
    stirling = stirling + (1 / (large + count) - 1 / large) / 12
    direct = _by_lgamma(base.clamp(max=STIRLING_FROM), count)
    return torch.where(base < STIRLING_FROM, direct, stirling)


def _by_lgamma(base: Tensor, count: Tensor) -> Tensor:
    return (base + count).lgamma() - base.lgamma()


def _log_multiset(size: Tensor, count: Tensor) -> Tensor:
    """The logarithm of the binomial coefficient "size + count - 1 choose count"."""
    return log_rising(size, count) - (count + 1).lgamma()


def negative_binomial(fn: Any, value: Tensor) -> Tensor:
    size = fn.total_count
    if fn._param is vars(fn).get("probs"):  # Torch's logits would be clamped at 1e-16.
        limits = torch.finfo(fn.probs.dtype)
        chance = fn.probs.clamp(limits.tiny, 1 - limits.eps)
        log_success, log_failure = chance.log(), (-chance).log1p()
    else:
        log_success, log_failure = logsigmoid(fn.logits), logsigmoid(-fn.logits)
    # With a size of zero a count of zero is certain, though both gamma functions are infinite.
    log_ways = _log_multiset(size, value).masked_fill(value == 0, 0)
    return log_ways + size * log_failure + value * log_success


def gamma_poisson(fn: Any, value: Tensor) -> Tensor:
    size, rate = fn.concentration, fn.rate
    return _log_multiset(size, value) - size * rate.reciprocal().log1p() - value * rate.log1p()


def beta_binomial(fn: Any, value: Tensor) -> Tensor:
    a, b, trials = fn.concentration1, fn.concentration0, fn.total_count
    log_ways = _log_multiset(a, value) + _log_multiset(b, trials - value)
    return log_ways - _log_multiset(a + b, trials)


def dirichlet_multinomial(fn: Any, value: Tensor) -> Tensor:
    log_ways = _log_multiset(fn.concentration, value).sum(-1)
    return log_ways - _log_multiset(fn.concentration.sum(-1), value.sum(-1))


def student_t(fn: Any, value: Tensor) -> Tensor:
    df, residual = fn.df, (value - fn.loc) / fn.scale
    log_norm = log_rising(df / 2, df.new_tensor(0.5)) - (math.pi * df).log() / 2 - fn.scale.log()
    return log_norm - (df + 1) / 2 * (residual.square() / df).log1p()
