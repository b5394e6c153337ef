"""The joint density of a model's latent sites."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from torch import Tensor

from .layout import Layout, Values, quoted
from .program import Message, Program, check_observation, log_prob, require_support, scored_sites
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
            "Sample a model whose structure changes with InvolutiveMH."
        )


@dataclass(frozen=True)
class Density:
    program: Program
    sites: dict[str, Site]  # the sites of the chain's state
    summed: frozenset[str] = frozenset()  # discrete sites that are enumerated and summed out
    plate_nesting: int = 0
    transforms: Mapping[str, Any] | None = None  # the user's unconstraining transforms
    dtype: torch.dtype = torch.float64  # of the continuous values that the model gets

    @cached_property
    def layout(self) -> Layout:
        return Layout({name: site.shape for name, site in self.sites.items()})

    @cached_property
    def supports(self) -> dict[str, Any]:
        """Of the continuous sites. Their bounds may change from run to run; their kind does not."""
        return {name: site.support for name, site in self.sites.items() if not site.is_discrete}

    def values(self, flat: Tensor) -> Values:
        return {name: self.typed(name, x) for name, x in self.layout.unpack(flat).items()}

    def unconstrained(self, names: Collection[str]) -> dict[str, Chart]:
        return {name: Unconstrained((self.transforms or {}).get(name)) for name in names}

    def typed(self, name: str, value: Tensor) -> Tensor:
        dtype = self.sites[name].dtype
        return value.to(self.dtype if dtype.is_floating_point else dtype)

    def evaluate(
        self, given: Values, coordinates: Values | None = None, charts: Mapping[str, Chart] = {}
    ) -> tuple[Tensor, Values]:
        """The log density and all values. Sites with a chart are placed at their coordinates."""
        trace, values, log_weight = self.run(given, coordinates or {}, charts)
        with self.program.numerics():
            return self._log_joint(trace) + log_weight, values

    def locate(self, values: Values, charts: Mapping[str, Chart]) -> Values:
        """The coordinates of `values` in the charts."""
        if not charts:
            return {}
        nodes = self.run(values, {}, {})[0].nodes
        with self.program.numerics():
            return {
                name: chart.locate(nodes[name]["fn"], values[name])
                for name, chart in charts.items()
            }

    def run(
        self, given: Values, coordinates: Values, charts: Mapping[str, Chart]
    ) -> tuple[poutine.Trace, Values, Any]:
        values: Values = {}
        log_weights = []

        def supply(site: Message) -> None:
            name = site["name"]
            if name in self.summed:
                return
            if name not in self.sites:
                raise StructureError(f'Site "{name}" exists on one branch only')
            if site["fn"].shape() != self.sites[name].shape:
                raise StructureError(f'Site "{name}" changes its shape')
            if name in charts:
                value, log_weight, counts_prior = charts[name].place(site["fn"], coordinates[name])
                log_weights.append(log_weight)
                site["fn"] = site["fn"] if counts_prior else site["fn"].mask(False)
            else:
                value = given[name]
                require_support(site, value)
            values[name], site["value"] = value, self.typed(name, value)

        trace = self._enumerating.run(supply)
        if missing := sorted(self.sites.keys() - values.keys()):
            raise StructureError(f"Site {quoted(missing)} exists on one branch only")
        return trace, values, sum(log_weights)

    @cached_property
    def _enumerating(self) -> Program:
        if not self.summed:
            return self.program

        def configure(site: Message) -> Any:
            return {"enumerate": "parallel" if site["name"] in self.summed else None}

        model = poutine.infer_config(config_enumerate(self.program.fn), configure)
        return replace(self.program, fn=poutine.enum(model, -1 - self.plate_nesting))

    def _log_joint(self, trace: poutine.Trace) -> Tensor:
        if not self.summed:
            return torch.stack([log_prob(site) for site in scored_sites(trace)]).sum()
        for site in scored_sites(trace):
            if site["is_observed"]:
                check_observation(site)
        return TraceEinsumEvaluator(trace, True, self.plate_nesting).log_prob(trace).double()
