"""What a chain asks of its warm-up."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..posterior.state import State
from ..snapshots import Stateful
from .schedule import Schedule

Info = Mapping[str, float]  # what a transition did: whether it accepted, why it failed, its costs


class Tuner(Stateful):
    """Owns a move's parameters, by default none. It changes them in place, for compiled code."""

    tuning: Any = ()

    def update(self, state: State, info: Info) -> None:
        """Learn from one warm-up transition."""

    def follow(self, schedule: Schedule) -> None:
        """Keep to this schedule in place of the usual one. Call it before the first update."""

    def held_for(self) -> int:
        """How many transitions `update_many` can take at once, if it takes any."""
        return 0

    def update_many(self, positions: Tensor, gradients: Tensor, infos: Sequence[Info]) -> None:
        raise NotImplementedError

    def reset(self, sd: Tensor | None) -> None:
        """Forget the transitions so far, since the chain is now where these scales hold."""

    def has_collapsed(self) -> bool:
        """Whether the moves have become too short to get anywhere."""
        return False

    def summary(self) -> dict[str, float]:
        return {}

    def describe(self) -> str:
        """Put the tuning into words for the log. The text is empty if nothing is tuned."""
        return in_words(self.summary(), self.describe_mass())

    def describe_mass(self) -> str:
        """Put the form of the mass matrix into words, if the move has one."""
        return ""


def in_words(summary: Mapping[str, float], mass: str) -> str:
    """Join a summary and a mass into "a step size of 0.5 and a diagonal mass matrix"."""
    phrases = [f"a {name} of {value:.3g}" for name, value in summary.items()]
    if mass:
        phrases.append(mass)
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))
