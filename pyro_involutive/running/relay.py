"""Chains in rounds of legs. Between two rounds this process holds all that there is to save."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any

from tqdm.auto import tqdm

from ..workers import Parcel, Workers
from .interrupts import deferring_interrupts
from .runner import Job, Leg, offshoot, run_leg
from .store import Record, Store

SHORTEST_LEG = 0.1  # seconds
LEG_SHARE = 0.1  # of the time so far, so that a long run spends next to nothing between legs


class Relay:
    def __init__(
        self, job: Job, store: Store, workers: Workers, checkpoint_seconds: float, progress: bool
    ) -> None:
        self._job, self._store, self._period = job, store, checkpoint_seconds
        self._parcel, self._workers = Parcel(job, workers.threads), workers
        self._chains = range(len(store.records))
        self._goal = job.warmup_steps + job.num_samples * job.thinning
        self._started = self._last_saved = time.monotonic()
        self._heard: set[Any] = set()
        self.legs: dict[int, Leg] = {}  # the last one of each chain
        self._bars = [
            tqdm(total=self._goal, desc=f"Chain {chain}", position=chain, disable=not progress)
            for chain in self._chains
        ]

    def run(self) -> bool:
        """Whether it came to the end. However it ends, all finished legs are saved."""
        try:
            with deferring_interrupts() as self._interrupt:
                try:
                    self._lead()
                    self._run_all()
                except Exception:
                    if not self._interrupt.is_made:  # Ctrl-C also reaches workers and solvers.
                        raise
        except KeyboardInterrupt:
            pass
        finally:
            for bar in self._bars:
                bar.close()
            self._store.save()
        return not self._unfinished()

    def _unfinished(self) -> list[int]:
        return [c for c in self._chains if c not in self.legs or self.legs[c].time < self._goal]

    def _lead(self) -> None:
        """The first chain learns the surrogate, with the workers for its solves. The others then
        branch off from it."""
        records = self._store.records
        if not self._job.kernel._learns() or any(record.state for record in records[1:]):
            return
        while not self._interrupt.is_made:
            seconds = self._seconds(turns=1)
            leg = run_leg(self._parcel, 0, records[0].state, seconds, True, self._workers)
            self._finish_round([0], [leg])
            if not leg.is_learning:
                if leg.time:
                    records[1:] = [Record(offshoot(leg.state))] * (len(records) - 1)
                return

    def _run_all(self) -> None:
        workers = self._workers._replace(jobs=min(self._workers.jobs, len(self._chains)))
        workers = workers.able_to_take(self._parcel, self._job.kernel._warn)
        while (chains := self._unfinished()) and not self._interrupt.is_made:
            seconds = self._seconds(turns=math.ceil(len(chains) / workers.jobs))
            calls = [(c, self._store.records[c].state, seconds) for c in chains]
            legs = workers.map(run_leg, self._parcel, calls, lambda: not self._interrupt.is_made)
            self._finish_round(chains, legs)

    def _seconds(self, turns: int) -> float:
        now = time.monotonic()
        until_due = max(self._last_saved + self._period - now, self._period / 10)
        return min(max(SHORTEST_LEG, LEG_SHARE * (now - self._started)), until_due) / turns

    def _finish_round(self, chains: Sequence[int], legs: Sequence[Leg]) -> None:
        for chain, leg in zip(chains, legs, strict=True):
            self._store.add(chain, leg)
            self.legs[chain] = leg._replace(rows=leg.rows[:0].copy())
            self._interrupt.is_made |= leg.was_interrupted
            self._show(chain, leg)
        if time.monotonic() - self._last_saved >= self._period:
            self._store.save()
            self._last_saved = time.monotonic()

    def _show(self, chain: int, leg: Leg) -> None:
        bar, is_warm = self._bars[chain], leg.time >= self._job.warmup_steps
        stage = "learning" if leg.is_learning else "sampling" if is_warm else "warm-up"
        bar.set_description(f"Chain {chain}, {stage}", refresh=False)
        bar.set_postfix(leg.shown, refresh=False)
        bar.update(min(leg.time, self._goal) - bar.n)
        for message, category in leg.warnings:
            if message not in self._heard:
                self._heard.add(message)
                warnings.warn(message, category, stacklevel=6)  # where `sample` was called
