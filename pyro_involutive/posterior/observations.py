"""Observed values: their types, their supports, and the entries that are missing."""

import math
from functools import partial
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Independent

from ..native import is_traced, require
from .arrays import AmbiguousData, has_labels, read
from .state import Failure
from .supports import Unconstrained, interior_point, is_discrete, support_of, within_bounds

Message = Any  # Pyro's record of one `sample` statement


def is_observation(site: Message) -> bool:
    """Factors and the deterministic sites of a reparametrisation are observed in name only."""
    return site["is_observed"] and not isinstance(innermost(site["fn"]), dist.Unit | dist.Delta)


def innermost(fn: Any) -> Any:
    while isinstance(fn, dist.MaskedDistribution | Independent):
        fn = fn.base_dist
    return fn


def convert_observation(site: Message) -> None:
    """Make the value a tensor. The model gets NaN for a missing entry, so it cannot use one."""
    data = site["value"]
    if isinstance(data, np.ndarray | np.generic | float | int | list | tuple) or has_labels(data):
        site["value"], gaps = read(data, f'The observed value of site "{site["name"]}"')
        if gaps.any():
            site["infer"] = site["infer"] | {"missing": (gaps, site["value"].dtype)}
            site["value"] = site["value"].double().masked_fill(gaps, math.nan)


def check_observation(site: Message) -> None:
    """Prepare an observed site for scoring, and fail unless its value lies within its bounds."""
    if (inside := prepare_observation(site)) is not None:
        message = f'the observed value of site "{site["name"]}" is NaN or outside its support'
        support = partial(described_support, site["fn"])
        require(inside, Failure.OUTSIDE_SUPPORT, lambda: f"{message}, {support()}")


def prepare_observation(site: Message) -> Tensor | None:
    """Leave out what is missing from a site, and give the rest the type that it needs.

    Return which observations are masked or lie within the bounds of the support, or None if there
    is nothing to test.
    """
    if not isinstance(site["value"], Tensor):
        return None
    if "missing" in site["infer"]:
        _leave_out(site, *site["infer"].pop("missing"))
    fn, value = site["fn"], site["value"]
    if (mask := mask_of(site)) is not None and not is_traced(value) and value.isnan().any():
        # A NaN would reach the gradient even from under a mask.
        unused = value.isnan() & ~mask.reshape(mask.shape + (1,) * len(fn.event_shape))
        site["value"] = value = torch.where(unused, interior_point(fn.support, value), value)
    if not value.is_floating_point() and _wants_floats(fn):
        site["value"] = value = value.to(torch.float64)
    if (inside := within_bounds(fn, value)) is None or site["mask"] is False:
        return None
    return inside | ~site["mask"] if isinstance(site["mask"], Tensor) else inside


def unused_entries_term(observed: Message, unobserved: Message) -> Tensor:
    """Pyro's `obs_mask` makes a latent site with entries that nothing uses and that have no prior.
    This gives them one of their own, which integrates to one whatever the other values are."""
    fn, value, is_unused = unobserved["fn"], unobserved["value"], observed["mask"]
    if is_discrete(fn):
        return torch.where(is_unused, fn.log_prob(value), 0).sum()
    bijection, rank = Unconstrained(wraps=False).bijection(fn), value.dim() - len(fn.event_shape)
    x = bijection.inv(value)
    parts = (x.square() + math.log(math.tau)) / -2, -bijection.log_abs_det_jacobian(x, value)
    log_prob = sum(part.reshape(*part.shape[:rank], -1).sum(-1) for part in parts)
    return torch.where(is_unused, log_prob, 0).sum()


def _leave_out(site: Message, gaps: Tensor, dtype: torch.dtype) -> None:
    fn, value, events = site["fn"], site["value"], 0
    while isinstance(fn, Independent):
        fn, events = fn.base_dist, events + fn.reinterpreted_batch_ndims
    rows = gaps.reshape(*gaps.shape[: gaps.dim() - len(fn.event_shape)], -1)
    if (rows.any(-1) != rows.all(-1)).any():
        raise AmbiguousData(
            f'The observed value of site "{site["name"]}" lacks a part of one multivariate '
            "observation. Drop those rows, or observe the marginal distribution of the rest."
        )
    site["value"] = torch.where(gaps, interior_point(fn.support, value), value).to(dtype)
    site["fn"] = dist.MaskedDistribution(fn, ~rows.all(-1)).to_event(events)


def is_masked(site: Message) -> bool:
    """Whether the site has a mask of any kind, or missing entries that will get one."""
    fn = site["fn"]
    while isinstance(fn, Independent):
        fn = fn.base_dist
    has_own = isinstance(fn, dist.MaskedDistribution)
    return has_own or site["mask"] is not None or "missing" in site["infer"]


def mask_of(site: Message) -> Tensor | None:
    """Which entries of the site count, or None if all of them do."""
    own = site["fn"]._mask if isinstance(site["fn"], dist.MaskedDistribution) else None
    masks = [mask for mask in (site["mask"], own) if isinstance(mask, Tensor)]
    return masks[0] & masks[-1] if masks else None


def described_support(fn: Any) -> str:
    """A clause for messages, such as "which is 0 or 1"."""
    support = support_of(fn)
    if support is constraints.boolean:
        return "which is 0 or 1"
    bounds = [x for x in vars(support).values() if isinstance(x, Tensor)]
    is_long = any(bound.numel() > 1 for bound in bounds)
    return f"which is {type(support).__name__.lstrip('_') if is_long else support}"


def _wants_floats(fn: Any) -> bool:
    """Categories may be used as indices, so they stay as they are."""
    try:
        support = support_of(fn)
        counts = hasattr(fn, "total_count") or not isinstance(support, constraints.integer_interval)
        return support is not None and (counts or not is_discrete(fn))
    except (NotImplementedError, AttributeError):
        return False
