"""One leg of one chain, in whichever process it is sent to."""

import threading
import time
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from ..kernels.base import Kernel
from ..kernels.leaps import Draws
from ..kernels.tally import Reports
from ..snapshots import Snapshot, plain
from ..target.layout import Layout, Values
from ..workers import Parcel, Workers
from .derived import Derived
from .identity import CheckpointError, fingerprint, require_same_model
from .interrupts import deferring_interrupts

MAX_NUMBERS = 2**20  # in the rows of one leg
STATISTICS = {
    "failure": "failure",
    "n_steps": "steps",
    "energy": "energy",
    "tree_depth": "tree depth",
}

Columns = list[list[Any]]  # group, name and shape of each part of a row

_one_at_a_time = threading.Lock()  # Pyro's handlers and torch's generator are global to a process.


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
    runners: dict[int, "Runner"] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"runners": {}}


class Leg(NamedTuple):
    state: Snapshot
    rows: np.ndarray
    columns: Columns
    time: int  # transitions since the start, warm-up included
    is_learning: bool
    shown: dict[str, str]
    diagnostics: dict[str, Any]
    warnings: tuple[tuple[str, type[Warning]], ...] = ()
    was_interrupted: bool = False


def run_leg(
    parcel: Parcel[Job],
    chain: int,
    state: Snapshot | None,
    seconds: float,
    leads: bool = False,
    workers: Workers | None = None,
) -> Leg:
    """Carry a chain on from `state` for about `seconds`, or if it `leads` until it has a surrogate.

    The draws depend on `state` alone, so a lost leg can be run again anywhere.
    """
    with (
        _one_at_a_time,
        deferring_interrupts() as interrupt,
        parcel.opened() as job,
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(record=True) as caught,
    ):
        runner = job.runners.pop(chain, None)  # It is kept only if the leg ends well.
        if runner is None or state is None or runner.pieces > state["pieces"]:
            runner = Runner(job, chain, state, workers)
        if state is not None:
            runner.restore(state)
        leg = runner.run(seconds, leads, interrupt)
        job.runners[chain] = runner
    heard = {(str(warning.message), warning.category): None for warning in caught}
    return leg._replace(warnings=tuple(heard), was_interrupted=interrupt.is_made)


def offshoot(state: Snapshot) -> Snapshot:
    """The state from which another chain goes its own way, with its own random numbers."""
    return state | {"random": None}


