"""One segment of one chain, in whichever process it is sent to."""

import math
import os
import time
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from ..chains.chain import Draws, Infos
from ..kernels.kernel import Kernel
from ..native import compiling_unless
from ..posterior.layout import Layout, Values
from ..snapshots import VERSION, Snapshot, plain
from ..workers import ONE_AT_A_TIME, Payload, Workers
from .generated import LP, GeneratedQuantities
from .identity import CheckpointError, fingerprint, require_same_model
from .interrupts import Interrupt, deferring_interrupts
from .labels import Description, describe_model

POLLING_PERIOD = 0.1  # seconds
MAX_NUMBERS = 2**20  # in the rows of one segment
# ArviZ's names for the entries of an `Info`.
STATISTICS = {"failure": "failure", "n_steps": "steps", "energy": "energy"}
STATISTICS |= {"tree_depth": "tree depth"}

Columns = list[list[Any]]  # group, name and shape of each part of a row


class SlowStart(BaseException):
    """It is no `Exception`, since the search takes those for failures of the model."""


@dataclass
class Job:
    """A call of `sample`. Each process keeps the chains that it has run, to spare their setup."""

    kernel: Kernel
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    initial_params: list[Values | None]
    num_samples: int
    warmup_steps: int
    thinning: int
    log_likelihood: bool
    seed: int
    is_checkpointed: bool
    stop_file: str  # Its appearing tells the workers on this machine to end their segments.
    runners: dict[int, "ChainRunner"] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"runners": {}}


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
    warnings: tuple[tuple[str, type[Warning]], ...] = ()
    was_interrupted: bool = False


def run_segment(
    payload: Payload[Job],
    chain: int,
    state: Snapshot | None,
    seconds: float,
    leads: bool = False,
    workers: Workers | None = None,
    patience: float = math.inf,
) -> Segment:
    """Carry a chain on from `state` for about `seconds`, or if it `leads` until it has a surrogate.

    The draws depend on `state` alone, so a lost segment can be run again anywhere. A search for
    the start that takes more than `patience` seconds is given up with `SlowStart`.
    """
    with (
        ONE_AT_A_TIME,
        deferring_interrupts() as interrupt,
        payload.opened() as job,
        compiling_unless(lambda: interrupt.is_made or os.path.exists(job.stop_file)),
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(record=True) as caught,
    ):
        runner = job.runners.pop(chain, None)  # It is kept only if the segment ends well.
        if runner is None or state is None or runner.pieces > state["pieces"]:
            runner = ChainRunner(job, chain, state, workers)
        if state is None:
            runner.find_start(interrupt, time.monotonic() + patience)
        else:
            runner.restore(state)
        segment = runner.advance(seconds, leads, interrupt)
        job.runners[chain] = runner
    heard = {(str(warning.message), warning.category): None for warning in caught}
    return segment._replace(warnings=tuple(heard), was_interrupted=interrupt.is_made)


