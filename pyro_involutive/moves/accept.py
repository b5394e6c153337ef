"""The one accept step.

Every sampler draws v ~ V(q, ·), applies an involution S, and ends here with the log of dS*M/dM.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import select
from ..posterior.state import Failure, State

Evaluate = Callable[[Tensor, Tensor], State]  # the exact potential, from position and values
Rule = Callable[[Tensor], Tensor]


class Noise(NamedTuple):
    """The random numbers of one transition."""

    normal: Tensor
    uniform: Tensor  # the first one decides acceptance


class Proposal(NamedTuple):
    """The image of the involution, with the log of the ratio that decides on it."""

    state: State
    log_ratio: Tensor
    statistics: Mapping[str, Tensor] = MappingProxyType({})  # scalars for tuning and diagnostics
    momenta: tuple[Tensor, ...] = ()  # to keep for the next draw: if accepted, and if rejected

    def reporting(self, **statistics: Tensor) -> "Proposal":
        return self._replace(statistics={**self.statistics, **statistics})


class Move(ABC):
    """A choice of V, S and the log ratio."""

    @abstractmethod
    def __call__(self, evaluate: Evaluate, state: State, tuning: Any, noise: Noise) -> Proposal: ...

    def prepare(self, state: State) -> State:
        """A freshly evaluated state with whatever the move caches."""
        return state


def metropolis(log_ratio: Tensor) -> Tensor:
    """1 ∧ ratio, the largest probability that keeps detailed balance."""
    return log_ratio.clamp(max=0).exp()


def barker(log_ratio: Tensor) -> Tensor:
    """ratio / (1 + ratio)."""
    return log_ratio.sigmoid()


RULES: dict[str, Rule] = {"metropolis": metropolis, "barker": barker}


def decide(log_ratio: Tensor, failure: Tensor, uniform: Tensor, rule: Rule) -> dict[str, Tensor]:
    """Decide on a proposal. One that failed or has no ratio is rejected."""
    log_ratio = log_ratio.to(torch.float64)
    failure = torch.where((failure == 0) & ~(log_ratio < math.inf), Failure.NOT_FINITE, failure)
    log_ratio = torch.where(failure == 0, log_ratio, -math.inf)
    return {"accepted": uniform < rule(log_ratio), "log_ratio": log_ratio, "failure": failure}


def accept(
    current: State, proposal: Proposal, uniform: Tensor, rule: Rule = metropolis
) -> tuple[State, dict[str, Tensor]]:
    """The next state, and what the transition did."""
    info = decide(proposal.log_ratio, proposal.state.failure, uniform, rule)
    return select(info["accepted"], proposal.state, current), {**info, **proposal.statistics}
