"""Runs chains in rounds of segments. Between rounds this process holds all there is to save."""

import math
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from ..workers import Payload, Workers
from .interrupts import Interrupt, deferring_interrupts
from .labels import Description, Labels
from .results import import_arviz
from .segments import Job, Segment, SlowStart, branched, run_segment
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
    def __init__(
        self,
        job: Job,
        store: Store,
        labels: Labels,
        workers: Workers,
        period: float,
        progress: bool,
    ) -> None:
        self._job, self._store, self._period = job, store, period
        self._payload, self._workers = Payload(job, workers.threads), workers
        self._specification = job.kernel._specification()
        self._chains = range(len(store.records))
        self._goal = job.warmup_steps + job.num_samples * job.thinning
        self._started = self._last_saved = time.monotonic()
        self._labels, self.interrupt = labels, Interrupt()
        self.description = Description({}, {}, set(), {}, set())
        self._heard: set[Any] = set()
        self._stayed_here = False
        self.segments: dict[int, Segment] = {}  # the last one of each chain
        self._bars = [
            tqdm(total=self._goal, desc=f"Chain {chain}", position=chain, disable=not progress)
            for chain in self._chains
        ]

    def run(self) -> bool:
        """Return whether the run is complete. However it ends, all finished segments are saved."""
        stop_file = Path(self._job.stop_file)
        try:
            with deferring_interrupts() as self.interrupt:
                self.interrupt.pass_on = stop_file.touch
                try:
                    self._lead()
                    self._spread()
                    self._run_all()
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
        return not self._unfinished()

    def _unfinished(self) -> list[int]:
        return [
            c for c in self._chains if c not in self.segments or self.segments[c].time < self._goal
        ]

    def _lead(self) -> None:
        """The first chain learns the surrogate, with the workers for its solves. The others then
        branch off from it."""
        records = self._store.records
        learns = any(block.learns for block in self._specification.blocks)
        if not learns or any(record.state for record in records[1:]):
            return
        while not self.interrupt.is_made:
            seconds = self._seconds(turns=1)
            segment = run_segment(self._payload, 0, records[0].state, seconds, True, self._workers)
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
                segment = run_segment(self._payload, chain, state, seconds, False, self._workers)
                self._finish_round([chain], [segment])
                solves = (segment.diagnostics[x] for x in ("solver calls", "warm-up solver calls"))
                if self.interrupt.is_made or not any(solves):
                    return

    def _run_all(self) -> None:
        if self._workers.is_optional and min(self._workers.jobs, len(self._chains)) > 1:
            with suppress(SlowStart):
                self._run_until_workers_pay()
            self._stayed_here = not self._unfinished()
        workers = self._chain_workers()
        while (chains := self._unfinished()) and not self.interrupt.is_made:
            seconds = self._seconds(turns=math.ceil(len(chains) / workers.jobs))
            calls = [(c, self._store.records[c].state, seconds) for c in chains]
            segments = workers.map(
                run_segment, self._payload, calls, lambda: not self.interrupt.is_made, import_arviz
            )
            self._finish_round(chains, segments)

    def _run_until_workers_pay(self) -> None:
        """Run the chains here, one after another, while workers would not finish them sooner."""
        here = self._workers._replace(jobs=1)
        for chain in (chains := self._unfinished()):
            began, setup, pace = time.monotonic(), math.nan, math.inf
            while chain in self._unfinished() and not self.interrupt.is_made:
                before, start = self.segments.get(chain), time.monotonic()
                state, seconds = self._store.records[chain].state, self._seconds(turns=1)
                call = chain, state, seconds, False, None, WORKER_START
                self._finish_round([chain], here.map(run_segment, self._payload, [call]))
                now, done = time.monotonic(), self.segments[chain].time
                if before is None:
                    setup = now - began
                elif done > before.time:  # The quickest stretch counts, since warm-up has pauses.
                    pace = min(pace, (now - start) / (done - before.time))
                left = (self._goal - done) * pace if pace < math.inf else 0
                left *= min((now - began - setup) / TRUSTED_AFTER, 1) ** 2
                others = len(chains) - 1 - chains.index(chain)
                if self._do_workers_pay(left + others * (now - began + left), setup, others):
                    return

    def _do_workers_pay(self, seconds: float, setup: float, others: int) -> bool:
        """For so many `seconds` of work. Each worker may have to set up each chain."""
        speedup = (others + 1) / math.ceil((others + 1) / self._workers.jobs)
        running = max(seconds - others * setup, 0) / speedup
        setups = setup * (others + 1 if running > setup else math.ceil((others + 1) / speedup))
        return MARGIN * (WORKER_START + setups + running) < seconds

    def map(self, fn: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run `fn(payload, *call)` on the chains' workers."""
        return self._chain_workers().map(fn, self._payload, calls)

    def _chain_workers(self) -> Workers:
        jobs = 1 if self._stayed_here else min(self._workers.jobs, len(self._chains))
        workers = self._workers._replace(jobs=jobs)
        return workers.able_to_take(self._payload, self._specification.settings.warn)

    def _seconds(self, turns: int) -> float:
        now = time.monotonic()
        until_due = max(self._last_saved + self._period - now, self._period / 10)
        return min(max(SHORTEST_SEGMENT, SEGMENT_SHARE * (now - self._started)), until_due) / turns

    def _finish_round(self, chains: Sequence[int], segments: Sequence[Segment]) -> None:
        for chain, segment in zip(chains, segments, strict=True):
            self._store.add(chain, segment)
            self.segments[chain] = segment._replace(rows=segment.rows[:0].copy())
            self.interrupt.is_made |= segment.was_interrupted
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
        bar.update(min(segment.time, self._goal) - bar.n)
        for message, category in segment.warnings:
            if message not in self._heard:
                self._heard.add(message)
                warnings.warn(message, category, stacklevel=_depth_of_sample() + 3)
