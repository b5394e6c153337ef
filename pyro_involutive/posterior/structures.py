"""Models whose latent sites come, go and change shape."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import Unsupported, trace
from .auxiliary import InvolutionError, Scored, supports_of
from .density import Density, Site
from .layout import Values, quoted
from .potential import Potential
from .probes import fixed_seed
from .pyro_program import Message, latent_sites, log_prob, require_support, scored_sites
from .supports import is_discrete

PRIOR_PROBES = 12


def tracing_obstacle(density: Density, values: Values) -> str | None:
    """Why the model cannot be traced. If it can, no value decides which sites there are."""
    potential = Potential(density, {}, values, gradient=False)
    flat = density.layout.pack(values)
    try:
        trace(potential, (flat[:0], flat))
    except Unsupported as error:
        return str(error)
    return None


def with_other_discrete_values(density: Density, flat: Tensor) -> Iterator[Tensor]:
    """The flat values with their discrete sites moved a little, and drawn from their priors."""
    values, constants = density.layout.unpack(flat), density.constants or {}
    names = [n for n, site in density.sites.items() if site.is_discrete and n not in constants]
    for shift in (-2, -1, 1, 2) if names else ():
        shifted = {name: values[name] + shift for name in names}
        inside = {name: density.sites[name].support.check(x) for name, x in shifted.items()}
        kept = {
            n: x.where(inside[n], values[n])
            for n, x in shifted.items()
            if inside[n].shape == x.shape
        }
        yield density.layout.pack(values | kept)
    with fixed_seed():
        draws = [{n: density.sites[n].fn.sample() for n in names} for _ in range(PRIOR_PROBES)]
    yield from (density.layout.pack(values | draw) for draw in draws if draw)


_dtypes: dict[type, torch.dtype] = {}


def dtype_of(fn: Any, continuous: torch.dtype) -> torch.dtype:
    """Categories are integers. Other discrete values are floats of the default type."""
    if not is_discrete(fn):
        return continuous
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    if type(fn) not in _dtypes:
        with torch.random.fork_rng(devices=[]):
            _dtypes[type(fn)] = fn.sample().dtype
    return torch.get_default_dtype() if _dtypes[type(fn)].is_floating_point else _dtypes[type(fn)]


class ScoredTrace(NamedTuple):
    """One run of a model with whatever sites its values lead to."""

    sites: dict[str, Message]  # the latent ones
    terms: Values  # of the log density: one per site, and under "" what a mixture adds

    @property
    def values(self) -> Values:
        return {name: site["value"] for name, site in self.sites.items()}

    @property
    def scored(self) -> Scored:
        log_density = torch.stack(list(self.terms.values())).sum()
        return Scored(self.values, log_density, supports_of(self.sites))


def scored_trace(density: Density, choose: Callable[[str, Any], Tensor]) -> ScoredTrace:
    """Run the model with `choose(name, distribution)` as each latent value."""

    def supply(site: Message) -> None:
        value = choose(site["name"], site["fn"])
        require_support(site["name"], site["fn"], value)
        site["value"] = value.to(dtype_of(site["fn"], density.dtype), copy=True)

    with torch.no_grad():
        run = density.program.run(supply)
        with density.program.numerics():
            terms = {site["name"]: log_prob(site) for site in scored_sites(run)}
            result = ScoredTrace(latent_sites(run), terms)
            if density.extra_terms:
                result.terms[""] = density.log_extra(result.values)
    return result


def scored_trace_at(density: Density, values: Values) -> ScoredTrace:
    """`values` must hold exactly the sites that the model then has. Empty ones may be left out."""

    def choose(name: str, fn: Any) -> Tensor:
        shape = fn.shape()
        if name not in values and 0 in shape:
            return next(iter(values.values())).new_zeros(shape)
        if name not in values:
            raise InvolutionError(f'The involution drops site "{name}", which the model samples.')
        if values[name].shape != shape:
            raise InvolutionError(
                f'The involution gives site "{name}" shape {tuple(values[name].shape)}, but the '
                f"model then samples it with shape {tuple(shape)}."
            )
        return values[name]

    result = scored_trace(density, choose)
    if extra := sorted(values.keys() - result.sites.keys()):
        raise InvolutionError(
            f"The involution returns {quoted(extra)}, which the model then does not sample."
        )
    return result


def replay(density: Density, values: Values, is_random: bool = False) -> Any:
    """The trace of the plain model. Sites that `values` lacks are drawn, which advances torch's
    generator only with `is_random`."""

    def supply(site: Message) -> None:
        if site["name"] in values:
            site["value"] = values[site["name"]].to(dtype_of(site["fn"], density.dtype), copy=True)

    with torch.no_grad(), torch.random.fork_rng(devices=[], enabled=not is_random):
        return density.program.run(supply)


def trace_at(density: Density, values: Values) -> Any:
    """The trace at a state of the chain, with whatever is summed out enumerated."""
    with torch.no_grad():
        return replay(density, values) if density.has_jumps else density.run(values).trace


def fixed_at(density: Density, there: ScoredTrace, constants: Collection[str] = ()) -> Density:
    """The density on the structure of one trace. `constants` are sites whose values decide it."""
    values = there.values
    sites = {n: Site(there.sites[n]["fn"], x.shape, x.dtype, x.device) for n, x in values.items()}
    return replace(
        density, sites=sites, has_jumps=False, constants={n: values[n] for n in constants}
    )
