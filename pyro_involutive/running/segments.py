"""One segment of one chain, in whichever process it is sent to."""

import logging
import math
import os
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from ..chains.run import Advice
from ..interrupts import Interrupt, deferring_interrupts
from ..kernels.kernel import Kernel
from ..moves.info import Info
from ..native import compiling_unless
from ..posterior.layout import Layout, Values, quoted
from ..snapshots import Snapshot, plain
from ..workers import ONE_AT_A_TIME, Payload, Workers
from .generated import LP, GeneratedQuantities
from .identity import CheckpointError, fingerprint, require_same_model
from .labels import Description, describe_run
from .logs import held_records
from .migrations import density_of_then, take_over
from .tables import Columns, places_of

POLLING_PERIOD = 0.1  # seconds
MAX_NUMBERS = 2**20  # in the rows of one segment
# ArviZ's names for the entries of an `Info`.
STATISTICS = {
    "failure": "failure",
    "n_steps": "steps",
    "energy": "energy",
    "tree_depth": "tree_depth",
}
PHASES = ("setup", "warmup", "sampling")


class SlowStart(BaseException):
    """It is no `Exception`, since the search takes those for failures of the model."""


@dataclass
class Job:
    """A call of `sample`. Each process keeps the chains that it has run, to spare their setup."""

    kernel: Kernel
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    initial_params: list[Values | None]
    num_samples: int  # the most that a chain will be asked for
    warmup_steps: int
    thinning: int
    log_likelihood: bool
    var_names: list[str] | None  # the sites of the posterior that are wanted, unless all are
    stores_latents: bool  # whether all latent sites are stored even so, for predictions
    save_warmup: bool
    seed: int
    is_checkpointed: bool
    has_deadline: bool
    log_level: int
    stop_file: str  # Its appearing tells the workers on this machine to end their segments.
    runners: dict[int, "ChainRunner"] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"runners": {}}

    @property
    def warmup_rows(self) -> int:
        """The number of rows that a chain stores before its first draw of the posterior."""
        return self.warmup_steps // self.thinning if self.save_warmup else 0


class Segment(NamedTuple):
    """What a stretch of one chain gives back: its last state, its draws and its progress."""

    state: Snapshot
    rows: np.ndarray
    columns: Columns
    time: int  # transitions since the start, warm-up included
    is_learning: bool
    shown: dict[str, str]
    diagnostics: dict[str, Any]
    description: Description | None  # only in the first segment that a process runs of a chain
    seconds: dict[str, float]  # that it took, in each of the `PHASES`
    warnings: tuple[tuple[str, type[Warning]], ...] = ()
    log: tuple[logging.LogRecord, ...] = ()
    was_interrupted: bool = False


def run_segment(
    payload: Payload[Job],
    chain: int,
    state: Snapshot | None,
    seconds: float,
    goal: int | None = None,
    advice: Advice | None = None,
    leads: bool = False,
    workers: Workers | None = None,
    patience: float = math.inf,
) -> Segment:
    """Carry a chain on from `state` for about `seconds`, or until it has kept `goal` draws.

    A chain that `leads` stops once it has a surrogate, and one that takes `advice` stops where that
    ends. The draws depend on `state` and the advice alone, so a lost segment can be run again
    anywhere. A search for the start that takes more than `patience`
    seconds is given up with `SlowStart`.
    """
    with (
        ONE_AT_A_TIME,
        deferring_interrupts() as interrupt,
        payload.opened() as job,
        compiling_unless(lambda: interrupt.is_made or os.path.exists(job.stop_file)),
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(record=True) as caught,
        held_records(job.log_level, chain) as log,
    ):
        clock = Clock()
        with clock.timing("setup"):
            runner = job.runners.pop(chain, None)  # It is kept only if the segment ends well.
            if runner is None or state is None or runner.pieces > state["pieces"]:
                runner = ChainRunner(job, chain, state, workers)
            if state is not None:
                runner.restore(state)
        if state is None:
            with clock.timing("warmup"):
                runner.find_start(interrupt, time.monotonic() + patience)
        segment = runner.advance(seconds, goal or job.num_samples, advice, leads, interrupt, clock)
        job.runners[chain] = runner
    heard = {(str(warning.message), warning.category): None for warning in caught}
    return segment._replace(
        warnings=tuple(heard), log=tuple(log), was_interrupted=interrupt.is_made
    )


