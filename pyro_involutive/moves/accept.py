"""The one accept step.

Every sampler draws v ~ V(q, ·), applies an involution S, and ends here with the log of dS*M/dM.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import row_of, select
from ..posterior.state import Failure, State
from .info import Info, no_turn
from .momenta import GAUSSIAN

Evaluate = Callable[[Tensor, Tensor], State]  # the exact potential, from position and values
Rule = Callable[[Tensor], Tensor]


class Sizes(NamedTuple):
    """How many random numbers of each kind a step takes."""

    normals: int
    uniforms: int


class Noise(NamedTuple):
    """The random numbers of one step. A move leaves the first uniform to the accept step."""

    normal: Tensor
    uniform: Tensor

    def split(self, sizes: Sequence[Sizes]) -> list["Noise"]:
        """Share the numbers out among several steps."""
        if not any(map(any, sizes)):
            return [self] * len(sizes)
        parts = map(Tensor.split_with_sizes, self, zip(*sizes, strict=True))
        return list(map(Noise, *parts))

    def row(self, index: Tensor, rows: int) -> "Noise":
        """Divide the numbers into `rows` equal shares, and return one of them."""
        return Noise(*(row_of(x.view(rows, len(x) // rows), index) for x in self))


class Proposal(NamedTuple):
    """The image of the involution, with the log of the ratio that decides on it."""

    state: State
    log_ratio: Tensor
    statistics: Mapping[str, Tensor] = MappingProxyType({})  # some of the fields of an `Info`
    momenta: tuple[Tensor, ...] = ()  # to keep for the next draw: if accepted, and if rejected

    def reporting(self, **statistics: Tensor) -> "Proposal":
        return self._replace(statistics={**self.statistics, **statistics})


class Move(ABC):
    """A choice of V, S and the log ratio."""

    persistence: float = 0.0  # Above zero, the momentum lasts from one draw to the next.

    @abstractmethod
    def __call__(self, evaluate: Evaluate, state: State, tuning: Any, noise: Noise) -> Proposal: ...

    def sizes(self, dimension: int) -> Sizes:
        """Return the random numbers that the move takes, for a position of this dimension."""
        return Sizes(dimension, 3)

    def momentum(self, kept: Tensor, normal: Tensor) -> Tensor:
        """Turn fresh normals into the momentum, given the one that the last draw has `kept`."""
        return GAUSSIAN.refreshed(kept, normal, self.persistence)

    def prepare(self, state: State) -> State:
        """Add whatever the move caches to a freshly evaluated state."""
        return state


def metropolis(log_ratio: Tensor) -> Tensor:
    """1 ∧ ratio, the largest probability that keeps detailed balance."""
    return log_ratio.clamp(max=0).exp()


def barker(log_ratio: Tensor) -> Tensor:
    """ratio / (1 + ratio)."""
    return log_ratio.sigmoid()


RULES: dict[str, Rule] = {"metropolis": metropolis, "barker": barker}


def decide(log_ratio: Tensor, failure: Tensor, uniform: Tensor, rule: Rule) -> Info[Tensor]:
    """Decide on a proposal. One that failed or has no ratio is rejected."""
    log_ratio = log_ratio.to(torch.float64)
    failure = torch.where((failure == 0) & ~(log_ratio < math.inf), Failure.NOT_FINITE, failure)
    log_ratio = torch.where(failure == 0, log_ratio, -math.inf)
    accepted, one = (uniform < rule(log_ratio)).double(), log_ratio.new_ones(())
    return no_turn(0 * one)._replace(
        had_turn=one, accepted=accepted, exact_values=one, failure=failure, log_ratio=log_ratio
    )


def accept(
    current: State, proposal: Proposal, uniform: Tensor, rule: Rule = metropolis
) -> tuple[State, Info[Tensor]]:
    """Return the next state, and what the move and the decision did."""
    info = decide(proposal.log_ratio, proposal.state.failure, uniform, rule)
    info = info._replace(**{name: x.double() for name, x in proposal.statistics.items()})
    return select(info.accepted != 0, proposal.state, current), info
