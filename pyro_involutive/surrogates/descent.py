"""From one start to a mode in few solves, by Levenberg and Marquardt's method."""

from collections.abc import Generator

import torch
from torch import Tensor

from ..search.modes import PATIENCE, Mode
from .approximation import Example
from .evaluation import rows_of
from .linear import Expansion, LinearEmulator

MAX_JACOBIANS = 30
FIRST_STEP = 1e-3  # of a difference, in the prior's widths
STEP, MAX_STEP = 0.1, 2.0  # of the later ones, in the posterior's widths
LEAST_GAIN = 0.05
HOPELESS = 0.02  # A start that gains less than this share of its lag per Jacobian is given up.
MAX_DAMPING = 1e12


class Descent:
    """One run of the optimiser, beside some `others` that it may run into.

    A centred hierarchy has no peak: its density grows without bound in a neck that holds no mass.
    So a descent ends once its steps stop gaining mass, and the emulator then looks for the bulk.
    """

    def __init__(
        self, emulator: LinearEmulator, start: Example, has_slopes: bool, others: list["Descent"]
    ) -> None:
        self._emulator, self._start, self._here = emulator, start, start
        self._has_slopes, self._others = has_slopes, others
        coarseness = max((call.box.tolerance**0.5 for call in emulator.split.calls), default=0.0)
        self._steps = max(FIRST_STEP, coarseness) * (emulator.axes @ emulator.basis.mT).norm(dim=0)
        self._damping, self._idle = 1.0, 0
        self._mode: Mode | None = None
        self._leader: Descent | None = None  # whose mode this one has entered

    @property
    def mode(self) -> Mode | None:
        """The best that it has reached so far."""
        return self._leader.mode if self._leader else self._mode

    @property
    def has_followed(self) -> bool:
        """Whether it has ended by running into the mode of another."""
        return self._leader is not None

    def run(self) -> Generator[Tensor, Example, None]:
        """Yield positions, and receive their examples, until the descent has ended."""
        emulator = self._emulator
        for _ in range(MAX_JACOBIANS):
            expansion, before = (yield from self._expansion()), self._height
            gaussian = emulator.laplace(expansion, self._here.position)
            precision = torch.linalg.pinv(emulator.basis @ gaussian.root.factor).square().sum(0)
            # A difference must be well above the solver's noise, which is in the same units.
            step = min(max(STEP, emulator.split.noise(self._here) / STEP), MAX_STEP)
            self._steps, self._mode = step * precision.rsqrt(), Mode(gaussian, before)
            yield from self._improve(expansion, self._mode.log_mass)
            self._mode, lag = Mode(gaussian._replace(mean=self._here.position), self._height), 0.0
            for other in self._others:
                if (mode := other.mode) and mode.height < self._height:
                    if mode.gaussian.holds(self._here.position):
                        self._leader = other
                        return
                    lag = max(lag, self._height - mode.height)
            least_gain = max(LEAST_GAIN, HOPELESS * (lag - 10))
            if self._idle > PATIENCE or before - self._height < least_gain:
                break
        assert self._mode is not None
        self._mode = emulator.bulk(expansion, self._mode, self._start.position)

    @property
    def _height(self) -> float:
        return float(self._emulator.height(self._here))

    def _improve(self, expansion: Expansion, log_mass: float) -> Generator[Tensor, Example, None]:
        """Step until one gains. While steps gain what they promise, no new Jacobian is needed."""
        has_gained = False
        while self._damping < MAX_DAMPING and self._idle <= PATIENCE:
            position, promised = self._emulator.minimum(expansion, self._damping)
            if promised < LEAST_GAIN and (has_gained or self._is_at_minimum(expansion, promised)):
                return
            there = rows_of((yield position[None]), 0)
            share = (self._height - float(self._emulator.height(there))) / promised
            if share > 0.02:
                self._here, has_gained = there, True
                self._damping *= 0.2 if share > 0.7 else 1.0 if share > 0.3 else 3.0
                expansion = expansion.through(there, self._emulator.basis)
                if share < 0.5 or not expansion.intercept.isfinite().all():
                    return
                reached = Mode(self._emulator.laplace(expansion, position), self._height).log_mass
                self._idle, log_mass = 0 if reached > log_mass else self._idle + 1, reached
            elif has_gained:
                return
            else:
                step = torch.linalg.pinv(self._emulator.axes.mT) @ (position - expansion.centre)
                self._damping = max(4 * self._damping, promised / float(step @ step))

    def _is_at_minimum(self, expansion: Expansion, promised: float) -> bool:
        """Return whether a small promised gain is due to the minimum, and not to the damping."""
        if promised < 1e-3 or self._damping < 0.01:
            return True
        return self._emulator.minimum(expansion, 0.0)[1] < LEAST_GAIN

    def _expansion(self) -> Generator[Tensor, Example, Expansion]:
        """Expand the outputs by finite differences. One that fails is taken the other way."""
        here, blank, steps = self._here, self._emulator.blank, self._steps.clone()
        near = yield here.position + (moves := steps[:, None] * self._emulator.basis)
        if (has_failed := ~near.potential.isfinite()).any():
            steps[has_failed], moves[has_failed] = -steps[has_failed], -moves[has_failed]
            near = yield here.position + moves
        is_valid = near.potential.isfinite()
        is_positive = (here.outputs > 0) & (near.outputs[is_valid] > here.outputs / 2).all(0)
        blank = blank._replace(logarithmic=(is_positive & (len(here.outputs) > 1)).to(steps))
        rises = (blank.targets(near.outputs) - (intercept := blank.targets(here.outputs))).where(
            is_valid[:, None], 0
        )
        slope, curvature = rises / steps[:, None], blank.curvature
        if curvature.numel() and self._has_slopes:
            changes = (near.slope / near.cotangent - here.slope / here.cotangent) @ moves.mT
            curvature = (changes + changes.mT) / 2
        elif curvature.numel():
            rows, columns = torch.tril_indices(len(steps), len(steps), device=steps.device)
            far = yield here.position + moves[rows] + moves[columns]
            second = (far.outputs - intercept - rises[rows] - rises[columns])[:, 0]
            lower = curvature.index_put((rows, columns), second.where(far.potential.isfinite(), 0))
            curvature = lower + lower.tril(-1).mT
        if curvature.numel():
            curvature = curvature.nan_to_num(0, 0, 0).where(is_valid & is_valid[:, None], 0)
            curvature = curvature / (steps[:, None] * steps)
            slope = slope - (steps * curvature.diagonal() / 2)[:, None]
        return Expansion(here.position, intercept, slope, curvature, blank.logarithmic)
