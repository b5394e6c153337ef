"""Counts over one stage of a run, warm-up or sampling."""

from typing import Any

import numpy as np

from ..moves.info import COSTS, Info
from ..posterior.state import Failure
from ..snapshots import Stateful, saved_as

MIN_DRAWS_TO_BE_STUCK = 10
CAUSES = [cause.name.lower() for cause in Failure if cause]


class Counts(Stateful):
    """The totals of one step's turns."""

    _saved = saved_as(draws="draws", accepted="accepted", costs="costs", failures="failures")
    _saved |= saved_as(divergences="divergences")

    def __init__(self) -> None:
        self.draws, self.accepted = 0, 0.0
        self.costs = {cost.replace("_", " "): 0.0 for cost in COSTS}
        self.failures = dict.fromkeys(CAUSES, 0)
        self.divergences: list[int] = []

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / max(self.draws, 1)

    def add(self, table: np.ndarray) -> None:
        """Count some draws, from a table with a row for each field of their `Info`."""
        total: Info[float] = Info._make(
            (table.sum(1) if table.shape[1] > 1 else table[:, 0]).tolist()
        )
        if total.failure:
            info: Info[np.ndarray] = Info._make(table)
            numbers = self.draws + info.had_turn.cumsum() - info.had_turn
            for index in info.failure.nonzero()[0]:
                self.failures[Failure(int(info.failure[index])).name.lower()] += 1
            self.divergences += map(int, numbers[info.failure == Failure.DIVERGENCE])
        self.draws += int(total.had_turn)
        self.accepted += total.accepted
        for key, cost in zip(self.costs, COSTS, strict=True):
            self.costs[key] += getattr(total, cost)

    def summary(self) -> dict[str, Any]:
        return {
            "draws": self.draws,
            "divergences": list(self.divergences),
            "acceptance rate": self.acceptance_rate,
            "failures": dict(self.failures),
            **{cost: int(count) for cost, count in self.costs.items()},
        }


def stuck_warning(diagnostics: dict[str, Any], subject: str = "The chain") -> str | None:
    """Return a warning if the chain, or one of its blocks, accepted nothing."""
    if diagnostics["draws"] >= MIN_DRAWS_TO_BE_STUCK and not diagnostics["acceptance rate"]:
        failures = {cause: count for cause, count in diagnostics["failures"].items() if count}
        return (
            f"{subject} never moved in {diagnostics['draws']} draws, so they say nothing about "
            f"the posterior. Failures: {failures or 'none'}."
        )
    blocks = enumerate(diagnostics.get("blocks", ()))
    return next(filter(None, (stuck_warning(block, f"Block {i}") for i, block in blocks)), None)
