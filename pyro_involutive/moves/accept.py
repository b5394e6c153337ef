"""The one accept step.

Every sampler draws v ~ V(q, ·), applies an involution S, and ends here with the log of dS*M/dM.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import select
from ..target.state import Failure, State

Evaluate = Callable[[Tensor, Tensor], State]  # the exact potential, from position and values
Rule = Callable[[Tensor], Tensor]


class Noise(NamedTuple):
    """The random numbers of one transition."""

    normal: Tensor
    uniform: Tensor  # the first one decides acceptance


class Proposal(NamedTuple):
    state: State
    log_ratio: Tensor
    statistics: dict[str, Tensor] = {}  # scalars for the tuner and the diagnostics


def metropolis(log_ratio: Tensor) -> Tensor:
    """1 ∧ ratio, the largest probability that keeps detailed balance."""
    return log_ratio.clamp(max=0).exp()


def barker(log_ratio: Tensor) -> Tensor:
    """ratio / (1 + ratio)."""
    return log_ratio.sigmoid()


RULES: dict[str, Rule] = {"metropolis": metropolis, "barker": barker}


def accept(
    current: State, proposal: Proposal, uniform: Tensor, rule: Rule = metropolis
) -> tuple[State, dict[str, Tensor]]:
    """The next state and a report. A proposal that failed or has no ratio is rejected."""
    log_ratio, failure = proposal.log_ratio.to(torch.float64), proposal.state.failure
    failure = torch.where((failure == 0) & ~(log_ratio < math.inf), Failure.NOT_FINITE, failure)
    log_ratio = torch.where(failure == 0, log_ratio, -math.inf)
    accepted = uniform < rule(log_ratio)
    report = {"accepted": accepted, "log_ratio": log_ratio, "failure": failure}
    return select(accepted, proposal.state, current), report | proposal.statistics
