"""The exact evaluations that a surrogate is trained on, here or spread over workers."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..native import Compiler, tree_map
from ..posterior.batches import in_batches
from ..posterior.black_box import Batched, SolverLog, count_calls
from ..steps.settings import ChainSettings
from ..workers import ONE_AT_A_TIME, WORTH_SENDING, Payload
from .approximation import Example, ModelSplit

FEWEST_TIMED = 32  # A smaller batch counts as so many, since one call may be slow by chance.

Evaluation = Callable[[Tensor, Tensor], Example]  # of a position and the values


class _Evaluator:
    def __init__(self, split: ModelSplit, fn: Evaluation, compile: bool) -> None:
        self._split, self._fn, self._compile = split, fn, compile

    def __reduce__(self) -> tuple[type, tuple[ModelSplit, Evaluation, bool]]:
        return _Evaluator, (self._split, self._fn, self._compile)

    @cached_property
    def example(self) -> Evaluation:
        if not self._compile:
            return self._fn
        return Compiler().compile(self._fn, self._split.position, self._split.values)

    def __call__(self, positions: Tensor) -> Example:
        example, calls = self.example, self._split.calls

        def run() -> Example:
            return stacked([example(position, self._split.values) for position in positions])

        if any(isinstance(call.box.fn, Batched) for call in calls):
            return in_batches(run, len(positions), 2 * len(calls))  # Each may have an adjoint.
        return run()


class ParallelEvaluator:
    """Turns positions into examples, a row each. The result is the same wherever it is computed."""

    def __init__(self, split: ModelSplit, fn: Evaluation, settings: ChainSettings) -> None:
        self._evaluator = _Evaluator(split, fn, bool(settings.compile))
        self._workers, self._warn, self._is_slow = settings.workers, settings.warn, False
        self._payload = Payload(self._evaluator, self._workers.threads if self._workers else 1)

    def __call__(self, positions: Tensor) -> Example:
        if self._workers is None:
            return self._evaluator(positions)
        if self._is_slow:
            self._workers = self._workers.able_to_take(self._payload, self._warn)
        if not self._is_slow or self._workers.jobs == 1:
            return self._timed(positions)
        shares = positions.tensor_split(min(self._workers.jobs, len(positions)))
        results = self._workers.map(
            _evaluate, self._payload, [(share.clone(),) for share in shares]
        )
        for _, calls in results:
            count_calls(calls)
        return joined(*(examples for examples, _ in results))

    def _timed(self, positions: Tensor) -> Example:
        """Evaluate a batch in this process, and see whether later ones are worth sending away."""
        with self._payload.opened() as evaluator:
            evaluator.example  # noqa: B018 (compiling is no part of the time)
            start = time.perf_counter()
            examples = evaluator(positions)
        self._is_slow = time.perf_counter() - start > WORTH_SENDING * max(
            len(positions), FEWEST_TIMED
        )
        return examples


def _evaluate(payload: Payload[_Evaluator], positions: Tensor) -> tuple[Example, Counter[str]]:
    with ONE_AT_A_TIME, payload.opened() as evaluator, SolverLog(checks_vjp=False) as log:
        return evaluator(positions), log.calls


def joined(*batches: Example) -> Example:
    return tree_map(lambda *parts: torch.cat(parts), *batches)


def stacked(rows: Sequence[Example]) -> Example:
    return Example(*map(torch.stack, zip(*rows, strict=True)))


def rows_of(examples: Example, index: Any) -> Example:
    return tree_map(lambda column: column[index], examples)


def finite(examples: Example) -> Example:
    columns = [x[..., None].flatten(1).isfinite().all(1) for x in examples[:-1]]
    return rows_of(examples, torch.stack(columns).all(0))
