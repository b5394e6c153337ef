"""Draws of new observations, one set for each draw of the posterior."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.infer import config_enumerate, infer_discrete
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..chains.padding import unpadded
from ..checking.simulation import simulate_observation
from ..native import Compiler
from ..posterior.black_box import SolverLog
from ..posterior.density import Density
from ..posterior.layout import Layout, Values
from ..posterior.observations import check_observation, convert_observation, is_observation
from ..posterior.pyro_program import Message, PyroProgram, scored_sites
from ..posterior.structures import replay
from ..workers import ONE_AT_A_TIME, Payload
from .segments import Job, seed_generator


def predict(
    payload: Payload[Job], chain: int, posterior: dict[str, np.ndarray], count: int
) -> dict[str, np.ndarray]:
    """For each observed site that keeps its shape, a row for each of one chain's `count` draws."""
    with ONE_AT_A_TIME, payload.opened() as job, torch.random.fork_rng(devices=[]), SolverLog():
        seed_generator(job.seed, chain, 1)
        specification = job.kernel._specification()
        assert specification.model is not None
        program = PyroProgram(specification.model, job.args, job.kwargs)
        density = specification.bind(program, job.initial_params[chain])[0]
        columns = {name: torch.tensor(x, dtype=torch.float64) for name, x in posterior.items()}
        draws = [{name: x[index] for name, x in columns.items()} for index in range(count)]
        if any(x.isnan().any() for x in columns.values()) or density.summed or not columns:
            rows = [_simulated(density, unpadded(draw)) for draw in draws]
        else:
            layout = Layout({name: x.shape for name, x in draws[0].items()})
            simulate: Any = lambda flat: _simulated(density, layout.unpack(flat))  # noqa: E731
            if specification.settings.compile:
                simulate = Compiler().compile(simulate, layout.pack(draws[0]))
            rows = [simulate(flat) for flat in layout.pack_rows(columns)]
    shapes = {name: {getattr(row.get(name), "shape", None) for row in rows} for name in rows[0]}
    steady = (name for name in shapes if len(shapes[name]) == 1)
    return {name: torch.stack([row[name] for row in rows]).cpu().numpy() for name in steady}


class _Simulator(Messenger):
    def _pyro_sample(self, site: Message) -> None:
        if is_observation(site):
            simulate_observation(site)


class _Observer(Messenger):
    def _pyro_sample(self, site: Message) -> None:
        if site["is_observed"]:
            convert_observation(site)
            check_observation(site)


def _simulated(density: Density, values: Values) -> dict[str, Tensor]:
    program = density.program
    values = values | _summed_out(density, values) if density.summed else values
    simulating = replace(density, program=replace(program, fn=_Simulator()(program.fn)))
    sites = scored_sites(replay(simulating, values, is_random=True))
    return {site["name"]: site["value"].double() for site in sites if is_observation(site)}


def _summed_out(density: Density, values: Values) -> Values:
    """A draw of the sites that were summed out, given the others and the data."""
    program, typed = density.program, {n: density.typed(n, x) for n, x in values.items()}
    model = _Observer()(config_enumerate(poutine.condition(program.fn, typed)))
    inferred = infer_discrete(model, first_available_dim=-1 - density.plate_nesting)
    with torch.no_grad(), poutine.block(), program.numerics():
        nodes = poutine.trace(inferred).get_trace(*program.args, **program.kwargs).nodes
    return {name: nodes[name]["value"] for name in density.summed}
