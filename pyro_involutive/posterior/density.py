"""The joint density of a model's latent sites."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import torch
from pyro import poutine
from pyro.distributions import ImproperUniform, Normal, constraints
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from torch import Tensor

from ..native import Abort
from .edges import FromCoordinates, keeps_edge_mass
from .gaussians import gaussian_of
from .layout import Layout, Values, quoted
from .observations import check_observation
from .pyro_program import (
    Message,
    PyroProgram,
    log_prob,
    require_support,
    scored_sites,
)
from .state import Failure
from .supports import Chart, Unconstrained, is_discrete, support_of


class Site(NamedTuple):
    """A latent site as the model first showed it."""

    fn: Any
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device

    @property
    def is_discrete(self) -> bool:
        return is_discrete(self.fn)

    @property
    def support(self) -> Any:
        return support_of(self.fn)


class StructureError(ValueError):
    """The model ran with other latent sites than before."""

    def __init__(self, finding: str) -> None:
        super().__init__(
            f"{finding}, but this kernel needs the same sites in every run of the model. "
            "Change the structure with InvolutiveMH or DiscreteMH, and move continuous sites "
            "between jumps with HMC, NUTS, MALA or RandomWalk in Gibbs."
        )


def white(name: str) -> str:
    """Return the name under which the state holds the white noise behind a Gaussian site."""
    return f"{name} (white)"


def coordinates_of(name: str) -> str:
    """Return the name under which the state holds the unconstrained coordinates of a site."""
    return f"{name} (coordinates)"


def white_site(like: Site, shape: Sequence[int]) -> Site:
    zeros = torch.zeros(tuple(shape), dtype=like.dtype, device=like.device)
    return like._replace(fn=Normal(zeros, 1.0, validate_args=False), shape=zeros.shape)


class ModelRun(NamedTuple):
    """One run of the model."""

    trace: poutine.Trace
    values: Values
    log_weight: Any  # what the charts add to the log density, such as their Jacobians
    charts: Mapping[str, Chart] = MappingProxyType({})  # of the sites that were not given
    coordinates: Mapping[str, Tensor] = MappingProxyType({})  # of those sites in their charts


class Weighting(Protocol):
    """Weights for the terms of a density, which it reads from held entries of the state."""

    def __call__(self, density: "Density", run: ModelRun) -> Tensor:
        """Return the weighted sum of the sites' terms."""

    def of_likelihood(self, values: Values) -> Tensor:
        """Return the power to which the likelihood is raised."""


class _AllPlaced(Exception):
    """Ends a run of the model early."""


