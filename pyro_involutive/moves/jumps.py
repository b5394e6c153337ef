"""Moves between runs of a model that need not have the same sites. Each gives the proposed visit
and its log ratio."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..target.density import Density
from ..target.structures import Visit, visit, visit_at
from ..target.supports import is_discrete, support_of
from .discrete import elements, nudge
from .involutive import Green

Jump = Callable[[Density, Visit, Tensor], tuple[Visit, Tensor]]  # given some uniforms


def involutive_jump(
    green: Green, density: Density, here: Visit, uniforms: Tensor
) -> tuple[Visit, Tensor]:
    before = here.scored
    forward = green.auxiliary.draw(before.values)
    image = green.image(before.values, before.supports, forward)
    there = visit_at(density, image.q)
    after = there.scored
    gain = after.log_density - before.log_density
    if not gain.isfinite():
        return there, gain
    return there, gain + green.log_correction(
        before.values, forward, image, after.values, after.supports
    )


def discrete_jump(
    updates: Callable[[str, bool], bool], density: Density, here: Visit, uniforms: Tensor
) -> tuple[Visit, Tensor]:
    """Change one discrete element, keep the sites that survive, and draw new ones from their
    priors. The prior of a site that is drawn or dropped cancels against its proposal."""
    supports = discrete_supports(updates, here)
    changed, kept, log_ratio = (
        nudge(supports, here.values, uniforms),
        set(),
        torch.zeros_like(uniforms[0]),
    )

    def survives(name: str, fn: Any) -> bool:
        old = here.sites[name]["fn"] if name in here.sites else None
        return old is not None and old.shape() == fn.shape() and _kind(old) == _kind(fn)

    def choose(name: str, fn: Any) -> Tensor:
        if not survives(name, fn):
            return fn.sample()
        kept.add(name)
        return changed[name]

    there = visit(density, choose)
    for side, sign in ((there, 1), (here, -1)):
        proposed = (
            site["fn"].log_prob(site["value"]).sum()
            for name, site in side.sites.items()
            if name not in kept
        )
        choices = sum(
            elements(s, side.values[name]) for name, s in discrete_supports(updates, side).items()
        )
        log_ratio = log_ratio + sign * (
            side.scored.log_density - sum(proposed) - math.log(max(choices, 1))
        )
    return there, log_ratio


def _kind(fn: Any) -> tuple[bool, type]:
    return is_discrete(fn), type(support_of(fn))


def discrete_supports(updates: Callable[[str, bool], bool], here: Visit) -> dict[str, Any]:
    return {
        n: support_of(site["fn"])
        for n, site in here.sites.items()
        if updates(n, is_discrete(site["fn"]))
    }
