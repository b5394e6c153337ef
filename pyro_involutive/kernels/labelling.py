"""The exact evaluations that a surrogate is trained on, here or spread over workers."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from ..native import tree_map
from ..surrogates.potentials import Example, Split
from ..target.black_box import Ledger, count_calls
from ..workers import Parcel
from .chain import Conditions
from .engine import compiled_if_possible

WORTH_SENDING = 3e-3  # seconds per evaluation

_one_at_a_time = threading.Lock()  # Pyro's handlers are global to a process.


class _Evaluator:
    def __init__(self, split: Split, with_gradient: bool, compile: bool) -> None:
        self._split, self._with_gradient, self._compile = split, with_gradient, compile

    def __reduce__(self) -> tuple[type, tuple[Split, bool, bool]]:
        return _Evaluator, (self._split, self._with_gradient, self._compile)

    @cached_property
    def example(self) -> Callable[[Tensor, Tensor], Example]:
        split = self._split
        example = partial(split.example, self._with_gradient)
        if not self._compile:
            return example
        return compiled_if_possible(example, split.position, split.values)

    def __call__(self, positions: Tensor) -> Example:
        examples = [self.example(position, self._split.values) for position in positions]
        return tree_map(lambda *column: torch.stack(column), *examples)


class Labeller:
    """Turns positions into examples, a row each. Where they are computed changes nothing."""

    def __init__(self, split: Split, with_gradient: bool, conditions: Conditions) -> None:
        self._evaluator = _Evaluator(split, with_gradient, bool(conditions.compile))
        self._workers, self._warn, self._is_slow = conditions.workers, conditions.warn, False
        self._parcel = Parcel(self._evaluator, self._workers.threads if self._workers else 1)

    def __call__(self, positions: Tensor) -> Example:
        if self._workers is None:
            return self._evaluator(positions)
        if self._is_slow:
            self._workers = self._workers.able_to_take(self._parcel, self._warn)
        if not self._is_slow or self._workers.jobs == 1:
            return self._timed(positions)
        shares = positions.tensor_split(min(self._workers.jobs, len(positions)))
        results = self._workers.map(_label, self._parcel, [(share.clone(),) for share in shares])
        for _, calls in results:
            count_calls(calls)
        return joined(*(examples for examples, _ in results))

    def _timed(self, positions: Tensor) -> Example:
        """A batch in this process, which tells whether the next are worth sending away."""
        with self._parcel.opened() as evaluator:
            evaluator.example  # noqa: B018 (compiling is no part of the time)
            start = time.perf_counter()
            examples = evaluator(positions)
        self._is_slow = time.perf_counter() - start > WORTH_SENDING * len(positions)
        return examples


def _label(parcel: Parcel[_Evaluator], positions: Tensor) -> tuple[Example, Counter[str]]:
    with _one_at_a_time, parcel.opened() as evaluator, Ledger(checks_vjp=False) as ledger:
        return evaluator(positions), ledger.calls


def joined(*batches: Example) -> Example:
    return tree_map(lambda *parts: torch.cat(parts), *batches)
