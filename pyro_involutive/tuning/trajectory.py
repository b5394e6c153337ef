"""The warm-up of a step size and a trajectory length."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..moves.info import Info
from ..moves.retry import BLOWN_UP
from ..moves.trajectory import Trajectory
from ..snapshots import Snapshot, Stateful, saved_as
from .schedule import Schedule
from .step_size import RobbinsMonro, probability

MAX_STEPS = 1024
SHORTEST = 0.25  # Jittered trajectories last at least this share of the longest.
STEP_JITTER, TREE_JITTER = 0.7, 0.4
LENGTH_ACCEPTANCE = 0.65
COLLAPSED = 1e-5


@dataclass(frozen=True)
class TuningSettings:
    """The user's choices, named as in Pyro's HMC. None means that warm-up chooses."""

    target_accept_prob: float
    step_size: float | None = None
    trajectory_length: float | None = None
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    full_mass: bool | None = None
    min_stepsize: float = 1e-10
    max_stepsize: float = 1e10
    single_step: bool = False  # as for MALA
    finds_own_length: bool = False  # as for NUTS

    def __post_init__(self) -> None:
        if not 0 < self.target_accept_prob < 1:
            raise ValueError(f"target_accept_prob is {self.target_accept_prob}, outside (0, 1).")
        for name in ("step_size", "trajectory_length", "min_stepsize", "max_stepsize"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be positive and finite, not {value}.")


class TrajectoryTuner(Stateful):
    """Tunes the step on the integrator's own error, and shortens trajectories for the rest.

    One controller would not do: under a wrong field or at a wall, acceptance does not tend to 1
    with the step, which would shrink for ever.
    """

    _saved = saved_as(time="time", step="step", length_factor="length_factor")
    _saved |= saved_as(turning_time="turning_time")

    def __init__(
        self, settings: TuningSettings, schedule: Schedule, like: Tensor, has_mass: bool
    ) -> None:
        self.settings, self.schedule, self.time = settings, schedule, 0
        self._adapts_mass = has_mass and settings.adapt_mass_matrix and bool(schedule.updates)
        self._numbers = like.new_zeros(5)
        self.current = Trajectory(*self._numbers)
        self.reset()

    def reset(self) -> None:
        settings = self.settings
        limits = settings.min_stepsize, settings.max_stepsize
        self.step = RobbinsMonro(settings.step_size or 0.25, settings.target_accept_prob, *limits)
        self.length_factor = RobbinsMonro(1.0, LENGTH_ACCEPTANCE, 1e-10, 1.0)
        self.turning_time = math.pi
        self.publish()

    def has_collapsed(self) -> bool:
        shrunk = self.step.value / (self.settings.step_size or 1) if self.adapts_step else 1
        return min(shrunk, self.length_factor.value) < COLLAPSED

    @property
    def age(self) -> int:
        """The draws from which the step size has learned since it was last reset."""
        return self.step.time if self.adapts_step else self.time

    @property
    def is_warm(self) -> bool:
        return self.time >= self.schedule.warmup_steps

    @property
    def is_searching(self) -> bool:
        """A given step or length is in units of the mass matrix, which mean little until the chain
        has found the posterior. So up to the last estimate of the mass, both are scaled freely."""
        return self._adapts_mass and self.time < self.schedule.last_update

    @property
    def adapts_step(self) -> bool:
        return self.settings.adapt_step_size or self.is_searching

    def update(self, info: Info[float]) -> None:
        """The move sees the result after the next `publish`."""
        self.time += 1
        settings, settled = self.settings, self.schedule.is_settled(self.time)
        step_error = -info.log_ratio if settings.single_step else info.step_error
        if self.adapts_step:
            self.step.update(probability(-step_error), settled)
        if not settings.single_step:
            if step_error < BLOWN_UP and not settings.finds_own_length:
                self.length_factor.update(probability(info.log_ratio + step_error), settled)
            if self.adapts_step:
                longest_step = self.turning_time / self._fixed_count()
                self.step.scale(min(1.0, longest_step / self.step.value))
        if self.is_warm:
            self.step.freeze()
            self.length_factor.freeze()

    def rescale_step(self, factor: float, limit: float) -> None:
        """Follow a change of the mass matrix, but do not grow beyond `limit` on that account."""
        if self.adapts_step:
            self.step.scale(min(factor, max(1.0, limit / self.step.value)))

    def publish(self) -> None:
        """Write the current estimates into the tensors that the move reads."""
        settings = self.settings
        step = self.step.value if self.adapts_step else settings.step_size or 1.0
        if settings.single_step:
            shortest = longest = step
        elif settings.trajectory_length and not settings.adapt_step_size:
            shortest = longest = step * self._fixed_count()
        else:
            longest = self.turning_time * self.length_factor.value
            if settings.trajectory_length:
                # As in Pyro, a trajectory lasts one step if that has grown past the given length.
                given = max(settings.trajectory_length, step) * 2 / (1 + SHORTEST)
                longest = max(longest, given) if self.is_searching else given
            most = MAX_STEPS if self.is_warm else min(MAX_STEPS, 8 + self.time)
            longest = min(longest, most * step)
            shortest = SHORTEST * longest
            if settings.finds_own_length:  # The time to cross the posterior needs a fitted mass.
                shortest = longest / 2 if self._adapts_mass else 0.0
        self.numbers = step, shortest, longest
        free = settings.adapt_step_size and not settings.single_step
        jitter = free * (TREE_JITTER if settings.finds_own_length else STEP_JITTER)
        self._numbers.copy_(torch.tensor((*self.numbers, jitter, free), dtype=torch.float64))

    def _fixed_count(self) -> int:
        """The number of steps if the user's step and length fix it, and else one."""
        step, length = self.settings.step_size, self.settings.trajectory_length
        is_fixed = step and length and not self.settings.adapt_step_size
        return max(1, int(length / step + 1e-9)) if is_fixed else 1  # type: ignore[operator]

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self.publish()

    def summary(self) -> dict[str, float]:
        # A given step counts as fixed throughout, and its scaling as a part of the mass.
        given = None if self.settings.adapt_step_size else self.settings.step_size
        scaling = self.numbers[0] / given if given else 1.0
        step, shortest, longest = (x / scaling for x in self.numbers)
        if self.settings.finds_own_length:
            return {"step size": step}
        return {"step size": min(step, longest), "trajectory length": (shortest + longest) / 2}
