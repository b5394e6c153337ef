"""The Python side of a step, which runs between batches of draws."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..moves.info import Info
from ..posterior.layout import Layout, Values, quoted
from ..posterior.state import State
from ..snapshots import Stateful, saved_as
from .schedule import Schedule

FOREVER = sys.maxsize


class Turn(NamedTuple):
    """What one step reports of a draw. An adapter gets a row for each draw in which it ran."""

    info: Info[Any]
    trace: Any  # a named tuple of tensors, of which `values` are those that the step reached


class Adapter(Stateful):
    """Learns from the turns of one step during warm-up. By default it does nothing.

    An adapter has two means. It may overwrite its `params` in place, which the step and so its
    compiled code read at every draw. Or it may do work of its own in `learn`, where it is free to
    replace the step by another one.
    """

    params: Any = ()  # a tree of float64 tensors
    watches = False  # whether `watch` is to be called

    def held_for(self) -> int:
        """Return how many draws can be made in one batch before the adapter has to see them."""
        return FOREVER

    def adapt(self, turns: Turn) -> None:
        """Learn from a batch of warm-up."""

    def watch(self, turns: Turn, is_warm: bool) -> None:
        """Take note of draws that the driver has kept, in warm-up or after it."""

    def is_due(self) -> bool:
        """Return whether `learn` has work to do before the next draw."""
        return False

    def learn(self, values: Tensor) -> Tensor:
        """Do a piece of that work. Return the chain's `values`, or others to move it to."""
        return values

    def has_plans(self) -> bool:
        """Return whether the adapter may yet replace the step or its coordinates."""
        return False

    def reset(self, sd: Values) -> None:
        """Start afresh, since the chain has been moved to where the sites have these scales."""

    def end_warmup(self) -> None:
        """Make the step final."""

    def finish(self) -> None:
        """Make any last checks of the draws so far. The run may still go on afterwards."""

    def summary(self) -> dict[str, Any]:
        """Return its entries for the diagnostics."""
        return {}

    def step_size(self) -> float | None:
        return None

    def describe(self) -> list[str]:
        """Say for the log what has been tuned, in phrases that can follow "Warm-up ends for"."""
        return []


class Tuner(Adapter):
    """The adapter of a single move, whose parameters it tunes for as long as `schedule` lasts."""

    _saved = saved_as(time="time")

    def __init__(self, schedule: Schedule, layout: Layout, state: State) -> None:
        self.schedule, self.layout, self.time = schedule, layout, 0

    def held_for(self) -> int:
        is_tuning = self.params and self.time < self.schedule.warmup_steps
        return self.schedule.held_for(self.time) if is_tuning else FOREVER

    def adapt(self, turns: Turn) -> None:
        self.take(turns.trace.position, turns.trace.gradient, np.transpose(turns.info).tolist())

    def take(self, positions: Tensor, gradients: Tensor, infos: list[list[float]]) -> None:
        """Pass some draws on to `update`, unless there is nothing to tune any more."""
        if self.params and self.time < self.schedule.warmup_steps:
            self.update(positions, gradients, list(map(Info._make, infos)))
            self.time += len(infos)

    def update(self, positions: Tensor, gradients: Tensor, infos: Sequence[Info[float]]) -> None:
        """Learn from the draws that follow `time`, which are at most `held_for()` many."""

    def reset(self, sd: Values) -> None:
        shapes = self.layout.shapes.items()
        is_known = all(name in sd and sd[name].shape == shape for name, shape in shapes)
        self.restart(self.layout.pack(sd) if is_known and shapes else None)

    def restart(self, sd: Tensor | None) -> None:
        """Forget the draws so far. `sd` has the scales of the coordinates, if they are known."""

    def has_collapsed(self) -> bool:
        """Return whether the moves have become too short to get anywhere."""
        return False

    def step_size(self) -> float | None:
        return self.summary().get("step size")

    def describe(self, subject: str | None = None) -> list[str]:
        subject = subject or f"site {quoted(list(self.layout.shapes))}"
        tuning = in_words(self.summary(), self.describe_mass())
        return [f"{subject} with {tuning}"] if tuning else []

    def describe_mass(self) -> str:
        """Put the form of the mass matrix into words, if the move has one."""
        return ""


def in_words(summary: Mapping[str, float], mass: str) -> str:
    """Join a summary and a mass into "a step size of 0.5 and a diagonal mass matrix"."""
    phrases = [f"a {name} of {value:.3g}" for name, value in summary.items()]
    if mass:
        phrases.append(mass)
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))
