"""Forward runs of a model for many draws: compiled, on workers, and in bounded memory."""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..chains.padding import unpadded
from ..native import PRIVATE_SEED, Abort, Checked, Compiler, active_tracer, attempt
from ..posterior.arrays import AmbiguousData
from ..posterior.binding import TYPE_ERRORS, ways_to_run
from ..posterior.black_box import SolverLog
from ..posterior.layout import Layout, Values, quoted
from ..posterior.pyro_program import PyroProgram
from ..warning_classes import ResultsWarning, Warn
from ..workers import ONE_AT_A_TIME, Payload, Workers
from .forward import Forward, Request, UnfitModel
from .labels import Description, describe_trace
from .segments import seed_generator
from .tables import (
    CHUNK,
    DOUBLE,
    MAX_IN_MEMORY,
    Groups,
    Shapes,
    as_row,
    steady_shapes,
    to_groups,
    width_of,
)

PROBES = 50  # runs that show which sites keep their shapes, in a model that cannot be traced
MAX_ROWS = 128  # of one task, so that a slow simulator's few draws are still shared out
TASKS_PER_WORKER = 4  # at a time, which bounds the memory of their results
FAILURES = Abort, torch.linalg.LinAlgError


class Draws(NamedTuple):
    """The latent values for each forward run. Runs from the prior have none."""

    arrays: Mapping[str, np.ndarray]  # by chain and draw
    size: tuple[int, int]

    @property
    def layout(self) -> Layout:
        return Layout({name: x.shape[2:] for name, x in self.arrays.items()})

    def rows(self, indices: range) -> Tensor:
        """Return these draws, counted through all chains, as rows of the layout."""
        index = np.unravel_index(np.array(indices, int), self.size)
        parts = [self.arrays[name][index].reshape(len(indices), -1) for name in self.layout.shapes]
        return torch.from_numpy(np.hstack([np.empty((len(indices), 0)), *parts]))


class Simulated(NamedTuple):
    groups: Groups
    model: Description
    trace: Any  # of one run
    fallback: str | None  # why a model of one structure could not be compiled


class Prepared(NamedTuple):
    """A simulation that is ready to run in this process."""

    trace: Any
    shapes: Shapes
    unsteady: list[str]  # the sites that are left out, because they change their shapes
    row: Checked  # from a flat draw to the flat outputs
    fallback: str | None


@dataclass
class Simulation:
    """A model and what is wanted of it. Each process that gets it compiles it once."""

    program: PyroProgram
    request: Request
    layout: Layout
    probes: Tensor  # flat draws from all over the run
    compile: bool

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "prepared"}

    @cached_property
    def prepared(self) -> Prepared:
        """Find how the model runs and what it gives. That is the same in every process."""
        with torch.random.fork_rng(devices=[]):
            forward, flat, trace = self._first_run()
            runs = [forward.outputs(trace)]
            shapes, unsteady = steady_shapes(runs)
            row, fallback = Checked(self._row_function(forward, shapes), (flat,)), None
            if self.compile and shapes and not flat.isnan().any():
                (compiler := Compiler()).start(row)
                compiler.finish(row, (flat,), (self.probes[-1],))
                fallback = row.reason
            if row.program is None:
                runs += [forward.outputs(trace) for _, trace in self._runs(forward)]
                shapes, unsteady = steady_shapes(runs)
                row = Checked(self._row_function(forward, shapes), (flat,))
        return Prepared(trace, shapes, unsteady, row, fallback)

    def _first_run(self) -> tuple[Forward, Tensor, Any]:
        """Find the first way to run the model that works, as a kernel does when it starts."""
        errors = []
        for program, dtype in ways_to_run(self.program):
            forward = Forward(program, dtype, self.request)
            try:
                flat, trace = next(self._runs(forward))
                if torch.initial_seed() != PRIVATE_SEED:
                    forward = replace(forward, program=replace(program, seeds_generator=True))
                forward.outputs(forward.trace(self._values(flat)))
                return forward, flat, trace
            except (UnfitModel, AmbiguousData):
                raise
            except TYPE_ERRORS as error:
                errors += [error] if program.numpy != "forbid" else []
        raise errors[0]

    def _runs(self, forward: Forward) -> Iterator[tuple[Tensor, Any]]:
        """Yield each probe at which the model does not fail, with its trace."""
        torch.default_generator.manual_seed(PRIVATE_SEED)
        failures = []
        for flat in self.probes:
            try:
                yield flat, forward.trace(self._values(flat))
            except FAILURES as failure:
                failures.append(failure)
        if len(failures) == len(self.probes):
            raise UnfitModel(f"The model fails at all {len(failures)} draws tried: {failures[0]}")

    def _values(self, flat: Tensor) -> Values:
        values = self.layout.unpack(flat)
        return unpadded(values) if not active_tracer() and flat.isnan().any() else values

    def _row_function(self, forward: Forward, shapes: Shapes) -> Callable[[Tensor], Tensor]:
        def row(flat: Tensor) -> Tensor:
            def run() -> Tensor:
                return as_row(forward.outputs(forward.trace(self._values(flat))), shapes, flat)

            unknown = flat.new_full((sum(map(math.prod, shapes.values())),), math.nan)
            return attempt(run, unknown)[1]

        return row


