"""Whole numbers that a trace takes as they are now, with a test of each at every call."""

import math

from torch import Tensor

from .arrays import View
from .errors import OTHER_PATH, Unsupported
from .graph import Expr, current_scope
from .memory import live, storage_of
from .pointwise import exactly

MAX_ASSUMED = 256

Path = tuple[float, ...]


class Assumptions:
    """Where a test fails, `report` gets its index and the number that was found."""

    def __init__(self, like: Tensor) -> None:
        self.path: Path = ()
        self.report = live(like.new_zeros(2))
        self._tested: set[Expr] = set()

    def add(self, view: View, values: Tensor, expected: View) -> None:
        """`expected` is a constant with the `values` that `view` has now. It must not enter the
        source, so that paths which differ only in it share their code."""
        numbers, scope = values.flatten().double().tolist(), current_scope()
        if not all(math.isfinite(x) and x == round(x) for x in numbers):
            raise Unsupported("a value that is no whole number leaves torch")
        if len(self.path) + len(numbers) > MAX_ASSUMED:
            raise Unsupported(f"more than {MAX_ASSUMED} values leave torch")
        if not self._tested.issuperset(lanes := view.lanes()):
            self._tested.update(lanes)
            exactly(view)
            report = f"links[{scope.link(storage_of(self.report))}]"
            code = f"if (differs({report}, {len(self.path)}, {{r[0]}}, {{r[1]}}, {len(numbers)}))"
            reads = [view.stored(), expected.stored()]
            scope.routine(f"{code} return {OTHER_PATH};", reads, effect=True)
            self.path += tuple(numbers)
