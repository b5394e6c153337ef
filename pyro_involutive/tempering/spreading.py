"""The solves of one scan, made by several workers at once.

A scan is a pure function. So it can be run with each rung stopping at the first solve that is not
remembered yet, and again once the workers have made those, until none is missing.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..native import Rows, copy_tree, tree_map
from ..posterior.black_box import Solve, current_log
from ..steps.settings import ChainSettings
from ..workers import WORTH_SENDING, Payload

REMEMBERED_PER_RUNG, REMEMBERED_WHILE_SPREADING = 4, 4096


class Spreader:
    """Runs scans, and sends slow solves to workers. The draws are the same either way."""

    def __init__(self, like: Tensor, settings: ChainSettings) -> None:
        self._workers, self._warn = settings.workers, settings.warn
        self._payloads: dict[int, Payload[Callable[..., Any]]] = {}
        self._rung, self._is_slow = Rows(like.new_zeros(()), 1), False

    def note(self, rung: Tensor) -> Tensor:
        """Tell it whose solves come next. The result is true, and a move that depends on it cannot
        be placed before this call by the compiler."""
        self._rung[0 * rung] = rung
        return self._rung[0 * rung] == rung

    def supervise(self, run: Callable[[], None], state: Any, rungs: int) -> None:
        """Call `run`, which advances `state` in place."""
        log = current_log()
        if self._is_slow and self._workers and self._workers.jobs > 1:
            log.memory = rungs * REMEMBERED_WHILE_SPREADING
            self._spread(run, state)
            log.forget(rungs * REMEMBERED_PER_RUNG)
            return
        log.memory = rungs * REMEMBERED_PER_RUNG
        start, before = time.perf_counter(), log.calls.total()
        run()
        solves = log.calls.total() - before
        self._is_slow = 0 < WORTH_SENDING * solves < time.perf_counter() - start

    def _spread(self, run: Callable[[], None], state: Any) -> None:
        log, missing = current_log(), dict[float, Solve]()
        before, random = copy_tree(state), torch.get_rng_state()
        while True:
            log.defer = lambda solve: missing.setdefault(float(self._rung.data), solve)
            try:
                run()
            finally:
                log.defer = None
            if not missing:
                return
            tree_map(Tensor.copy_, state, before)
            self._make(list({solve.key: solve for solve in missing.values()}.values()))
            torch.set_rng_state(random)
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
    """Return the result of one solve, or its error, to be raised where the chain asks for it."""
    with payload.opened() as fn:
        try:
            return fn(*(x.copy() for x in arrays))
        except Exception as error:
            return error
