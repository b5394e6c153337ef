"""Whether a prior's `sample` can be trusted to follow its `log_prob`.

MCMC calls only `log_prob`, so users often give a prior of their own a placeholder for a sampler, or
let it inherit one that no longer fits. Tempering draws from the prior, and would then be wrong.
"""

import logging
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, LKJCholesky

from ..posterior.probes import fixed_seed
from ..posterior.supports import is_discrete

logger = logging.getLogger(__name__)

LIBRARIES = {"torch", "pyro", "gpytorch", __name__.partition(".")[0]}
TRIAL_DRAWS = 4000
MAX_SCORE = 6.0  # in standard errors, so that a right sampler does not fail by chance


def is_standard(fn: Distribution) -> bool:
    """Whether the sampler, the density and the support of `fn` and its parts are a library's."""
    for name in ("sample", "rsample", "log_prob", "support"):
        owner = next(cls for cls in type(fn).__mro__ if name in vars(cls))
        if name in vars(fn) or owner.__module__.partition(".")[0] not in LIBRARIES:
            return False
    parts = (part for part in vars(fn).values() if isinstance(part, Distribution))
    return all(map(is_standard, parts))


def trial_draws(fn: Distribution) -> Tensor | None:
    """Return draws of `fn` along a first axis, or None if its sampler does not give any."""
    shape = fn.batch_shape + fn.event_shape
    try:
        with fixed_seed():
            draws = fn.sample((TRIAL_DRAWS,))
    except Exception as error:  # A placeholder may raise anything.
        logger.debug("The sampler of a %s gives no draws: %r.", type(fn).__name__, error)
        return None
    return draws if getattr(draws, "shape", None) == (TRIAL_DRAWS, *shape) else None


def has_sampler(fn: Distribution) -> bool:
    """Whether `fn` can be drawn from. Torch's draws of an LKJ do not follow its density."""
    inner: Any = fn
    while hasattr(inner, "base_dist"):
        inner = inner.base_dist
    try:
        with fixed_seed():
            fn.sample()
    except NotImplementedError:
        return False
    return not isinstance(inner, LKJCholesky)


def follows_density(fn: Any) -> bool:
    """Test a sampler by one Metropolis step from each of its draws.

    If the draws follow `log_prob`, the step changes neither their mean nor their spread. That finds
    placeholders, though not a small error, so it serves only where no stand-in can be used.
    """
    with fixed_seed():
        before = trial_draws(fn)
        if before is None:
            before = torch.stack([fn.sample() for _ in range(TRIAL_DRAWS)])
        noise, spread = torch.randn_like(before.double()), before.double().std(0)
    step = noise.sign() if is_discrete(fn) else noise * spread.where(spread > 0, 1)
    after = before + step.to(before)
    events = (1,) * len(fn.event_shape)
    inside = fn.support.check(after)
    after = after.where(inside.reshape(inside.shape + events), before)
    chances = (fn.log_prob(after) - fn.log_prob(before)).clamp(max=0).exp().nan_to_num(0)
    before, after = (x - before.double().mean(0) for x in (before, after))
    changes = torch.stack([after - before, after.square() - before.square()])
    changes = changes * chances.reshape(chances.shape + events)
    errors = changes.std(1) / TRIAL_DRAWS**0.5
    return bool((changes.mean(1).abs() <= MAX_SCORE * errors).all())
