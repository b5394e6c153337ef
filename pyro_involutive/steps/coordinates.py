"""How warm-up learns a transform: one way to fit, score, install and save any kind of them."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..coordinates.budget import TooLarge
from ..native import Abort
from ..posterior.black_box import WrongBlackBox
from ..posterior.layout import Values
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.adapter import FOREVER, Adapter, Turn
from ..tuning.schedule import Window
from .step import Diagnostics, Step, Transformed

logger = logging.getLogger(__name__)

EXPECTED = (TooLarge, Abort, torch.linalg.LinAlgError)  # failures that are no fault of ours
RAISES = False  # The tests set it, so that a fault in an analysis cannot pass unnoticed.

Fit = TypeVar("Fit")


class Option(NamedTuple, Generic[Fit]):
    """Coordinates that the chain could go on in."""

    fit: Fit
    cost: float  # proportional to the expected time per effective draw
    description: str  # for the log


class CoordinateLearner(Adapter, ABC, Generic[Fit]):
    """Keeps the recent draws of its `step`, and at the given `times` reviews its coordinates.

    A subclass stands for one family of transforms. It fits and scores candidates, and puts one to
    use. Up to `rows` draws are kept, as vectors `like` the one given. The analysis is optional, so
    if it fails the chain keeps its coordinates and says why.
    """

    margin = 1.25  # the factor by which other coordinates must be cheaper than the current ones
    _saved = saved_as(_time="time", _times="times", _window="window", _failure="failure")

    def __init__(self, inner: Step, times: Sequence[int], rows: int, like: Tensor) -> None:
        self.step = Transformed(inner, adapter=self)
        self._time, self._times, self._window, self._like = 0, list(times), Window(rows, like), like
        self._failure: str | None = None
        self._installs = 0  # A snapshot with the same count has the same coordinates.

    @abstractmethod
    def row(self, trace: Any) -> Tensor:
        """Return what is to be kept of each draw in a trace."""

    @abstractmethod
    def options(self, rows: Tensor, values: Tensor) -> Sequence[Option[Fit]]:
        """Fit and score coordinates, given the kept rows and the chain's current values.

        The first option stands for the current coordinates. There are none if those are good enough
        to need no comparison.
        """

    @abstractmethod
    def install(self, fit: Fit, values: Tensor) -> Tensor:
        """Put a fit to use. Return the `values`, or others to go on from."""

    @abstractmethod
    def recipe(self) -> Any:
        """Return a tree of tensors and numbers from which `rebuild` installs the current fit."""

    @abstractmethod
    def rebuild(self, recipe: Any) -> None: ...

    @abstractmethod
    def learned(self) -> Diagnostics:
        """Describe the current coordinates for the diagnostics."""

    def held_for(self) -> int:
        return self._times[0] - self._time if self._times else FOREVER

    def adapt(self, turns: Turn) -> None:
        if self._times:
            self._window.add(self._time + 1, self.row(turns.trace))
            self._time += len(turns.info.accepted)

    def has_plans(self) -> bool:
        return bool(self._times)

    def is_due(self) -> bool:
        return not self.held_for()

    def learn(self, values: Tensor) -> Tensor:
        rows = self._window.columns()[0] if self._window.rows else self._like.new_zeros(0, 0)
        self._times = self._times[1:]
        try:
            options = self.options(rows, values)
        except Exception as error:
            if isinstance(error, WrongBlackBox) or (RAISES and not isinstance(error, EXPECTED)):
                raise
            self._failure, options = repr(error), []
            logger.info("The coordinates are kept, as the analysis failed with %r.", error)
        if not options:
            return values
        best = min(options, key=lambda option: option.cost)
        best = best if self.margin * best.cost < options[0].cost else options[0]
        for option in options:
            verdicts = ("keeps", "gives up") if option is options[0] else ("chooses", "rejects")
            message = "After %d steps, warm-up %s %s."
            logger.info(message, self._time, verdicts[option is not best], option.description)
        if best is options[0]:
            return values
        self._installs += 1
        self._window.clear()
        return self.install(best.fit, values)

    def reset(self, sd: Values) -> None:
        self._window.clear()

    def end_warmup(self) -> None:
        self._times = []
        self._window.clear()

    def summary(self) -> Diagnostics:
        return {"reparam": self.learned() | ({"failure": self._failure} if self._failure else {})}

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"installs": self._installs, "recipe": plain(self.recipe())}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        if saved["installs"] != self._installs:
            self._installs = saved["installs"]
            with torch.random.fork_rng(devices=[]):
                self.rebuild(tensors(saved["recipe"], self._like))
