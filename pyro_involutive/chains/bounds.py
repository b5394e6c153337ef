"""A test for draws that press on one bound of an interval whose other bound is as likely.

That is how an angle with a uniform prior looks when its posterior straddles the cut. The chain
cannot cross from one end to the other, so it gives all the mass to the end at which it started.
"""

import logging
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..posterior.density import Density
from ..posterior.layout import Layout, Values
from ..posterior.supports import support_of

logger = logging.getLogger(__name__)

MIN_DRAWS = 100  # Fewer may stay in one half of an interval by chance.
PRESSING = 0.05  # the distance of the closest draw from a bound, as a share of the draws' range
NEGLIGIBLE = 5.0  # how far the log density may fall at a place that still counts as likely
MAX_TRIED = 8  # values of one site, since each costs evaluations of the model


def interval_layout(density: Density) -> Layout:
    """The sites that have both a lower and an upper bound."""
    names = () if density.has_jumps else density.continuous
    sites = {name: density.sites[name] for name in names if name not in density.whitened}
    return Layout({name: x.shape for name, x in sites.items() if _is_interval(x.support)})


def _is_interval(support: Any) -> bool:
    return hasattr(support, "lower_bound") and hasattr(support, "upper_bound")


def sites_cut_at_a_bound(density: Density, values: Values, extremes: np.ndarray) -> list[str]:
    """The sites whose draws press on a bound, given the two rows of their least and greatest
    values in the `interval_layout`. The density is compared with the other sites at `values`."""
    ranges = interval_layout(density).unpack_rows(torch.tensor(extremes))
    priors = density.priors(values, list(ranges))
    return [
        name
        for name, (least, greatest) in ranges.items()
        if _is_cut(density, values, name, support_of(priors[name]), least, greatest)
    ]


def _is_cut(
    density: Density, values: Values, name: str, support: Any, least: Tensor, greatest: Tensor
) -> bool:
    low, high = (torch.as_tensor(x).to(least) for x in (support.lower_bound, support.upper_bound))
    if low.numel() > least.numel():  # The bounds depend on a site that is summed out.
        return False
    is_low = least - low < high - greatest
    nearest = torch.where(is_low, least, greatest)
    gap, middle = torch.minimum(least - low, high - greatest), (low + high) / 2
    presses = (gap < PRESSING * (greatest - least)) & ((greatest < middle) | (least > middle))

    def log_density(index: int, ends: Tensor) -> float:
        changed = values[name].flatten().clone()
        changed[index] = ends.flatten()[index]
        try:
            with torch.no_grad():
                run = density.run(values | {name: changed.view_as(values[name])})
                return float(density.log_density(run))
        except Exception as error:  # The chain has never been there, so anything may happen.
            logger.debug('Near a bound of site "%s" the model fails with %r.', name, error)
            return -math.inf

    for index in presses.flatten().nonzero()[:MAX_TRIED, 0].tolist():
        likely = log_density(index, values[name]) - NEGLIGIBLE
        if all(log_density(index, end) > likely for end in (2 * middle - nearest, nearest)):
            return True
    return False
