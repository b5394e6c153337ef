"""What a call on small tensors adds to the graph, remembered for the next call like it.

A Python loop makes the same few calls thousands of times, and following their rules anew each time
would be most of the cost of its trace.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .graph import Expr
from .pointwise import compute, make_exact, stored_number

MAX_ELEMENTS = 64

_PLAIN = {int, float, bool, type(None), torch.dtype}
_SEQUENCES = (list, tuple)


def signature(args: Sequence[Any], tensors: list[Tensor]) -> tuple[Any, ...] | None:
    """All but the values of the tensors, which it collects. None if one of them is not small."""
    parts: list[Any] = []
    for arg in args:
        if (kind := type(arg)) is Tensor:
            is_plain = arg.layout is torch.strided and not (dtype := arg.dtype).is_complex
            if not (is_plain and 0 < arg.numel() <= MAX_ELEMENTS):
                return None
            tensors.append(arg)
            parts.append((arg.shape, dtype))
        elif kind in _SEQUENCES:
            if (inner := signature(arg, tensors)) is None:
                return None
            parts.append(inner)
        elif kind in _PLAIN:
            parts.append(repr(arg))
        else:
            return None
    return tuple(parts)


class Recipe(NamedTuple):
    """Places count the lanes of the operands, and then the steps."""

    steps: list[
        tuple[str, list[int]] | float | Expr
    ]  # a formula of places, a constant or a literal
    results: list[int]
    exact: list[int]  # what must round as torch does

    @staticmethod
    def of(operands: Sequence[Expr], results: Sequence[Expr]) -> Recipe | None:
        """None unless the results follow from the operands by formulas alone."""
        places, steps = {lane: place for place, lane in enumerate(operands)}, []

        def is_placed(value: Expr) -> bool:
            if value in places:
                return True
            step: tuple[str, list[int]] | float | Expr = value
            if value.args and not value.buffer and all(map(is_placed, value.args)):
                step = value.code, [places[arg] for arg in value.args]
            elif value.is_constant and not value.domain:
                assert value.buffer and value.buffer.data is not None and value.region
                step = value.buffer.data[value.region.offset].item()
            elif value.args or value.buffer:
                return False
            places[value] = len(places)
            steps.append(step)
            return True

        if len(places) < len(operands) or not all(map(is_placed, results)):
            return None
        exact = [p for x, p in places.items() if x.is_exact and (x.args or p < len(operands))]
        return Recipe(steps, [places[value] for value in results], exact)

    def __call__(self, values: list[Expr]) -> list[Expr]:
        for step in self.steps:
            if isinstance(step, Expr):
                values.append(step)
            elif isinstance(step, float):
                values.append(stored_number(step))
            else:
                values.append(compute(step[0], *[values[place] for place in step[1]]))
        if self.exact:
            make_exact([values[place] for place in self.exact])
        return [values[place] for place in self.results]
