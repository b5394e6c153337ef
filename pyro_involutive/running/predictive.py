"""The prior and posterior predictive draws that `sample` adds to its result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete
from pyro.poutine.messenger import Messenger

from ..posterior.black_box import SolverLog
from ..posterior.density import Density
from ..posterior.layout import Values, quoted
from ..posterior.observations import check_observation, convert_observation
from ..posterior.pyro_program import Message, PyroProgram
from ..warning_classes import ResultsWarning, Warn
from ..workers import ONE_AT_A_TIME, Workers
from .forward import Request
from .generated import factors_of
from .segments import Job, seed_generator
from .simulation import Draws, Simulated, simulate
from .tables import Groups

POSTERIOR = Request({"observation": "posterior_predictive"}, replicates=True)
PRIOR = Request(
    {"drawn": "prior", "computed": "prior", "observation": "prior_predictive"}, replicates=True
)
POSTERIOR_STREAM, PRIOR_STREAM, SUMMED_STREAM = range(3)  # of random numbers


@dataclass
class Predictive:
    """Simulates the model of a run. A failure only warns, since the draws must not be lost."""

    job: Job
    workers: Workers
    warn: Warn
    folder: Path | None

    def posterior(self, draws: Draws, has_summed_sites: bool) -> Groups:
        """Return the group `posterior_predictive`: new observations for each of the draws."""

        def groups() -> Groups:
            summed = self._summed_sites(draws) if has_summed_sites else {}
            whole = draws._replace(arrays={**draws.arrays, **summed})
            return self._simulate(POSTERIOR, whole, POSTERIOR_STREAM).groups

        return self._or_warning("posterior", groups)

    def prior(self, size: tuple[int, int]) -> Groups:
        """Return the groups `prior` and `prior_predictive`, for so many chains and draws."""

        def groups() -> Groups:
            simulated = self._simulate(PRIOR, Draws({}, size), PRIOR_STREAM)
            if factors := factors_of(simulated.trace):
                self.warn(
                    f"The prior draws ignore the factor {quoted(factors)}. If it is a part of the "
                    "prior, they do not follow that.",
                    ResultsWarning,
                )
            return simulated.groups

        return self._or_warning("prior", groups)

    def _or_warning(self, kind: str, groups: Callable[[], Groups]) -> Groups:
        try:
            return groups()
        except (Exception, KeyboardInterrupt) as error:
            self.warn(f"There are no {kind} predictive draws: {error!r}", ResultsWarning)
            return {}

    def _program(self) -> PyroProgram:
        assert self.job.kernel.model is not None
        return PyroProgram(self.job.kernel.model, self.job.args, self.job.kwargs)

    def _simulate(self, request: Request, draws: Draws, stream: int) -> Simulated:
        seed, program = (self.job.seed, stream), self._program()
        compile = bool(self.job.kernel._specification().settings.compile)
        return simulate(
            program, request, draws, seed, self.workers, compile, self.warn, self.folder
        )

    def _summed_sites(self, draws: Draws) -> Mapping[str, np.ndarray]:
        """Draw the sites that were summed out, given each of the draws and the data."""
        with ONE_AT_A_TIME, torch.random.fork_rng(devices=[]), SolverLog():
            seed_generator(self.job.seed, SUMMED_STREAM, 0)
            specification = self.job.kernel._specification()
            density = specification.bind(self._program(), self.job.initial_params[0])[0]
            rows = [
                _given(density, {n: torch.tensor(draws.arrays[n][index]) for n in density.names})
                for index in np.ndindex(draws.size)
            ]
        columns = {name: np.stack([row[name].numpy() for row in rows]) for name in density.summed}
        return {name: x.reshape(*draws.size, *x.shape[1:]) for name, x in columns.items()}


class _Observer(Messenger):
    def _pyro_sample(self, site: Message) -> None:
        if site["is_observed"]:
            convert_observation(site)
            check_observation(site)


def _given(density: Density, values: Values) -> Values:
    """Draw the sites that a density sums out, given `values` of the others."""
    program, typed = density.program, {n: density.typed(n, x) for n, x in values.items()}
    model = _Observer()(config_enumerate(poutine.condition(program.fn, typed)))
    inferred = infer_discrete(model, first_available_dim=-1 - density.plate_nesting)
    with torch.no_grad(), poutine.block(), program.numerics():
        nodes = poutine.trace(inferred).get_trace(*program.args, **program.kwargs).nodes
    return {name: nodes[name]["value"] for name in density.summed}
