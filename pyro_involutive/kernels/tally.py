"""Counts over one stage of a run, warm-up or sampling."""

from typing import Any

import numpy as np

from ..snapshots import Stateful
from ..target.state import Failure
from ..tuning.tuner import Report

MIN_DRAWS_TO_BE_STUCK = 10
COSTS = ("steps", "exact values", "exact gradients", "surrogate calls")

Reports = dict[str, np.ndarray]  # of several draws


class Tally(Stateful):
    _saved = ("draws", "accepted", "costs", "failures", "divergences")

    def __init__(self) -> None:
        self.draws = 0
        self.accepted, self.costs = 0.0, dict.fromkeys(COSTS, 0.0)
        self.failures = {cause.name.lower(): 0 for cause in Failure if cause}
        self.divergences: list[int] = []

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / max(self.draws, 1)

    def add(self, report: Report) -> None:
        if report["failure"]:
            self._add_failure(report["failure"], self.draws)
        self.draws += 1
        self.accepted += report["accepted"]
        for cost in COSTS:
            self.costs[cost] += report.get(cost, 0)

    def add_all(self, reports: Reports) -> None:
        for index in map(int, reports["failure"].nonzero()[0]):
            self._add_failure(reports["failure"][index], self.draws + index)
        self.draws += len(reports["accepted"])
        self.accepted += float(reports["accepted"].sum())
        for cost in reports.keys() & COSTS:
            self.costs[cost] += float(reports[cost].sum())

    def summary(self) -> dict[str, Any]:
        return {
            "draws": self.draws,
            "divergences": list(self.divergences),
            "acceptance rate": self.acceptance_rate,
            "failures": dict(self.failures),
            **{cost: int(count) for cost, count in self.costs.items()},
        }

    def _add_failure(self, cause: float, draw: int) -> None:
        self.failures[Failure(int(cause)).name.lower()] += 1
        if cause == Failure.DIVERGENCE:
            self.divergences.append(draw)


def standstill(diagnostics: dict[str, Any], subject: str = "The chain") -> str | None:
    """A warning if the chain, or one of its blocks, accepted nothing."""
    if diagnostics["draws"] >= MIN_DRAWS_TO_BE_STUCK and not diagnostics["acceptance rate"]:
        failures = {cause: count for cause, count in diagnostics["failures"].items() if count}
        return (
            f"{subject} never moved in {diagnostics['draws']} draws, so they say nothing about "
            f"the posterior. Failures: {failures or 'none'}."
        )
    blocks = enumerate(diagnostics.get("blocks", ()))
    return next(filter(None, (standstill(block, f"Block {i}") for i, block in blocks)), None)