def branched(state: Snapshot) -> Snapshot:
    """The state from which another chain goes its own way, with its own random numbers."""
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
        version = self._fingerprint["version"] if self._fingerprint else VERSION
        room = state and state["room"]
        run = specification.start(
            job.warmup_steps,
            job.args,
            job.kwargs,
            start,
            workers,
            version,
            room,
            len(job.initial_params),
            only_cpu=True,
        )
        self._run = run
        with run.solver_log:
            if job.is_checkpointed and self._fingerprint:
                require_same_model(self._fingerprint, run.density, run.start)
            elif job.is_checkpointed:
                self._fingerprint = fingerprint(run.density, run.start)
            self._generated = GeneratedQuantities(run, job.log_likelihood)
            self._description: Description | None = describe_model(run.density, run.start)
        values = run.chain.values()
        shown = self._constrained({name: values[name][None] for name in run.names})
        self._layout = Layout({name: value.shape[1:] for name, value in shown.items()})
        self._columns: Columns = [
            *(["posterior", name, list(shape)] for name, shape in self._layout.shapes.items()),
            *([*key, list(shape)] for key, shape in self._generated.shapes.items()),
            *(["sample_stats", name, []] for name in ("acceptance_rate", *STATISTICS)),
            *([[*LP, []]] if run.potential_is_joint else []),
        ]
        if taken := sorted({"chain", "draw"} & {name for _, name, _ in self._columns}):
            raise ValueError(f'ArviZ needs the name "{taken[0]}" for an axis. Rename that site.')

    def find_start(self, interrupt: Interrupt, deadline: float) -> None:
        """The search cannot be saved half way, so a request to stop ends it at once."""

        def poll() -> None:
            if interrupt.is_made or os.path.exists(self._job.stop_file):
                raise KeyboardInterrupt
            if time.monotonic() > deadline:
                raise SlowStart

        self._run.find_start(poll)

    def restore(self, state: Snapshot) -> None:
        if state["pieces"] != self.pieces:
            try:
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

    def advance(self, seconds: float, leads: bool, interrupt: Interrupt) -> Segment:
        job, run, deadline = self._job, self._run, time.monotonic() + seconds
        goal, blocks, numbers = job.num_samples * job.thinning, [], 0
        polled = time.monotonic()
        while (run.warmup_left or run.counts.draws < goal) and (
            run.chain.is_learning() or not leads
        ):
            failures = run.solver_log.failures
            if run.learn():
                self.pieces += 1
            elif run.warmup_left:
                self.pieces += self._warm_up()
            elif (rows := self._draw(goal - run.counts.draws)) is not None:
                blocks.append(rows)
                numbers += rows.size + 32  # The 32 stands for the array's own overhead.
            if interrupt.is_made and run.solver_log.failures > failures:
                raise KeyboardInterrupt  # Ctrl-C may be what made the solver fail.
            if interrupt.is_made or numbers > MAX_NUMBERS or (now := time.monotonic()) >= deadline:
                break
            if now > polled + POLLING_PERIOD:
                polled, deadline = now, now if os.path.exists(job.stop_file) else deadline
        rows = np.concatenate(blocks) if blocks else np.empty((0, 0))
        if blocks:
            run.inspect_draws(self._layout.unpack_rows(torch.tensor(rows[:, : self._layout.size])))
            if run.counts.draws >= goal or interrupt.is_made:
                run.finish()
        return self._segment(rows)

    def _segment(self, rows: np.ndarray) -> Segment:
        run = self._run
        state = {
            "origin": self._origin,
            "pieces": self.pieces,
            "fingerprint": self._fingerprint,
            "run": run.snapshot(),
            "room": plain(self._layout.shapes),
            "generated": plain(self._generated.by_path.snapshot()),
            "random": plain(torch.get_rng_state()),
        }
        warmed = self._job.warmup_steps - run.warmup_left
        time = warmed if run.warmup_left else warmed + run.counts.draws
        progress = time, run.chain.is_learning(), run.logging(), run.diagnostics()
        description, self._description = self._description, None
        return Segment(state, rows, self._columns, *progress, description)

    def _warm_up(self) -> int:
        if draws := self._run.step_many(self._run.warmup_left):
            self._run.count(draws.infos)
            return len(draws.infos["accepted"])
        self._run.step()
        return 1

    def _draw(self, most: int) -> np.ndarray | None:
        """Make some transitions, and return the rows of those that thinning keeps."""
        run, thinning = self._run, self._job.thinning
        kept = slice((-1 - run.counts.draws) % thinning, None, thinning)
        if draws := run.step_many(most):
            run.count(draws.infos)
        else:
            infos = {name: np.array([number], float) for name, number in run.step().items()}
            draws = Draws({name: x[None] for name, x in run.chain.values().items()}, infos)
        self.pieces += (count := len(draws.infos["accepted"]))
        if kept.start >= count:
            return None
        values = {name: rows[kept] for name, rows in draws.values.items()}
        statistics = _statistics(draws.infos, run.potential_is_joint)[kept]
        with run.solver_log:
            parts = [self._layout.pack_rows(self._constrained(values))] if values else []
            parts.append(self._generated(values, len(statistics)))
        return np.hstack([*(x.cpu().numpy() for x in parts), statistics])

    def _constrained(self, rows: Values) -> Values:
        """Apply the user's transforms to the draws of a `potential_fn`. Others are constrained."""
        transforms = self._specification.transforms if self._specification.model is None else {}
        return rows | {n: transforms[n].inv(rows[n]) for n in rows.keys() & transforms.keys()}


def seed_generator(seed: int, *stream: int) -> None:
    state = np.random.SeedSequence(seed, spawn_key=stream).generate_state(1)[0]
    torch.default_generator.manual_seed(int(state))


def _statistics(infos: Infos, with_lp: bool) -> np.ndarray:
    """The columns of `sample_stats`, with NaN for what this kernel does not report."""
    acceptance = infos["accepted"]
    if "log_ratio" in infos:
        log_ratio = -infos["step_error"] if "tree depth" in infos else infos["log_ratio"]
        acceptance = np.exp(np.minimum(log_ratio, 0))
    absent = np.full_like(acceptance, np.nan)
    columns = [acceptance, *(infos.get(key, absent) for key in STATISTICS.values())]
    return np.stack([*columns, -infos["potential"]] if with_lp else columns, 1)
