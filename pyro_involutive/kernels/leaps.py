"""Many draws in one call of compiled code."""

from typing import Any, NamedTuple

from ..moves.accept import Noise
from ..target.layout import Values
from ..target.potential import Potential
from .dice import roll_many
from .engine import Engine
from .tally import Reports

MAX_DRAWS = 512
MAX_NUMBERS = 2**17
MAX_WORK = 2**26  # multiplications: some tens of milliseconds, in which Ctrl-C goes unheard


class Draws(NamedTuple):
    """Consecutive draws, along the first axis of each tensor and array."""

    values: Values
    reports: Reports


def with_costs(report: dict[str, Any], potential: Potential) -> dict[str, Any]:
    """Unless a move says otherwise, each of its steps is an exact evaluation."""
    if "exact values" not in report:
        report["exact values"] = report["steps"] if "steps" in report else report["accepted"] ** 0
    report["exact gradients"] = report["exact values"] * potential.has_gradient
    return report


class Leaps:
    """The random numbers are those of single steps, so the chain is the same however it is cut."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._work = engine, engine.work
        if self._work is None:
            return
        state, _, noise = engine.arguments
        self._room = max(1, min(MAX_DRAWS, MAX_NUMBERS // sum(map(len, (state.values, *noise)))))
        self._noise = Noise(*(part.new_zeros(self._room, len(part)) for part in noise))
        self._reports = state.values.new_zeros(self._room, len(engine.statistics))
        self._values = state.values.new_zeros(self._room, len(state.values))
        self._advance = engine.bind_many(self._noise, self._reports, self._values)
        self._steps = 1024.0

    def take(self, most: int) -> Draws | None:
        if self._work is None:
            return None
        count = min(most, self._room, 1 + int(MAX_WORK / (1 + self._work * self._steps)))
        roll_many(self._noise, count)
        self._advance(count)
        potential, columns = self._engine.potential, self._reports[:count].numpy().T.copy()
        reports = with_costs(dict(zip(self._engine.statistics, columns, strict=True)), potential)
        self._steps = reports["steps"].mean() if "steps" in reports else 1.0
        return Draws(potential.density.layout.unpack_rows(self._values[:count].clone()), reports)