class Clock:
    """Adds up the seconds that a segment spends in each phase."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        start = time.monotonic()
        yield
        self.seconds[phase] += time.monotonic() - start


def branched(state: Snapshot) -> Snapshot:
    """Return the state from which another chain goes its own way, with its own random numbers."""
    return state | {"random": None}


class ChainRunner:
    """A chain and its place in the run: `pieces` counts transitions and steps of learning."""

    def __init__(
        self, job: Job, chain: int, state: Snapshot | None, workers: Workers | None
    ) -> None:
        self._job, self._chain, self.pieces = job, chain, 0
        self._origin = chain if state is None else state["origin"]
        seed_generator(job.seed, self._origin)
        self._specification = specification = job.kernel._specification()
        start = job.initial_params[self._origin]
        self._fingerprint = state["fingerprint"] if state else None
        room = state and state["room"]
        run = specification.start(
            job.warmup_steps,
            job.args,
            job.kwargs,
            start,
            workers,
            room,
            len(job.initial_params),
            only_cpu=True,
        )
        self._run = run
        with run.solver_log:
            if job.is_checkpointed and self._fingerprint:
                program = specification.program(job.args, job.kwargs, start)
                bound = density_of_then(
                    self._fingerprint["version"], run, specification, program, start
                )
                require_same_model(self._fingerprint, *bound)
            elif job.is_checkpointed:
                self._fingerprint = fingerprint(run.density, run.start)
            self._generated = GeneratedQuantities(run, job.log_likelihood)
            self._description: Description | None = describe_run(run)
        values = run.values()
        shown = self._constrained({name: values[name][None] for name in run.names})
        self._layout = Layout({name: value.shape[1:] for name, value in shown.items()})
        self._records_steps = job.save_warmup and "step size" in run.chain.diagnostics()
        columns: Columns = [
            *(["posterior", name, list(shape)] for name, shape in self._layout.shapes.items()),
            *([*key, list(shape)] for key, shape in self._generated.shapes.items()),
            *(["sample_stats", name, []] for name in ("acceptance_rate", *STATISTICS)),
            *([[*LP, []]] if run.potential_is_joint else []),
            *([["sample_stats", "step_size", []]] if self._records_steps else []),
        ]
        also = run.names if job.stores_latents else []
        names = None if job.var_names is None else job.var_names + also
        self._columns, self._stored = _selection(columns, names)

    def find_start(self, interrupt: Interrupt, deadline: float) -> None:
        """Move the chain to a better start.

        The search cannot be saved half way, so a request to stop ends it at once.
        """

        def poll() -> None:
            if interrupt.is_made or os.path.exists(self._job.stop_file):
                raise KeyboardInterrupt
            if time.monotonic() > deadline:
                raise SlowStart

        self._run.find_start(poll)

    def restore(self, state: Snapshot) -> None:
        if state["pieces"] != self.pieces:
            try:
                if "earlier" in state:
                    take_over(self._run, state["earlier"], state["fingerprint"])
                else:
                    self._run.restore(state["run"])
            except (KeyError, TypeError, ValueError) as error:
                raise CheckpointError(
                    f"The checkpoint is of a kernel with other arguments ({error!r}). Pass the "
                    "same ones, or a new checkpoint= to start again."
                ) from error
            self._generated.by_path.restore(state["generated"])
            self.pieces = state["pieces"]
        if state["random"] is None:
            seed_generator(self._job.seed, self._chain)
            self._run.branch(self._chain)
        else:
            torch.set_rng_state(torch.tensor(state["random"], device="cpu"))

    def advance(
        self,
        seconds: float,
        count: int,
        advice: Advice | None,
        leads: bool,
        interrupt: Interrupt,
        clock: Clock,
    ) -> Segment:
        """Make transitions until the time is up or `count` draws have been kept in all."""
        job, run, deadline = self._job, self._run, time.monotonic() + seconds
        goal, blocks, numbers = count * job.thinning, [], 0
        polled, draws_before = time.monotonic(), self._draws_made()
        while (run.warmup_left or run.counts.draws < goal) and (not leads or run.is_training()):
            if advice is not None and not run.chain.is_warm and not run.follow(advice):
                break
            failures = run.solver_log.failures
            with clock.timing("sampling" if run.chain.is_warm else "warmup"):
                if run.learn():
                    self.pieces += 1
                elif (rows := self._draw(run.warmup_left or goal - run.counts.draws)) is not None:
                    blocks.append(rows)
                    numbers += rows.size + 32  # The 32 stands for the array's own overhead.
            if interrupt.is_made and run.solver_log.failures > failures:
                raise KeyboardInterrupt  # Ctrl-C may be what made the solver fail.
            if interrupt.is_made or numbers > MAX_NUMBERS or (now := time.monotonic()) >= deadline:
                break
            if now > polled + POLLING_PERIOD:
                polled, deadline = now, now if os.path.exists(job.stop_file) else deadline
        rows = np.concatenate(blocks) if blocks else np.empty((0, 0))
        if new := self._draws_made() - draws_before:
            with clock.timing("sampling"):
                latents = torch.tensor(rows[-new:, : self._layout.size])
                run.inspect_draws(self._layout.unpack_rows(latents))
                # Under a deadline, any segment may turn out to be the last.
                if run.counts.draws >= goal or interrupt.is_made or job.has_deadline:
                    run.finish()
        return self._segment(rows[:, self._stored] if blocks else rows, clock)

    def _draws_made(self) -> int:
        return 0 if self._run.warmup_left else self._run.counts.draws // self._job.thinning

    def _segment(self, rows: np.ndarray, clock: Clock) -> Segment:
        run = self._run
        state = {
            "origin": self._origin,
            "pieces": self.pieces,
            "fingerprint": self._fingerprint,
            "run": run.snapshot(),
            "advice": run.advice() if self._chain == 0 else None,
            "room": plain(self._layout.shapes),
            "generated": plain(self._generated.by_path.snapshot()),
            "random": plain(torch.get_rng_state()),
        }
        warmed = self._job.warmup_steps - run.warmup_left
        time = warmed if run.warmup_left else warmed + run.counts.draws
        progress = time, run.is_training(), run.logging(), run.diagnostics()
        description, self._description = self._description, None
        return Segment(state, rows, self._columns, *progress, description, dict(clock.seconds))

    def _draw(self, most: int) -> np.ndarray | None:
        """Make up to `most` transitions, and return the rows of those that are kept, if any."""
        job, run = self._job, self._run
        is_warm = not run.warmup_left
        done = run.counts.draws if is_warm else job.warmup_steps - run.warmup_left
        step_size = run.step_size() if self._records_steps else None
        is_kept = is_warm or job.save_warmup
        kept = slice((-1 - done) % job.thinning, None, job.thinning)
        values, batch = run.advance(most)
        run.count(batch)
        self.pieces += batch.size
        if not is_kept or kept.start >= batch.size:
            return None
        statistics = _statistics(batch.table[0], run.potential_is_joint)[kept]
        values = values if job.thinning == 1 else {name: x[kept] for name, x in values.items()}
        with run.solver_log:
            parts = [self._layout.pack_rows(self._constrained(values))] if values else []
            # In warm-up nothing is generated, since that could take solves from a budget.
            size = len(statistics)
            generated = self._generated(values, size) if is_warm else self._generated.unknown(size)
            parts.append(generated)
        steps = np.full((len(statistics), int(self._records_steps)), step_size or np.nan)
        return np.concatenate([*(x.cpu().numpy() for x in parts), statistics, steps], 1)

    def _constrained(self, rows: Values) -> Values:
        """Apply the user's transforms to the draws of a `potential_fn`. Others are constrained."""
        transforms = self._specification.transforms if self._specification.model is None else {}
        return rows | {n: transforms[n].inv(rows[n]) for n in rows.keys() & transforms.keys()}


