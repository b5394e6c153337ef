"""The densities between the references and the posterior.

A rung has the log density a P + b L + c Q, and the rest of the prior untouched. P is the prior of
the continuous sites, L the likelihood, and Q a mixture that has been fitted in their place. Where a
prior has no sampler that is known to be right, a wide normal stands in P, and L gets their ratio.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ..native import attempt, live, require
from ..posterior.density import Density, ModelRun, Site, coordinates_of
from ..posterior.gaussian_field import gaussian_sites
from ..posterior.layout import Layout, Values, quoted
from ..posterior.pyro_program import Message, latent_sites, log_prob, scored_sites
from ..posterior.state import Failure
from ..posterior.supports import Unconstrained, is_periodic
from ..snapshots import Stateful, saved_as
from ..steps.block import Block, keeps_coordinates
from .mixture import GaussianMixture
from .samplers import follows_density, has_sampler, is_standard, trial_draws

TARGET = (1.0, 1.0, 0.0)  # the weights a, b and c of the posterior
RUNG = "(rung)"  # the held entry of a state that has those weights
WIDE, NARROW = 10.0, 1.5  # of the normal that stands in for an improper prior, and for another


class Path(Stateful):
    """Splits a model into its terms, and weights them.

    The weights are part of the values. To a kernel they are one more site that it holds fixed, so
    one program serves all the rungs, and learned coordinates follow the rung by themselves.
    """

    _saved = saved_as(mixture="mixture", widths="widths")

    def __init__(self, density: Density, start: Values, blocks: Sequence[Block]) -> None:
        like = density.layout.pack(start)
        sites = latent_sites(density.run(start).trace)
        whitened = [
            n for n in density.continuous if any(b.whitens and b.updates(n) for b in blocks)
        ]
        kept = {*gaussian_sites(density, start, whitened), *density.whitened}
        kept |= {n for n in density.names if sites[n]["fn"].shape() != density.sites[n].shape}
        transforms = density.transforms or {}
        self.charts = {
            n: Unconstrained(transforms.get(n), wraps=not is_periodic(sites[n]["fn"].support))
            for n in density.continuous
            if n not in kept
        }
        self.layout = Layout({n: x.shape for n, x in density.locate(start, self.charts).items()})
        own = {name: site for name, site in sites.items() if name not in density.whitened}
        self.improper = [name for name, site in own.items() if _is_improper(site)]
        self.replaced = [name for name, site in own.items() if not self._can_draw(density, site)]
        if lost := [name for name in self.replaced if name not in self.charts]:
            raise ValueError(
                f"Tempering draws from the prior, but cannot from that of site {quoted(lost)}, "
                "which is masked or scaled, or has no sampler that follows its log_prob. Give it "
                "a plain prior."
            )
        density = density.locating(start) if keeps_coordinates(blocks) else density
        self.target = like.new_tensor(TARGET)
        rung = Site(dist.Normal(self.target, 1.0), self.target.shape, like.dtype, like.device)
        self.density = replace(density, sites=density.sites | {RUNG: rung}, held=frozenset([RUNG]))
        self.tempered = replace(self.density, weighting=self)
        self.mixture = GaussianMixture(like.new_zeros(self.layout.size))
        self.widths = live(like.new_full((self.layout.size,), NARROW))

    def completed(self, values: Values) -> Values:
        """Add to the model's values what a replica at the posterior's rung holds besides."""
        return self.density.with_coordinates(values) | {RUNG: self.target}

    def at_rung(self, flat: Tensor, weights: Tensor) -> Tensor:
        """Return the same values under other weights."""
        return self.density.layout.pack(self.density.layout.unpack(flat) | {RUNG: weights})

    def __call__(self, density: Density, run: ModelRun) -> Tensor:
        a, b, c = run.values[RUNG]
        rest, prior, likelihood, mixture = self.terms(density, run, c != 0)
        return rest + a * prior + b * likelihood + (c * mixture).where(c != 0, 0)

    def of_likelihood(self, values: Values) -> Tensor:
        return values[RUNG][1]

    def widen(self, start: Values) -> None:
        """Let each stand-in reach past these values, and as far as its prior's own draws do."""
        located, widths = self.density.locate(start, self.charts), self.layout.unpack(self.widths)
        for name, fn in self.density.priors(start, self.replaced).items():
            if name not in self.replaced:
                continue
            width = (3 * located[name].abs()).clamp(min=WIDE if name in self.improper else NARROW)
            with self.density.program.numerics():
                if (draws := trial_draws(fn)) is not None:
                    reach = self.charts[name].locate(fn, draws.to(width)).abs().nanmedian(0)[0]
                    width = width.maximum(NARROW * reach.nan_to_num(0, 0))
            widths[name].copy_(width)

    def _can_draw(self, density: Density, site: Message) -> bool:
        """Return whether the reference may take this site from its own sampler."""
        if _is_weighted(site):
            return False
        name = site["name"]
        fn = density.sites[name].fn if name in density.sites else site["fn"]
        with density.program.numerics():
            if is_standard(fn):
                return has_sampler(fn)
            return name not in self.charts and has_sampler(fn) and follows_density(fn)

    def terms_at(self, flat: Tensor) -> Tensor:
        """P, L and Q at these values. Where the model fails, the likelihood is zero."""

        def compute() -> Tensor:
            run = self.density.run(self.density.layout.unpack(flat))
            terms = torch.stack(self.terms(self.density, run, flat.new_ones(()))[1:])
            require(terms.isfinite(), Failure.NOT_FINITE, "the density is not finite")
            return terms

        with torch.no_grad():
            return attempt(compute, flat.new_tensor([0, -math.inf, 0]))[1]

    def terms(
        self, density: Density, run: ModelRun, has_mixture: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the rest of the prior, P, L and Q."""
        known = {n: x for n, x in run.coordinates.items() if run.charts[n] == self.charts.get(n)}
        zero, nodes = self.widths.new_zeros(()), run.trace.nodes
        prior, mixture, coordinates = zero, zero, {}
        with density.program.numerics():
            plain = {name: log_prob(nodes[name]) for name in self.charts}
            rest, likelihood = _split(density, run.trace, plain)
            for name, widths in self.layout.unpack(self.widths).items():
                bijection, value = self.charts[name].bijection(nodes[name]["fn"]), run.values[name]
                x = run.values.get(coordinates_of(name), known.get(name))
                coordinates[name] = x = bijection.inv(value) if x is None else x
                mixture = mixture - (log_jacobian := bijection.log_abs_det_jacobian(x, value).sum())
                own = plain[name]
                if name in self.replaced:
                    own = dist.Normal(zero, widths).log_prob(x).sum() - log_jacobian
                    likelihood = likelihood + plain[name] - own
                prior = prior + own
        if coordinates:
            mixture = mixture + self.mixture.log_prob(self.layout.pack(coordinates), has_mixture)
        return zero + rest, prior, zero + likelihood, mixture


def _split(density: Density, trace: Any, left_out: Values) -> tuple[Any, Any]:
    """Return the prior but for some terms, and the likelihood. Factors count to the likelihood."""
    sites = [site for site in scored_sites(trace) if site["name"] not in left_out]
    if not density.summed:
        prior = sum(log_prob(site) for site in sites if not site["is_observed"])
        return prior, sum(log_prob(site) for site in sites if site["is_observed"])
    joint, latent = density.log_sites(trace), trace.copy()
    for name in trace.observation_nodes:
        latent.remove_node(name)
    prior = density.log_sites(latent)
    return prior - sum(left_out.values()), joint - prior


def _layers(fn: Any) -> list[Any]:
    return [fn, *_layers(inner)] if (inner := getattr(fn, "base_dist", None)) else [fn]


def _is_weighted(site: Message) -> bool:
    is_scaled = isinstance(site["scale"], Tensor) or site["scale"] != 1
    masks = [site["mask"], *(getattr(fn, "_mask", None) for fn in _layers(site["fn"]))]
    return is_scaled or any(x is not None and not torch.as_tensor(x).all() for x in masks)


def _is_improper(site: Message) -> bool:
    """The entries that `obs_mask` leaves unused get a proper prior from a factor of ours."""
    is_flat = any(isinstance(fn, dist.ImproperUniform) for fn in _layers(site["fn"]))
    return is_flat or (_is_weighted(site) and not site["name"].endswith("_unobserved"))
