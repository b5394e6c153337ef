"""The posterior with its outputs linear in the position, or with its one output quadratic."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..moves.gaussian import Gaussian
from ..moves.mass import Dense
from ..native import live, tree_map
from ..search.climbing import Iterate, Objective, Stopped, climb
from ..search.modes import Mode, tolerance
from .approximation import DIFFERENCE, Example, SurrogatePotential
from .task import Task

NEWTON_STEPS, HALVINGS = 12, 20
BUDGET = 500  # evaluations of the emulator in one climb
LEAST_CURVATURE = 0.1  # in units of the prior's


class Expansion(NamedTuple):
    """The outputs, or the logarithms of some, along the rows of the basis."""

    centre: Tensor
    intercept: Tensor
    slope: Tensor
    curvature: Tensor
    logarithmic: Tensor

    def change(self, x: Tensor) -> Tensor:
        return x @ self.slope + (x @ self.curvature @ x / 2 if self.curvature.numel() else 0)

    def targets(self, outputs: Tensor) -> Tensor:
        return torch.where(self.logarithmic != 0, outputs.log(), outputs)

    def through(self, example: Example, basis: Tensor) -> "Expansion":
        """Move the expansion to a new point, with the least change of slope (Broyden's update)."""
        x, targets = basis @ (example.position - self.centre), self.targets(example.outputs)
        slope = self.slope + x[:, None] * (targets - self.intercept - self.change(x)) / (x @ x)
        slope = slope + (self.curvature @ x)[:, None] if self.curvature.numel() else slope
        return self._replace(centre=example.position, intercept=targets, slope=slope)


class LinearEmulator:
    """Priors and likelihood stay exact. It moves along `axes`, whose lengths are the prior's."""

    def __init__(self, task: Task, basis: Tensor, axes: Tensor) -> None:
        self.basis, self.axes, self._has_reference = basis, axes, task.factory.has_reference
        self.split, self.warn = (split := task.split), task.settings.warn
        self._values, zeros, rank = split.values, split.position.new_zeros, len(basis)
        curvature = zeros((rank, rank) if split.outputs == 1 else (0, 0))
        outputs = torch.ones_like(zeros(split.outputs))
        self.blank = Expansion(
            split.position, outputs, zeros(rank, len(outputs)), curvature, 0 * outputs
        )
        self._current: Expansion = tree_map(live, self.blank)
        potential = SurrogatePotential(split, self._outputs)
        self._potential = task.compiled(potential, split.position, split.values)

    def height(self, example: Example) -> Tensor:
        """Return minus the log density of each example."""
        return example.potential + self._has_reference * example.position.square().sum(-1) / 2

    def minimum(self, expansion: Expansion, damping: float) -> tuple[Tensor, float]:
        """Return the best position and its promised gain. `damping` holds it near the centre."""
        tree_map(Tensor.copy_, self._current, expansion)
        offset = torch.zeros_like(self.axes[:, 0])

        def damped(offset: Tensor) -> tuple[float, Tensor]:
            height, gradient = self._at(expansion.centre + offset @ self.axes, self.axes)
            return height + damping * float(offset @ offset) / 2, gradient + damping * offset

        first, gradient = height, _ = damped(offset)
        for _ in range(NEWTON_STEPS if first < math.inf else 0):
            sizes, axes = self._curvature(expansion.centre + offset @ self.axes)
            step = -axes @ (gradient @ axes / (sizes + damping))
            trials = ((x, *damped(x)) for x in (offset + step / 2**k for k in range(HALVINGS)))
            if (found := next((x for x in trials if x[1] < height), None)) is None:
                break
            gain, (offset, height, gradient) = height - found[1], found
            if gain < 0.01:
                break
        gain = first - height + damping * float(offset @ offset) / 2
        return expansion.centre + offset @ self.axes, gain if first < math.inf else 0.0

    def laplace(self, expansion: Expansion, position: Tensor) -> Gaussian[Dense]:
        """Return Laplace's approximation at a position. Its root has a column for each axis."""
        tree_map(Tensor.copy_, self._current, expansion)
        sizes, axes = self._curvature(position)
        return Gaussian(position, Dense(self.axes.mT @ (axes * sizes.rsqrt() @ axes.mT)))

    def bulk(self, expansion: Expansion, peak: Mode, start: Tensor) -> Mode:
        """Return a peak, or the Gaussian that a climb from `start` finds if it holds more mass.

        Both are judged by their lower bounds, since in a neck Laplace's own estimate is wrong.
        """
        tree_map(Tensor.copy_, self._current, expansion)
        (centre, root), bound = peak.gaussian, -math.inf
        objective, point = self._objective(centre, root.factor.mT)
        with suppress(Stopped):
            bound = objective.widened(point, point.sd).mode.log_mass + float(root.log_det)
        other = self.climbed(expansion, start)
        return other if other and other.log_mass > bound + tolerance(len(self.axes)) else peak

    def climbed(self, expansion: Expansion, start: Tensor) -> Mode | None:
        """Return the Gaussian that the shared climb finds from `start`, if it finds one."""
        tree_map(Tensor.copy_, self._current, expansion)
        if (found := climb(*self._objective(start, self.axes))) is None:
            return None
        offset, (sd,) = found.gaussian
        return Mode(Gaussian(start + offset @ self.axes, Dense(self.axes.mT * sd)), found.height)

    def _objective(self, centre: Tensor, axes: Tensor) -> tuple[Objective, Iterate]:
        """Return the potential as a function of steps along `axes`, and its value at `centre`."""

        def evaluate(x: Tensor) -> tuple[float, Tensor]:
            return self._at(centre + x @ axes, axes)

        zeros = torch.zeros_like(axes[:, 0])
        return Objective(evaluate, zeros, BUDGET), Iterate(zeros, *evaluate(zeros), zeros + 1)

    def _curvature(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the eigenvalues and axes of the Hessian, from differences of the gradient."""
        points = position + DIFFERENCE * torch.cat([0 * self.axes[:1], self.axes])
        states = self._potential.on_rows(points, self._values.expand(len(points), -1))
        gradients = (states.gradient + self._has_reference * points) @ self.axes.mT
        gradients = gradients.where(states.failure[:, None] == 0, math.nan)
        hessian = ((gradients[1:] - gradients[0]) / DIFFERENCE).nan_to_num(0, 0, 0)
        sizes, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
        return sizes.abs().clamp(min=LEAST_CURVATURE), axes

    def _at(self, position: Tensor, axes: Tensor) -> tuple[float, Tensor]:
        state = self._potential(position, self._values)
        if state.failure:
            return math.inf, torch.full_like(self.axes[:, 0], math.nan)
        height = float(state.potential + self._has_reference * (position @ position) / 2)
        return height, axes @ (state.gradient + self._has_reference * position)

    def _outputs(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        now = self._current
        targets = now.intercept + now.change(self.basis @ (position - now.centre))
        outputs = torch.where(now.logarithmic != 0, (targets * now.logarithmic).exp(), targets)
        return outputs, position.new_zeros(())
