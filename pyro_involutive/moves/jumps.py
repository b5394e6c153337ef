"""Moves between runs of a model that need not have the same sites. Each gives the proposed trace
and its log ratio."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..posterior.density import Density
from ..posterior.structures import ScoredTrace, scored_trace, scored_trace_at
from ..posterior.supports import is_discrete, support_of
from .discrete import change_one, elements
from .involutive import UserInvolution

UNIFORMS = 24  # for the accept step and the auxiliary program

Jump = Callable[[Density, ScoredTrace, Tensor], tuple[ScoredTrace, Tensor]]  # given some uniforms
Updates = Callable[[str, bool], bool]  # whether to update a site, by its name and if it is discrete


def involutive_jump(
    user: UserInvolution, density: Density, here: ScoredTrace, uniforms: Tensor
) -> tuple[ScoredTrace, Tensor]:
    before = here.scored
    forward = user.auxiliary.draw(before.values, uniforms)
    image = user.image(before.values, before.supports, forward)
    there = scored_trace_at(density, image.q)
    after = there.scored
    gain = after.log_density - before.log_density
    if not gain.isfinite():
        return there, gain
    correction = user.log_correction(before.values, forward, image, after.values, after.supports)
    return there, gain + correction


def discrete_jump(
    updates: Updates, density: Density, here: ScoredTrace, uniforms: Tensor
) -> tuple[ScoredTrace, Tensor]:
    """Change one discrete element, keep the sites that survive, and draw new ones from their
    priors. The prior of a site that is drawn or dropped cancels against its proposal."""
    supports = discrete_supports(updates, here)
    changed, kept = change_one(supports, here.values, uniforms), set()
    log_ratio = torch.zeros_like(uniforms[0])

    def survives(name: str, fn: Any) -> bool:
        old = here.sites[name]["fn"] if name in here.sites else None
        return old is not None and old.shape() == fn.shape() and _kind(old) == _kind(fn)

    def choose(name: str, fn: Any) -> Tensor:
        if not survives(name, fn):
            return fn.sample()
        kept.add(name)
        return changed[name]

    there = scored_trace(density, choose)
    for side, sign in ((there, 1), (here, -1)):
        drawn = (site for name, site in side.sites.items() if name not in kept)
        log_proposal = sum(site["fn"].log_prob(site["value"]).sum() for site in drawn)
        supports = discrete_supports(updates, side)
        choices = max(sum(elements(s, side.values[name]) for name, s in supports.items()), 1)
        log_ratio = log_ratio + sign * (side.scored.log_density - log_proposal - math.log(choices))
    return there, log_ratio


def _kind(fn: Any) -> tuple[bool, type]:
    return is_discrete(fn), type(support_of(fn))


def discrete_supports(updates: Updates, here: ScoredTrace) -> dict[str, Any]:
    priors = {name: site["fn"] for name, site in here.sites.items()}
    return {name: support_of(fn) for name, fn in priors.items() if updates(name, is_discrete(fn))}
