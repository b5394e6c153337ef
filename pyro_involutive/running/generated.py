"""What follows from a draw: deterministic sites, the log-likelihood and the log density."""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..chains.padding import unpadded
from ..chains.run import ChainRun
from ..native import DIFFERS, Abort, Specialised, attempt
from ..posterior.density import ModelRun, white
from ..posterior.initialization import prior_draws
from ..posterior.layout import Packed, Values, quoted
from ..posterior.observations import is_observation
from ..posterior.probes import fixed_seed
from ..posterior.pyro_program import (
    UNUSED,
    is_computed,
    latent_sites,
    pointwise_log_prob,
    scored_sites,
)
from ..posterior.structures import replay, trace_at, with_other_discrete_values
from ..posterior.supports import Unconstrained, is_discrete
from ..warning_classes import ResultsWarning
from .tables import Key, as_row, steady_shapes

PRIOR_DRAWS = 50

LP = "sample_stats", "lp"


class GeneratedQuantities:
    """It leaves out `lp` where that is minus the potential that the chain reports anyway."""

    def __init__(self, run: ChainRun, log_likelihood: bool) -> None:
        self._density = density = run.density
        self._log_likelihood, self._with_lp = log_likelihood, not run.potential_is_joint
        trace = trace_at(density, run.start)
        if log_likelihood and (factors := factors_of(trace)):
            run.settings.warn(
                f"The log-likelihood leaves out the factor {quoted(factors)}. If that holds "
                "observations, such as censored ones, LOO and WAIC miss them. Observe them with "
                "pyro.sample instead, such as a Bernoulli of their chance with obs=1.",
                ResultsWarning,
            )
        found = [self._read(trace, run.start)]
        if density.has_jumps:
            found = self._prior_runs() or found
        elif density.summed:
            found.append(self._read(replay(density, run.start), None))
        self.shapes, lost = steady_shapes(found)
        if lost:
            run.settings.warn(
                f"The results leave out site {quoted(lost)}, which changes its shape or depends on "
                "a discrete site that is summed out.",
                ResultsWarning,
            )
        self._size, flat = sum(map(math.prod, self.shapes.values())), density.layout.pack(run.start)
        is_native = run.chain.diagnostics()["path"] != "eager" and not density.has_jumps
        settings = run.settings._replace(compile=bool(self._size) and is_native)
        self._of_flat = settings.compiled(self._from_flat, flat)
        self._compiles = run.settings.compile
        row = lambda layout, flat: (None, self._row(layout.unpack(flat)))  # noqa: E731
        self.by_path = Specialised(row, settings.compiler)  # for a model with jumps
        others = with_other_discrete_values(density, flat) if settings.compile else ()
        if not all(self._of_flat.agrees((values,)) for values in (flat, *others)):
            self._of_flat.fall_back(DIFFERS)

    def __call__(self, draws: Values, count: int) -> Tensor:
        """The generated quantities, in one row for each of `count` draws."""
        like = next(iter(draws.values()), torch.zeros((), dtype=torch.float64))
        rows = like.new_empty(count, self._size)
        if not self._size:
            return rows
        if self._density.has_jumps or not draws:
            for index, row in enumerate(rows):
                row.copy_(self._of_padded({name: x[index] for name, x in draws.items()}))
            return rows
        flat = self._density.layout.pack_rows(draws)
        return self._of_flat.on_rows(flat)

    def unknown(self, count: int) -> Tensor:
        """Return rows of NaN in place of the generated quantities."""
        return torch.full((count, self._size), math.nan, dtype=torch.float64)

    def _of_padded(self, draw: Values) -> Tensor:
        values = unpadded(draw)
        found = self.by_path(*Packed.of(values)) if self._compiles and values else None
        return found[1] if found else self._row(values)

    def _from_flat(self, flat: Tensor) -> Tensor:
        values, unknown = self._density.layout.unpack(flat), flat.new_full((self._size,), math.nan)
        return attempt(lambda: self._row(values), unknown)[1]

    def _row(self, values: Values) -> Tensor:
        found = self._read(trace_at(self._density, values), values)
        like = next(iter(values.values()), torch.zeros((), dtype=torch.float64))
        return as_row(found, self.shapes, like)

    def _read(self, trace: Any, values: Values | None) -> dict[Key, Tensor]:
        """Without `values`, only the shapes of the result are of use."""
        found = {
            ("posterior", name): site["value"].detach()
            for name, site in trace.nodes.items()
            if is_computed(site) and isinstance(site["value"], Tensor)
        }
        with torch.no_grad(), self._density.program.numerics():
            for site in filter(is_observation, scored_sites(trace) if self._log_likelihood else ()):
                found["log_likelihood", site["name"]] = pointwise_log_prob(site)
            if self._with_lp:
                found[LP] = self._lp(trace, values) if values else torch.zeros(())
        return found

    def _lp(self, trace: Any, values: Values) -> Tensor:
        """As in Stan, the log density of the unconstrained coordinates."""
        density = self._density
        log_weight: Any = sum(-values[white(n)].square().sum() / 2 for n in density.whitened)
        for name, site in latent_sites(trace).items():
            if not is_discrete(site["fn"]):
                with suppress(NotImplementedError):
                    bijection = Unconstrained((density.transforms or {}).get(name)).bijection(
                        site["fn"]
                    )
                    x = values[name] if name in values else site["value"]
                    log_weight = (
                        log_weight + bijection.log_abs_det_jacobian(bijection.inv(x), x).sum()
                    )
        return density.log_density(ModelRun(trace, values, log_weight))

    def _prior_runs(self) -> list[dict[Key, Tensor]]:
        """The seed is fixed, since all chains must arrive at the same shapes."""
        found = []
        with fixed_seed():
            for values in prior_draws(self._density.program, PRIOR_DRAWS):
                with suppress(Abort, torch.linalg.LinAlgError):
                    found.append(self._read(replay(self._density, values), None))
        return found


def factors_of(trace: Any) -> list[str]:
    """The names of the model's own `pyro.factor` statements."""
    sites = (site for site in scored_sites(trace) if site["is_observed"])
    names = (site["name"] for site in sites if not (is_observation(site) or is_computed(site)))
    return [name for name in names if not name.endswith(UNUSED)]
