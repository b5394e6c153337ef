"""Runs chains in rounds of segments. Between rounds this process holds all there is to save."""

import math
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from ..chains.run import Advice
from ..interrupts import Interrupt, deferring_interrupts
from ..workers import Payload, Workers
from .inference_data import import_arviz
from .labels import Description, Labels
from .logs import handle
from .results import Stretch, collect
from .segments import PHASES, Job, Segment, SlowStart, branched, run_segment
from .stopping import Stopping, least_ess
from .store import Record, Store

SHORTEST_SEGMENT = 0.1  # seconds
SEGMENT_SHARE = 0.1  # of the time so far, so that a long run spends next to nothing between them
WORKER_START = 4.0  # seconds, mostly for importing torch
TRUSTED_AFTER = 2.0  # seconds after the setup; the pace of early warm-up says little of the rest
MARGIN = 1.15  # Workers slow each other down.


def _depth_of_sample() -> int:
    """As a `stacklevel` of the caller. Two decorators stand between it and the user's line."""
    frames = enumerate(traceback.walk_stack(sys._getframe(1)), 1)
    return next((depth for depth, (frame, _) in frames if frame.f_code.co_name == "sample"), 1)


class Scheduler:
    """Takes all chains to each goal of a `Stopping` in turn, here or on workers."""

    def __init__(
        self,
        job: Job,
        store: Store,
        stopping: Stopping,
        labels: Labels,
        workers: Workers,
        period: float,
        progress: bool,
    ) -> None:
        self._job, self._store, self._stopping, self._period = job, store, stopping, period
        self._payload, self._workers = Payload(job, workers.threads), workers
        self._specification = job.kernel._specification()
        self._chains = range(len(store.records))
        self._started = self._last_saved = time.monotonic()
        self._labels, self.interrupt = labels, Interrupt()
        self._heard: set[Any] = set()
        self._stays_here = workers.is_optional and min(workers.jobs, len(self._chains)) > 1
        self._setup = 0.0  # seconds that it takes to set a chain up
        self.goal = job.num_samples  # the draws that each chain is to have kept
        self.description = Description.empty()
        self.segments: dict[int, Segment] = {}  # the last one of each chain
        self.seconds = [dict.fromkeys(PHASES, 0.0) for _ in self._chains]
        self._bars = [
            tqdm(total=self._end, desc=f"Chain {chain}", position=chain, disable=not progress)
            for chain in self._chains
        ]

    @property
    def _end(self) -> int:
        """The transitions that take a chain to the goal, warm-up included."""
        return self._job.warmup_steps + self.goal * self._job.thinning

    def run(self) -> None:
        """Run until the `Stopping` has its reason. However it ends, finished segments are saved."""
        stop_file = Path(self._job.stop_file)
        try:
            with deferring_interrupts() as self.interrupt, self._deadline(stop_file):
                self.interrupt.pass_on = stop_file.touch
                try:
                    self._run_to_each_goal()
                except Exception:
                    if not self.interrupt.is_made:  # Ctrl-C also reaches workers and solvers.
                        raise
        except KeyboardInterrupt:
            pass
        finally:
            for bar in self._bars:
                bar.close()
            stop_file.unlink(missing_ok=True)
            self._store.save()
        is_late = self._stopping.seconds_left <= 0 and not self.interrupt.is_made
        if is_late and self._stopping.reason == "interrupt":
            self._stopping.reason = "max_seconds"

    def stretch(self) -> Stretch:
        """Return as many draws as every chain that has any has made, but no more than are wanted.

        A checkpoint may hold more than the current goal, and a run that is cut short returns those.
        """
        first = self._job.warmup_rows
        counts = {c: self._store.records[c].rows - first for c in sorted(self.segments)}
        chains = [chain for chain, count in counts.items() if count > 0]
        wanted = self.goal if self._stopping.reason == "target_ess" else self._job.num_samples
        length = min([wanted, *(counts[chain] for chain in chains)])
        return Stretch(self._store, chains, first, length)

    def workers(self) -> Workers:
        """Return the workers that the chains run on."""
        jobs = 1 if self._stays_here else min(self._workers.jobs, len(self._chains))
        workers = self._workers._replace(jobs=jobs)
        return workers.able_to_take(self._payload, self._specification.settings.warn)

    @contextmanager
    def _deadline(self, stop_file: Path) -> Iterator[None]:
        """Tell the running segments to stop when the time is up."""
        if (seconds := self._stopping.seconds_left) > threading.TIMEOUT_MAX:
            yield
            return
        timer = threading.Timer(seconds, stop_file.touch)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()

    def _run_to_each_goal(self) -> None:
        def ess_of(count: int) -> float:
            stretch = self.stretch()._replace(length=count)
            posterior = collect(stretch, self.description).groups["posterior"]
            return least_ess(posterior, self._stopping.target_ess or 0)

        for index, goal in enumerate(self._stopping.goals(len(self._chains), ess_of)):
            self.goal = goal
            for bar in self._bars:
                bar.total = self._end
            if index == 0:
                self._lead()
            self._spread()
            if index == 0 and self._stays_here:
                with suppress(SlowStart):
                    self._run_until_workers_pay()
                self._stays_here = not self._unfinished()
            self._run_abreast()
            if self._unfinished():
                return

    def _is_stopping(self) -> bool:
        return self.interrupt.is_made or self._stopping.seconds_left <= 0

    def _unfinished(self) -> list[int]:
        return [
            c for c in self._chains if c not in self.segments or self.segments[c].time < self._end
        ]

    def _advice(self, chain: int) -> Advice | None:
        """Return what the first chain has learned of coordinates so far, for any other one."""
        if chain == 0:
            return None
        state = self._store.records[0].state or {}
        return Advice(state.get("advice") or [], is_final=0 not in self._unfinished())

    def _lead(self) -> None:
        """The first chain learns the surrogate, with the workers for its solves. The others then
        branch off from it."""
        records = self._store.records
        learns = any(block.learns for block in self._specification.blocks)
        if not learns or any(record.state for record in records[1:]):
            return
        while not self._is_stopping():
            call = records[0].state, self._seconds(turns=1), self.goal, None, True, self._workers
            segment = run_segment(self._payload, 0, *call)
            self._finish_round([0], [segment])
            if not segment.is_learning:
                if segment.state["pieces"]:
                    records[1:] = [Record(branched(segment.state))] * (len(records) - 1)
                return

    def _spread(self) -> None:
        """With many more workers than chains, a ladder runs here and sends them its solves."""
        tempers = any(block.tempers for block in self._specification.blocks)
        while tempers and self._workers.jobs >= 2 * len(self._chains) and self._unfinished():
            for chain in self._unfinished():
                state, seconds = self._store.records[chain].state, self._seconds(len(self._chains))
                call = state, seconds, self.goal, self._advice(chain), False, self._workers
                segment = run_segment(self._payload, chain, *call)
                self._finish_round([chain], [segment])
                solves = (segment.diagnostics[x] for x in ("solver calls", "warm-up solver calls"))
                if self._is_stopping() or not any(solves):
                    return

    def _run_abreast(self) -> None:
        """Run rounds in which each chain gets the same time, and turn to workers once they pay."""
        while (chains := self._unfinished()) and not self._is_stopping():
            workers, began, before = self.workers(), time.monotonic(), self._steps_left()
            seconds = self._seconds(turns=math.ceil(len(chains) / workers.jobs))
            records = self._store.records
            calls = [(c, records[c].state, seconds, self.goal, self._advice(c)) for c in chains]
            segments = workers.map(run_segment, self._payload, calls, import_arviz)
            self._finish_round(chains, segments)
            if self._stays_here and (steps := before - self._steps_left()):
                left = (time.monotonic() - began) * self._steps_left() / steps
                left, others = min(left, self._stopping.seconds_left), len(chains) - 1
                self._stays_here = not self._do_workers_pay(left + others * self._setup, others)

    def _steps_left(self) -> int:
        times = (self.segments[c].time if c in self.segments else 0 for c in self._chains)
        return sum(max(self._end - done, 0) for done in times)

    def _run_until_workers_pay(self) -> None:
        """Run the chains here, one after another, while workers would not finish them sooner."""
        here = self._workers._replace(jobs=1)
        for chain in (chains := self._unfinished()):
            began, pace = time.monotonic(), math.inf
            while chain in self._unfinished() and not self._is_stopping():
                before, start = self.segments.get(chain), time.monotonic()
                state, seconds = self._store.records[chain].state, self._seconds(turns=1)
                call = (
                    chain,
                    state,
                    seconds,
                    self.goal,
                    self._advice(chain),
                    False,
                    None,
                    WORKER_START,
                )
                self._finish_round([chain], here.map(run_segment, self._payload, [call]))
                now, done = time.monotonic(), self.segments[chain].time
                if before is None:
                    self._setup = now - began
                elif done > before.time:  # The quickest stretch counts, since warm-up has pauses.
                    pace = min(pace, (now - start) / (done - before.time))
                left = (self._end - done) * pace if pace < math.inf else 0
                left *= min((now - began - self._setup) / TRUSTED_AFTER, 1) ** 2
                others = len(chains) - 1 - chains.index(chain)
                if self._do_workers_pay(left + others * (now - began + left), others):
                    return

    def _do_workers_pay(self, seconds: float, others: int) -> bool:
        """Whether workers would be quicker at work that takes `seconds` here, including the setup
        of the `others` chains. Each worker may have to set up each chain."""
        setup = self._setup
        speedup = (others + 1) / math.ceil((others + 1) / self._workers.jobs)
        running = max(seconds - others * setup, 0) / speedup
        setups = setup * (others + 1 if running > setup else math.ceil((others + 1) / speedup))
        return MARGIN * (WORKER_START + setups + running) < seconds

    def _seconds(self, turns: int) -> float:
        now = time.monotonic()
        until_due = max(self._last_saved + self._period - now, self._period / 10)
        wanted = max(SHORTEST_SEGMENT, SEGMENT_SHARE * (now - self._started))
        return min(wanted, until_due, self._stopping.seconds_left) / turns

    def _finish_round(self, chains: Sequence[int], segments: Sequence[Segment]) -> None:
        for chain, segment in zip(chains, segments, strict=True):
            self._store.add(chain, segment)
            self.segments[chain] = segment._replace(rows=segment.rows[:0].copy())
            self.interrupt.is_made |= segment.was_interrupted
            for phase, seconds in segment.seconds.items():
                self.seconds[chain][phase] += seconds
            self._show(chain, segment)
            if segment.description:  # Labels that do not fit are refused now, not after the run.
                self.description = model = segment.description
                shapes = {(group, name): shape for group, name, shape in self._store.columns}
                shapes |= {("observed_data", n): x.shape for n, x in model.observed.items()}
                self._labels.axes(shapes, model)
        if time.monotonic() - self._last_saved >= self._period:
            self._store.save()
            self._last_saved = time.monotonic()

    def _show(self, chain: int, segment: Segment) -> None:
        bar, is_warm = self._bars[chain], segment.time >= self._job.warmup_steps
        stage = "learning" if segment.is_learning else "sampling" if is_warm else "warm-up"
        bar.set_description(f"Chain {chain}, {stage}", refresh=False)
        bar.set_postfix(segment.shown, refresh=False)
        bar.update(min(segment.time, self._end) - bar.n)
        handle(segment.log)
        for message, category in segment.warnings:
            if message not in self._heard:
                self._heard.add(message)
                warnings.warn(message, category, stacklevel=_depth_of_sample() + 3)