@dataclass(frozen=True)
class Density:
    """A model with its data, and the sites that a chain's state holds of it."""

    program: PyroProgram
    sites: dict[str, Site]  # the sites of the chain's state
    summed: frozenset[str] = frozenset()  # discrete sites that are enumerated and summed out
    plate_nesting: int = 0
    transforms: Mapping[str, Any] | None = None  # the user's unconstraining transforms
    dtype: torch.dtype = torch.float64  # of the continuous values that the model gets
    whitened: frozenset[str] = frozenset()  # Gaussian sites that follow from their white noise
    extra_terms: tuple[Callable[[Values], Tensor], ...] = ()  # of the log density
    has_jumps: bool = False  # whether other values may lead to other sites
    constants: Values | None = None  # under jumps, the values that decide this one structure
    located: frozenset[str] = frozenset()  # sites whose coordinates the state holds as well
    held: frozenset[str] = frozenset()  # entries of the state that are no site, and never move
    weighting: Weighting | None = None  # if the terms of the model do not all count in full

    @cached_property
    def layout(self) -> Layout:
        return Layout({name: site.shape for name, site in self.sites.items()})

    @cached_property
    def supports(self) -> dict[str, Any]:
        """The supports of the continuous sites. Their bounds may vary, but never their kind."""
        return {name: self.sites[name].support for name in map(self.moved, self.continuous)}

    @property
    def names(self) -> list[str]:
        """The sites under the model's own names."""
        hidden = {*map(white, self.whitened), *map(coordinates_of, self.located), *self.held}
        return sorted(self.sites.keys() - hidden)

    @property
    def continuous(self) -> list[str]:
        return [name for name in self.names if not self.sites[name].is_discrete]

    @property
    def draw_dtype(self) -> torch.dtype:
        """One type that holds the values of all sites, and NaN where they may be absent."""
        dtypes = [site.dtype for site in self.sites.values()] or [torch.float64]
        return reduce(torch.promote_types, dtypes, torch.float32 if self.has_jumps else dtypes[0])

    def keeps_edge_mass(self, name: str, fn: Any = None) -> bool:
        """Return whether the site's prior is computed from its coordinates, where it has any."""
        return keeps_edge_mass(fn or self.sites[name].fn) and name not in (self.transforms or {})

    def moved(self, name: str) -> str:
        """Return the name of what a kernel moves for this site: the site itself, or its white
        noise.
        """
        return white(name) if name in self.whitened else name

    def values(self, flat: Tensor) -> Values:
        """Unpack a state for the user's code, which sees no held entries."""
        parts = self.layout.unpack(flat).items()
        return {name: self.typed(name, x) for name, x in parts if name not in self.held}

    def unconstrained(self, names: Collection[str]) -> dict[str, Chart]:
        transforms = self.transforms or {}
        return {name: Unconstrained(transforms.get(name)) for name in map(self.moved, names)}

    def typed(self, name: str, value: Tensor) -> Tensor:
        if name in self.sites and self.sites[name].is_discrete:
            return value.to(self.sites[name].dtype)
        return value.to(self.dtype) if value.is_floating_point() else value

    def whitening(self, names: Collection[str]) -> "Density":
        """Return the same posterior with these Gaussian sites non-centred."""
        fresh = (name for name in names if name not in self.whitened)
        new = {white(name): white_site(self.sites[name], self.sites[name].shape) for name in fresh}
        return replace(self, sites=self.sites | new, whitened=self.whitened | set(names))

    def locating(self, values: Values) -> "Density":
        """Return the same posterior, with a state that also holds the coordinates of the sites that
        keep their edge mass.

        Values that round to the edge can then pass from one chain to another.
        """
        names = [name for name in self.continuous if self.keeps_edge_mass(name)]
        located = self.locate(values, self.unconstrained(names))
        new = {coordinates_of(n): white_site(self.sites[n], x.shape) for n, x in located.items()}
        return replace(self, sites=self.sites | new, located=frozenset(names))

    def with_coordinates(self, values: Values) -> Values:
        """Return the model's own `values`, with the coordinates that the state holds too."""
        found = {n: Unconstrained().locate(self.sites[n].fn, values[n]) for n in self.located}
        return values | {coordinates_of(name): x for name, x in found.items()}

    def log_density(self, run: ModelRun) -> Tensor:
        with self.program.numerics(is_plain=not self.extra_terms):
            terms = self.weighting(self, run) if self.weighting else self.log_sites(run.trace)
            return terms + (run.log_weight + self.log_extra(run.values))

    def log_sites(self, trace: poutine.Trace) -> Tensor:
        """Return the sum of the sites' terms, with whatever is enumerated summed out."""
        if not self.summed:
            return torch.stack([log_prob(site) for site in scored_sites(trace)]).sum()
        for site in scored_sites(trace):
            if site["is_observed"]:
                check_observation(site)
        return TraceEinsumEvaluator(trace, True, self.plate_nesting).log_prob(trace).double()

    def log_extra(self, values: Values) -> Any:
        own = [(name, x) for name, x in values.items() if name not in self.held]
        return sum(f({name: self.typed(name, x) for name, x in own}) for f in self.extra_terms)

    def log_prior(self, given: Values, coordinates: Values, charts: Mapping[str, Chart]) -> Tensor:
        """Return the terms of the charted sites alone.

        The model is run no further than they need.
        """
        priors: dict[str, Any] = {}
        names = [name for name in self.names if self.moved(name) in charts]
        run = self.run(given, coordinates, charts, until=names, seen=priors)
        with self.program.numerics():
            plain = (name for name in names if name not in self.whitened)
            terms = (priors[name].log_prob(run.values[name]).sum() for name in plain)
            return sum(terms, run.log_weight + next(iter(coordinates.values())).new_zeros(()))

    def locate(self, values: Values, charts: Mapping[str, Chart]) -> Values:
        """Return the coordinates of `values` in the charts."""
        priors = self.priors(values, [name for name in charts if name in self.names])
        with self.program.numerics():
            return {
                name: values[coordinates_of(name)]
                if name in self.located
                else chart.locate(priors.get(name, self.sites[name].fn), values[name])
                for name, chart in charts.items()
            }

    def priors(self, values: Values, names: Collection[str]) -> dict[str, Any]:
        """Return the distributions that these sites have, given `values`."""
        found: dict[str, Any] = {}
        if names:
            self.run(values, until=names, seen=found)
        return found

    def run(
        self,
        given: Values,
        coordinates: Values | None = None,
        charts: Mapping[str, Chart] | None = None,
        until: Collection[str] = (),
        seen: dict[str, Any] | None = None,
    ) -> ModelRun:
        """Sites with a chart are placed at their coordinates, and the others are given. The run
        stops early once it has passed all the sites of `until`, which spares the likelihood."""
        values = {name: given[name] for name in self.held}
        log_weights, waiting = [], set(until)

        def place(name: str, fn: Any) -> bool:
            if charts and coordinates and name in charts:
                values[name], log_weight, counts_prior = charts[name].place(fn, coordinates[name])
                log_weights.append(log_weight)
                return counts_prior
            values[name] = (self.constants or {}).get(name, given[name])
            require_support(name, fn, values[name])
            return True

        def supply(site: Message) -> None:
            name, fn = site["name"], site["fn"]
            if name in self.summed:
                return
            self._require_known(name, fn)
            if name not in self.whitened:
                place(name, fn)
                x = (coordinates or {}).get(name)
                if name in self.located:
                    x = given[coordinates_of(name)] if x is None else x
                    values[coordinates_of(name)] = x
                if x is not None and self.keeps_edge_mass(name, fn):
                    values[name] = values[name].clamp(min=torch.finfo(self.dtype).tiny)
                    site["fn"] = FromCoordinates(fn, x)
            else:
                if place(white(name), self.sites[white(name)].fn):
                    log_weights.append(-values[white(name)].square().sum() / 2)
                gaussian = gaussian_of(fn)
                assert gaussian is not None
                values[name] = gaussian.mean + gaussian.colour(values[white(name)])
                site["fn"] = ImproperUniform(constraints.real, fn.batch_shape, fn.event_shape)
            site["value"] = self.typed(name, values[name])
            if seen is not None:
                seen[name] = fn
            waiting.discard(name)
            if until and not waiting:
                raise _AllPlaced

        try:
            trace = self._enumerating.run(supply)
        except _AllPlaced:
            return ModelRun(poutine.Trace(), values, sum(log_weights))
        if missing := sorted(self.sites.keys() - values.keys()):
            raise self._changed(f"Site {quoted(missing)} exists on one branch only")
        return ModelRun(trace, values, sum(log_weights), charts or {}, coordinates or {})

    def _changed(self, finding: str) -> Exception:
        """Where another kernel makes the jumps, leaving the structure is merely a rejection."""
        is_error = self.constants is None
        return StructureError(finding) if is_error else Abort(Failure.OUTSIDE_SUPPORT, finding)

    def _require_known(self, name: str, fn: Any) -> None:
        if name not in self.sites:
            raise self._changed(f'Site "{name}" exists on one branch only')
        shape, known = fn.batch_shape + fn.event_shape, self.sites[name].shape
        if shape[len(shape) - len(known) if self.summed else 0 :] != known:
            raise self._changed(f'Site "{name}" changes its shape')

    @cached_property
    def _enumerating(self) -> PyroProgram:
        if not self.summed:
            return self.program

        def configure(site: Message) -> Any:
            return {"enumerate": "parallel" if site["name"] in self.summed else None}

        model = poutine.infer_config(config_enumerate(self.program.fn), configure)
        return replace(self.program, fn=poutine.enum(model, -1 - self.plate_nesting))
