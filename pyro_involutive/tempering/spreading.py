"""The solves of one scan, made by several workers at once.

A scan is a pure function. So it can be run with each rung stopping at the first solve that is not
remembered yet, and again once the workers have made those, until none is missing.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ..chains.chain import ChainSettings
from ..native import copy_tree, tree_map
from ..posterior.black_box import Solve, current_log
from ..workers import WORTH_SENDING, Payload
from .scan import Outcome, Scan

REMEMBERED_PER_RUNG, REMEMBERED_WHILE_SPREADING = 4, 4096


class Spreader:
    """The draws are the same with and without workers."""

    def __init__(self, scan: Scan, settings: ChainSettings) -> None:
        self._scan, self._workers, self._warn = scan, settings.workers, settings.warn
        self._payloads: dict[int, Payload[Callable[..., Any]]] = {}
        self._is_slow = False

    def advance(self, count: int) -> Outcome:
        scan, log = self._scan, current_log()
        spreads = self._is_slow and self._workers and self._workers.jobs > 1
        log.memory = int(scan.ladder.rungs) * (
            REMEMBERED_WHILE_SPREADING if spreads else REMEMBERED_PER_RUNG
        )
        if spreads:
            return self._spread()
        start, before = time.perf_counter(), log.calls.total()
        outcomes, solves = scan.advance(count), log.calls.total() - before
        self._is_slow = 0 < WORTH_SENDING * solves < time.perf_counter() - start
        return outcomes

    def _spread(self) -> Outcome:
        scan, log, missing = self._scan, current_log(), dict[float, Solve]()
        before: Any = copy_tree(scan.replicas)
        while True:
            log.defer = lambda solve: missing.setdefault(float(scan.path.rung.data[0, 3]), solve)
            try:
                outcomes = scan.advance(1)
            finally:
                log.defer = None
            if not missing:
                log.forget(REMEMBERED_PER_RUNG * int(scan.ladder.rungs))
                return outcomes
            tree_map(Tensor.copy_, scan.replicas, before)
            self._make(list({solve.key: solve for solve in missing.values()}.values()))
            missing.clear()

    def _make(self, solves: list[Solve]) -> None:
        assert self._workers
        for key, fn in {id(solve.fn): solve.fn for solve in solves}.items():
            payload = self._payloads.setdefault(key, Payload(fn, self._workers.threads))
            self._workers = self._workers.able_to_take(payload, self._warn)
            own = [solve for solve in solves if solve.fn is fn]
            results = self._workers.map(_solve, payload, [(solve.arrays,) for solve in own])
            for solve, result in zip(own, results, strict=True):
                current_log().remember(solve, result)


def _solve(payload: Payload[Callable[..., Any]], arrays: list[np.ndarray]) -> Any:
    """An error is raised where the chain asks for the result."""
    with payload.opened() as fn:
        try:
            return fn(*(x.copy() for x in arrays))
        except Exception as error:
            return error
