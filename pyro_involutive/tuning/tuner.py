"""What a chain asks of its warm-up."""

from collections.abc import Mapping
from typing import Any, Protocol

from ..snapshots import Stateful
from ..target.state import State

Report = Mapping[str, float]


class Tuner(Protocol):
    """Owns a move's parameters. It changes them in place, where compiled code reads them."""

    tuning: Any

    def update(self, state: State, report: Report) -> None:
        """Learn from one warm-up transition."""

    def summary(self) -> dict[str, float]: ...


class Untuned(Stateful):
    tuning = ()

    def update(self, state: State, report: Report) -> None:
        pass

    def summary(self) -> dict[str, float]:
        return {}
