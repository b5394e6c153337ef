"""Counts over one stage of a run, warm-up or sampling."""

from array import array
from collections import Counter
from typing import Any

import numpy as np

from ..target.state import Failure
from ..tuning.tuner import Report

MIN_DRAWS_TO_BE_STUCK = 10
COSTS = ("steps", "exact values", "exact gradients", "surrogate calls")


class Tally:
    def __init__(self) -> None:
        self.draws = 0
        self.accepted, self.costs = 0.0, dict.fromkeys(COSTS, 0.0)
        self.failures: Counter[float] = Counter()
        self.divergences: list[int] = []
        self.series = {name: array("d") for name in ("tree depth", "energy")}

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / max(self.draws, 1)

    def add(self, report: Report) -> None:
        if failure := report["failure"]:
            self.failures[failure] += 1
            if failure == Failure.DIVERGENCE:
                self.divergences.append(self.draws)
        if "tree depth" in report:
            for name, series in self.series.items():
                series.append(report[name])
        self.draws += 1
        self.accepted += report["accepted"]
        for cost in COSTS:
            self.costs[cost] += report.get(cost, 0)

    def summary(self) -> dict[str, Any]:
        return {
            **{name: np.array(series) for name, series in self.series.items() if series},
            "draws": self.draws,
            "divergences": list(self.divergences),
            "acceptance rate": self.acceptance_rate,
            "failures": {cause.name.lower(): self.failures[cause] for cause in Failure if cause},
            **{cost: int(count) for cost, count in self.costs.items()},
        }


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
