"""Distributions whose support or formula, as torch has it, would give a wrong posterior.

Every run of a model passes its sites through `corrected`, so the rest of the package can trust
`support` and `log_prob`. A corrected distribution is a copy whose class is a subclass of its own.
"""

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    MixtureSameFamily,
    NegativeBinomial,
    StudentT,
    Transform,
    TransformedDistribution,
    VonMises,
)

from . import gamma_ratios
from .constraints import Circle, Image, Union
from .supports import interior_point, known_support, plain_constraint, support_of

_PARTS = "base_dist", "_component_distribution"  # the attributes that hold other distributions
_PERIODIC = VonMises, dist.SineBivariateVonMises, dist.SineSkewed
_FORMULAS: dict[Any, Callable[[Any, Tensor], Tensor]] = {
    NegativeBinomial.log_prob: gamma_ratios.negative_binomial,
    dist.GammaPoisson.log_prob: gamma_ratios.gamma_poisson,
    dist.BetaBinomial.log_prob: gamma_ratios.beta_binomial,
    dist.DirichletMultinomial.log_prob: gamma_ratios.dirichlet_multinomial,
    StudentT.log_prob: gamma_ratios.student_t,
}


def corrected(fn: Any, is_latent: bool) -> Any:
    """Return `fn` with its true support and a stable formula. Most need neither, and are returned
    as they are. Only a latent angle is confined to one period, since data may be in any."""
    if not isinstance(fn, Distribution):
        return fn
    for attribute in _PARTS:
        part = vars(fn).get(attribute)
        if part is not None and (new := corrected(part, is_latent)) is not part:
            fn = copy.copy(fn)
            setattr(fn, attribute, new)
    if correction := _correction_of(fn, is_latent):
        fn = copy.copy(fn)
        fn.__class__ = _subclass(fn.__class__, correction)
    return fn


def has_other_support(fn: Any, is_latent: bool) -> bool:
    """Whether the true support of `fn` is not the one that it declares."""
    twin = corrected(fn, is_latent)
    return twin is not fn and isinstance(known_support(twin), Image | Union | Circle)


def _correction_of(fn: Any, is_latent: bool) -> type | None:
    cls = type(fn)
    if cls.log_prob in _FORMULAS:
        return _StableFormula
    if cls.log_prob is MixtureSameFamily.log_prob:
        support = known_support(fn.component_distribution)
        return _OwnSupports if support is not None and _has_own_bounds(support) else None
    if cls.support is TransformedDistribution.support:
        is_plain = cls.log_prob is TransformedDistribution.log_prob
        return _ImageOfBase if is_plain and not _fills_codomain(fn) else None
    if is_latent and isinstance(fn, _PERIODIC) and support_of(fn) is constraints.real:
        return _OnCircle
    return None


@cache
def _subclass(cls: type, correction: type) -> type:
    return type(cls)(cls.__name__, (correction, cls), {"uncorrected": cls})


def _has_own_bounds(support: Any) -> bool:
    """Whether the members of a batch may differ in their supports."""
    has_tensor = any(isinstance(bound, Tensor) for bound in vars(support).values())
    return has_tensor or isinstance(support, Image | Union)


def _fills_codomain(fn: TransformedDistribution) -> bool:
    """Whether each transform gets all of its domain, so that torch's declared support is right."""
    reached = known_support(fn.base_dist)
    if reached is None:  # Torch's declaration is then all that is known.
        return True
    for transform in _flattened(fn.transforms):
        if reached is not constraints.real and not _is_same(reached, transform.domain):
            return False
        reached = plain_constraint(transform.codomain)
    return True


def _flattened(transforms: list[Transform]) -> list[Transform]:
    nested = (_flattened(x.parts) if isinstance(x, ComposeTransform) else [x] for x in transforms)
    return [transform for parts in nested for transform in parts]


def _is_same(support: Any, domain: Any) -> bool:
    """Whether two constraints are known to agree, but for their end points."""
    half_lines = constraints.positive, constraints.nonnegative
    domain = plain_constraint(domain)
    return support is domain or (support in half_lines and domain in half_lines)


class _StableFormula:
    def log_prob(self: Any, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return _FORMULAS[self.uncorrected.log_prob](self, value)


class _ImageOfBase:
    @property
    def support(self: Any) -> Any:
        declared = self.uncorrected.support.fget(self)
        return Image(self.base_dist.support, _flattened(self.transforms), declared)


class _OnCircle:
    @property
    def support(self: Any) -> Any:
        return constraints.independent(Circle(), len(self.event_shape))


class _OwnSupports:
    """A mixture in which each component counts only on its own support. Torch applies every
    component's formula everywhere, and Pareto's, for one, is finite below its scale."""

    @property
    def support(self: Any) -> Any:
        return Union(self.component_distribution.support)

    def log_prob(self: Any, value: Tensor) -> Tensor:
        components, events = self.component_distribution, len(self.event_shape)
        value = value.unsqueeze(-1 - events)
        inside = components.support.check(value)
        # A formula that is applied outside its support may put NaN into the gradient.
        is_kept = inside.reshape(inside.shape + (1,) * events)
        value = torch.where(is_kept, value, interior_point(components.support, value))
        terms = components.log_prob(value) + self.mixture_distribution.logits.log_softmax(-1)
        is_possible = inside.any(-1)
        terms = terms.masked_fill(~inside & is_possible.unsqueeze(-1), -math.inf)
        return terms.logsumexp(-1).masked_fill(~is_possible, -math.inf)