def _selection(columns: Columns, names: list[str] | None) -> tuple[Columns, np.ndarray | slice]:
    """Return the columns that are stored if only these sites are wanted, and their places."""
    sites = [name for group, name, _ in columns if group == "posterior"]
    if unknown := sorted(set(names or ()) - set(sites)):
        raise ValueError(
            f"var_names names {quoted(unknown)}, but the model's latent and deterministic sites "
            f"are {quoted(sites)}."
        )
    stored = [x for x in columns if names is None or x[0] != "posterior" or x[1] in names]
    if taken := sorted({"chain", "draw"} & {name for _, name, _ in stored}):
        raise ValueError(f'ArviZ needs the name "{taken[0]}" for an axis. Rename that site.')
    places = places_of(columns)
    indices = np.r_[tuple(places[group, name] for group, name, _ in stored)]
    return stored, slice(None) if names is None else indices


def seed_generator(seed: int, *stream: int) -> None:
    state = np.random.SeedSequence(seed, spawn_key=stream).generate_state(1)[0]
    torch.default_generator.manual_seed(int(state))


def _statistics(table: np.ndarray, with_lp: bool) -> np.ndarray:
    """Return the columns of `sample_stats` from a table of infos, with a row for each draw.

    The acceptance rate of a tree is that of its steps, and that of several moves is their share.
    """
    info: Info[np.ndarray] = Info._make(table)
    log_ratio = np.where(info.tree_depth >= 0, -info.step_error, info.log_ratio)
    acceptance = np.where(np.isnan(log_ratio), info.accepted, np.exp(np.minimum(log_ratio, 0)))
    columns = [acceptance, *(getattr(info, key) for key in STATISTICS.values())]
    return np.array([*columns, -info.potential] if with_lp else columns).T