class Runner:
    """A chain and its place in the run: `pieces` counts transitions and steps of learning."""

    def __init__(
        self, job: Job, chain: int, state: Snapshot | None, workers: Workers | None
    ) -> None:
        self._job, self._chain, self.pieces = job, chain, 0
        self._origin = chain if state is None else state["origin"]
        self._seed(self._origin)
        kernel, initial_params = job.kernel, job.initial_params[self._origin]
        self._course = course = kernel._course(
            job.warmup_steps, job.args, job.kwargs, initial_params, workers
        )
        with course.ledger:
            self._fingerprint = state["fingerprint"] if state else None
            if job.is_checkpointed and self._fingerprint:
                require_same_model(self._fingerprint, course.density, course.start)
            elif job.is_checkpointed:
                self._fingerprint = fingerprint(course.density, course.start)
            self._derived = Derived(
                course.density,
                course.start,
                job.log_likelihood,
                bool(kernel._compile),
                kernel._warn,
            )
        values = course.chain.values()
        shown = self._constrained({name: values[name][None] for name in course.names})
        self._layout = Layout({name: value.shape[1:] for name, value in shown.items()})
        self._columns: Columns = [
            *(["posterior", name, list(shape)] for name, shape in self._layout.shapes.items()),
            *([*key, list(shape)] for key, shape in self._derived.shapes.items()),
            *(["sample_stats", name, []] for name in ("acceptance_rate", *STATISTICS)),
        ]
        if taken := sorted({"chain", "draw"} & {name for _, name, _ in self._columns}):
            raise ValueError(f'ArviZ needs the name "{taken[0]}" for an axis. Rename that site.')

    def restore(self, state: Snapshot) -> None:
        if state["pieces"] != self.pieces:
            try:
                self._course.restore(state["course"])
            except (KeyError, TypeError, ValueError) as error:
                raise CheckpointError(
                    f"The checkpoint is of a kernel with other arguments ({error!r}). Pass the "
                    "same ones, or a new checkpoint= to start again."
                ) from error
            self.pieces = state["pieces"]
        if state["random"] is None:
            self._seed(self._chain)
        else:
            torch.set_rng_state(torch.tensor(state["random"], device="cpu"))

    def run(self, seconds: float, leads: bool, interrupt: Any) -> Leg:
        job, course, deadline = self._job, self._course, time.monotonic() + seconds
        goal, blocks, numbers = job.num_samples * job.thinning, [], 0
        while (course.warmup_left or course.tally.draws < goal) and (
            course.is_learning or not leads
        ):
            failures = course.ledger.failures
            if course.work():
                self.pieces += 1
            elif course.warmup_left:
                course.step()
                self.pieces += 1
            elif (rows := self._draw(goal - course.tally.draws)) is not None:
                blocks.append(rows)
                numbers += rows.size + 32  # and the array's own overhead
            if interrupt.is_made and course.ledger.failures > failures:
                raise KeyboardInterrupt  # Ctrl-C may be what made the solver fail.
            if interrupt.is_made or numbers > MAX_NUMBERS or time.monotonic() >= deadline:
                break
        return self._leg(np.concatenate(blocks) if blocks else np.empty((0, 0)))

    def _leg(self, rows: np.ndarray) -> Leg:
        course = self._course
        state = {
            "origin": self._origin,
            "pieces": self.pieces,
            "fingerprint": self._fingerprint,
            "course": course.snapshot(),
            "random": plain(torch.get_rng_state()),
        }
        warmed = self._job.warmup_steps - course.warmup_left
        time = warmed if course.warmup_left else warmed + course.tally.draws
        return Leg(
            state,
            rows,
            self._columns,
            time,
            course.is_learning,
            course.logging(),
            course.diagnostics(),
        )

    def _draw(self, most: int) -> np.ndarray | None:
        """Some transitions, and the rows of those that thinning keeps."""
        course, thinning = self._course, self._job.thinning
        kept = slice((-1 - course.tally.draws) % thinning, None, thinning)
        if draws := course.chain.leap(most):
            course.tally.add_all(draws.reports)
        else:
            reports = {name: np.array([number], float) for name, number in course.step().items()}
            draws = Draws({name: x[None] for name, x in course.chain.values().items()}, reports)
        self.pieces += (count := len(draws.reports["accepted"]))
        if kept.start >= count:
            return None
        values = {name: rows[kept] for name, rows in draws.values.items()}
        with course.ledger:
            parts = self._layout.pack_rows(self._constrained(values)), self._derived(values)
        return np.hstack([*(x.cpu().numpy() for x in parts), _statistics(draws.reports)[kept]])

    def _constrained(self, rows: Values) -> Values:
        """Only the draws of a `potential_fn` are not so already."""
        kernel = self._job.kernel
        transforms = kernel.transforms if kernel.model is None else {}
        return rows | {n: transforms[n].inv(rows[n]) for n in rows.keys() & transforms.keys()}

    def _seed(self, chain: int) -> None:
        seed = np.random.SeedSequence(self._job.seed, spawn_key=(chain,)).generate_state(1)[0]
        torch.default_generator.manual_seed(int(seed))


def _statistics(reports: Reports) -> np.ndarray:
    """NaN stands for what this kernel does not report."""
    acceptance = reports["accepted"]
    if "log_ratio" in reports:
        log_ratio = -reports["step_error"] if "tree depth" in reports else reports["log_ratio"]
        acceptance = np.exp(np.minimum(log_ratio, 0))
    absent = np.full_like(acceptance, np.nan)
    return np.stack([acceptance, *(reports.get(key, absent) for key in STATISTICS.values())], 1)
