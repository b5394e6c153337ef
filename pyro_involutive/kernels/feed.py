"""Draws for Pyro's driver, which asks for one at a time."""

from array import array
from typing import Any

import numpy as np
import torch

from ..target.layout import Values
from .course import Course
from .tally import Reports

SERIES = ("tree depth", "energy")
LEAD = 16  # It is ahead by at most one draw in this many, so little is wasted when the run ends.


class Feed:
    """While the driver hands each draw back unchanged, later ones are made in advance."""

    _reserve: list[Values]
    _reports: Reports
    _shown: dict[str, str]
    _served: int
    _counted: int

    def __init__(self, course: Course, dtype: torch.dtype) -> None:
        self.course, self._dtype = course, dtype
        self._series = {name: array("d") for name in SERIES}
        self._streak = 0
        self._drop_reserve()
        self.initial = self._hand_out(course.chain.values(dtype))

    def after(self, params: Values) -> Values:
        if not self._is_current(params):
            self._count()
            self._drop_reserve()
            self._streak = 0
            self.course.move_to(params)
        self._streak += not self.course.warmup_left
        if self._served == len(self._reserve):
            self._refill()
        if self._reserve:
            self._served += 1
            return self._hand_out(self._reserve[self._served - 1])
        is_kept, report = not self.course.warmup_left, self.course.step()
        for name in SERIES if is_kept and SERIES[0] in report else ():
            self._series[name].append(report[name])
        return self._hand_out(self.course.chain.values(self._dtype))

    def logging(self) -> dict[str, str]:
        return self._shown or self.course.logging()

    def diagnostics(self) -> dict[str, Any]:
        self._count()
        series = {name: np.array(values) for name, values in self._series.items() if values}
        return series | self.course.diagnostics()

    def _refill(self) -> None:
        self._count()
        self._drop_reserve()
        if self._streak >= 4 * LEAD and (draws := self.course.chain.leap(self._streak // LEAD)):
            columns = (column.to(self._dtype).unbind() for column in draws.values.values())
            rows = zip(*columns, strict=True)
            self._reserve = [dict(zip(draws.values, row, strict=True)) for row in rows]
            self._reports, self._shown = draws.reports, self.course.logging()

    def _count(self) -> None:
        """Draws count once they have been handed out."""
        if self._counted < self._served:
            reports = {name: x[self._counted : self._served] for name, x in self._reports.items()}
            self.course.tally.add_all(reports)
            for name in SERIES if SERIES[0] in reports else ():
                self._series[name].frombytes(reports[name].tobytes())
            self._counted = self._served

    def _drop_reserve(self) -> None:
        self._reserve, self._reports, self._shown = [], {}, {}
        self._served = self._counted = 0

    def _hand_out(self, values: Values) -> Values:
        self._current = [(name, value, value._version) for name, value in values.items()]
        return values

    def _is_current(self, params: Values) -> bool:
        """Whether `params` are the very tensors that were handed out last, and unchanged."""
        for name, value, version in self._current:
            if params.get(name) is not value or value._version != version:
                return False
        return len(params) == len(self._current)
