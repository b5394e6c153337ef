"""The warm-up of a kernel that has a step size, a mass matrix and a trajectory length."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..moves.leapfrog import Tuning
from ..moves.pace import Pace
from ..native import tree_map
from ..target.state import State
from . import mass
from .length import widest_sd
from .schedule import Schedule, Window
from .step_size import Controller, probability

Report = Mapping[str, float]

MAX_STEPS = 1024
SHORTEST = 0.25  # of the longest jittered trajectory
REACH_ACCEPTANCE = 0.65


class Tuner(Protocol):
    """Owns a move's parameters. It changes them in place, where compiled code reads them."""

    tuning: Any

    def update(self, state: State, report: Report) -> None:
        """Learn from one warm-up transition."""

    def summary(self) -> dict[str, float]: ...


class Untuned:
    tuning = ()

    def update(self, state: State, report: Report) -> None:
        pass

    def summary(self) -> dict[str, float]:
        return {}


@dataclass(frozen=True)
class Settings:
    """The user's choices, named as in Pyro's HMC. None means that warm-up chooses."""

    target_accept_prob: float
    step_size: float | None = None
    trajectory_length: float | None = None
    single_step: bool = False
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    full_mass: bool | None = None
    min_stepsize: float = 1e-10
    max_stepsize: float = 1e10

    def __post_init__(self) -> None:
        if not 0 < self.target_accept_prob < 1:
            raise ValueError(
                f"target_accept_prob must lie in (0, 1), not {self.target_accept_prob}."
            )
        for name in ("step_size", "trajectory_length", "min_stepsize", "max_stepsize"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value}.")


class PaceTuner:
    """Tunes the step on the integrator's own error, and shortens trajectories for the rest.

    One controller would not do: under a wrong field or at a wall, acceptance does not tend to 1
    with the step, which would shrink for ever.
    """

    def __init__(self, settings: Settings, schedule: Schedule, like: Tensor) -> None:
        self.settings, self.schedule, self.time = settings, schedule, 0
        limits = settings.min_stepsize, settings.max_stepsize
        self.step = Controller(settings.step_size or 0.25, settings.target_accept_prob, *limits)
        self.reach = Controller(1.0, REACH_ACCEPTANCE, 1e-10, 1.0)
        self.turning_time = math.pi
        self._numbers = like.new_zeros(3)
        self.pace = Pace(*self._numbers)
        self.publish()

    @property
    def is_warm(self) -> bool:
        return self.time >= self.schedule.warmup_steps

    def update(self, report: Report) -> None:
        self.time += 1
        settings, settled = self.settings, self.schedule.is_settled(self.time)
        step_error = -report["log_ratio"] if settings.single_step else report["step_error"]
        if settings.adapt_step_size:
            self.step.update(probability(-step_error), settled)
        if not settings.single_step:
            self.reach.update(
                probability(report["log_ratio"] + min(step_error, 1e3))
                if step_error < 1e3
                else 1.0,
                settled,
            )
            if settings.adapt_step_size:
                self.step.scale(min(1.0, self.turning_time / self.step.value))
        if self.is_warm:
            self.step.freeze()
            self.reach.freeze()
        self.publish()

    def publish(self) -> None:
        settings, step = self.settings, self.step.value
        if settings.single_step:
            shortest = longest = step
        elif settings.trajectory_length and not settings.adapt_step_size:
            shortest = longest = step * max(1, int(settings.trajectory_length / step + 1e-9))
        else:
            longest = self.turning_time * self.reach.value
            if settings.trajectory_length:
                longest = settings.trajectory_length * 2 / (1 + SHORTEST)
            most = MAX_STEPS if self.is_warm else min(MAX_STEPS, 8 + self.time)
            longest = min(longest, most * step)
            shortest = SHORTEST * longest
        self.numbers = step, shortest, longest
        self._numbers.copy_(torch.tensor(self.numbers, dtype=torch.float64))

    def summary(self) -> dict[str, float]:
        step, shortest, longest = self.numbers
        return {"step_size": min(step, longest), "trajectory_length": (shortest + longest) / 2}


class LeapfrogTuner:
    def __init__(self, settings: Settings, warmup_steps: int, state: State) -> None:
        self.settings, self.schedule = settings, Schedule(warmup_steps)
        self.pacer = PaceTuner(settings, self.schedule, state.position)
        self.adapts_mass = settings.adapt_mass_matrix and bool(self.schedule.updates)
        sd = torch.ones_like(state.position)
        if self.adapts_mass and settings.adapt_step_size:
            sd = state.gradient.abs().clamp(min=1).rsqrt()
        scale = mass.initial_scale(sd, settings.full_mass if self.adapts_mass else False)
        self.tuning = Tuning(self.pacer.pace, scale)
        self._window = Window(1000 if len(sd) <= mass.MAX_DENSE else 200, 2 * len(sd))

    def update(self, state: State, report: Report) -> None:
        time = self.pacer.time + 1
        if time <= self.schedule.last_update:
            self._window.add(time, state.position, state.gradient)
        if time in self.schedule.updates:
            self._estimate(*self._window.columns())
        self.pacer.update(report)

    def summary(self) -> dict[str, float]:
        return self.pacer.summary()

    def _estimate(self, draws: Tensor, gradients: Tensor) -> None:
        if int(draws.diff(dim=0).any(1).sum()) < 2:
            return
        scale = self.tuning.scale
        try:
            if self.adapts_mass:
                field_is_sound = bool(gradients.any()) and self.pacer.reach.value > 0.25
                estimate = (
                    mass.from_gradients(scale, draws, gradients)
                    if field_is_sound
                    else mass.from_draws(scale, draws)
                )
                factor = mass.step_factor(scale, estimate)
                if not 0 < factor < math.inf:
                    return
                tree_map(Tensor.copy_, scale, estimate)
                if self.settings.adapt_step_size:
                    self.pacer.step.scale(min(factor, max(1.0, 1 / self.pacer.step.value)))
            if not self.settings.single_step:
                self.pacer.turning_time = math.pi * widest_sd(scale.whiten(draws))
        except torch._C._LinAlgError:
            pass  # The draws are degenerate. Keep the last estimate until the next window.
