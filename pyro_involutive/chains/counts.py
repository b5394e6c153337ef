"""Counts over one stage of a run, warm-up or sampling."""

from collections.abc import Sequence
from typing import Any

from ..posterior.potential import Potential
from ..posterior.state import Failure
from ..snapshots import Stateful, saved_as
from ..tuning.tuner import Info
from .chain import Infos

MIN_DRAWS_TO_BE_STUCK = 10
COSTS = ("steps", "exact values", "exact gradients", "surrogate calls")
CAUSES = [cause.name.lower() for cause in Failure if cause]


def with_costs(info: dict[str, Any], potential: Potential) -> dict[str, Any]:
    """Unless a move says otherwise, each of its steps is an exact evaluation."""
    if "exact values" not in info:
        info["exact values"] = info["steps"] if "steps" in info else info["accepted"] ** 0
    info["exact gradients"] = info["exact values"] * potential.has_gradient
    return info


def solves_of(info: Info) -> float:
    """The exact evaluations of a step, adjoint ones included."""
    return info.get("exact values", 0) + info.get("exact gradients", 0)


def merged(infos: Sequence[Info]) -> Info:
    """What several steps did, as the one draw that they make together."""
    failures = [info["failure"] for info in infos]
    return {
        "accepted": sum(info["accepted"] for info in infos) / len(infos),
        "failure": Failure.DIVERGENCE if Failure.DIVERGENCE in failures else max(failures),
        **{cost: sum(info.get(cost, 0) for info in infos) for cost in COSTS},
    }


class Counts(Stateful):
    _saved = saved_as(draws="draws", accepted="accepted", costs="costs", failures="failures")
    _saved |= saved_as(divergences="divergences")

    def __init__(self) -> None:
        self.draws = 0
        self.accepted, self.costs = 0.0, dict.fromkeys(COSTS, 0.0)
        self.failures = dict.fromkeys(CAUSES, 0)
        self.divergences: list[int] = []

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / max(self.draws, 1)

    def add(self, info: Info) -> None:
        if info["failure"]:
            self._add_failure(info["failure"], self.draws)
        self.draws += 1
        self.accepted += info["accepted"]
        for cost in COSTS:
            self.costs[cost] += info.get(cost, 0)

    def add_all(self, infos: Infos) -> None:
        for index in map(int, infos["failure"].nonzero()[0]):
            self._add_failure(infos["failure"][index], self.draws + index)
        self.draws += len(infos["accepted"])
        self.accepted += float(infos["accepted"].sum())
        for cost in infos.keys() & COSTS:
            self.costs[cost] += float(infos[cost].sum())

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


def stuck_warning(diagnostics: dict[str, Any], subject: str = "The chain") -> str | None:
    """A warning if the chain, or one of its blocks, accepted nothing."""
    if diagnostics["draws"] >= MIN_DRAWS_TO_BE_STUCK and not diagnostics["acceptance rate"]:
        failures = {cause: count for cause, count in diagnostics["failures"].items() if count}
        return (
            f"{subject} never moved in {diagnostics['draws']} draws, so they say nothing about "
            f"the posterior. Failures: {failures or 'none'}."
        )
    blocks = enumerate(diagnostics.get("blocks", ()))
    return next(filter(None, (stuck_warning(block, f"Block {i}") for i, block in blocks)), None)