def simulate(
    program: PyroProgram,
    request: Request,
    draws: Draws,
    seed: tuple[int, ...],
    workers: Workers,
    compile: bool,
    warn: Warn,
    folder: Path | None = None,
) -> Simulated:
    """Run the model forward once for each draw, and return the outputs that `request` asks for.

    Each stretch of draws has random numbers of its own, so the result does not depend on the
    workers. Large results are kept in a file in `folder`, or else in the temporary folder.
    """
    total = math.prod(draws.size)
    probes = draws.rows(range(0, total, math.ceil(total / PROBES)))
    payload = Payload(Simulation(program, request, draws.layout, probes, compile), workers.threads)
    with ONE_AT_A_TIME, payload.opened() as simulation, SolverLog():
        trace, shapes, unsteady, _, fallback = simulation.prepared
    model = describe_trace(trace)
    if unsteady:
        warn(
            f"The results leave out site {quoted(unsteady)}, which changes its shape.",
            ResultsWarning,
        )
    columns = [[*key, list(shape)] for key, shape in shapes.items()]
    if not (width := width_of(columns)):
        return Simulated({}, model, trace, fallback)
    step = max(1, min(MAX_ROWS, CHUNK // (DOUBLE.itemsize * (width + draws.layout.size))))
    workers, folder = workers.able_to_take(payload, warn), folder or Path(tempfile.gettempdir())
    with tempfile.SpooledTemporaryFile(MAX_IN_MEMORY, dir=str(folder)) as file:
        failures = 0
        for rows in _in_stretches(payload, draws, step, seed, workers):
            failures += int(np.isnan(rows).any(1).sum())
            file.write(rows.astype(DOUBLE, copy=False).tobytes())

        def chunks() -> Iterator[np.ndarray]:
            file.seek(0)
            while data := file.read(step * width * DOUBLE.itemsize):
                yield np.frombuffer(data, DOUBLE).reshape(-1, width)

        counts = [key for key in shapes if key[1] in model.discrete and key[0] != "log_likelihood"]
        groups = to_groups(chunks, draws.size, columns, counts, folder)
    if failures:
        warn(
            f"{failures} of {total} draws have NaN in {quoted(sorted(groups))}. Either the model "
            "failed at them, as a solver or a factorisation may, or its arguments have NaN.",
            ResultsWarning,
        )
    return Simulated(groups, model, trace, fallback)


def _in_stretches(
    payload: Payload[Simulation], draws: Draws, step: int, seed: tuple[int, ...], workers: Workers
) -> Iterator[np.ndarray]:
    total = math.prod(draws.size)
    stretches = (range(first, min(first + step, total)) for first in range(0, total, step))
    tasks = (((*seed, indices.start), draws.rows(indices)) for indices in stretches)
    while batch := list(itertools.islice(tasks, TASKS_PER_WORKER * workers.jobs)):
        yield from workers.map(_simulate_rows, payload, batch)


def _simulate_rows(payload: Payload[Simulation], seed: tuple[int, ...], flat: Tensor) -> np.ndarray:
    """Return a row of outputs for each of some draws, with NaN where the model fails."""
    with (
        ONE_AT_A_TIME,
        payload.opened() as simulation,
        torch.random.fork_rng(devices=[]),
        SolverLog(),
    ):
        row = simulation.prepared.row
        seed_generator(*seed)
        return row.on_rows(flat).numpy()
