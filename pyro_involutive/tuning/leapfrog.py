"""The warm-up of a kernel with a mass matrix."""

import logging
import math

import torch
from torch import Tensor

from ..moves.leapfrog import Tuning
from ..moves.mass import Dense, LowRank, Scale
from ..native import tree_map
from ..posterior.layout import Layout
from ..posterior.state import State
from . import mass
from .schedule import Schedule, Window
from .trajectory import TuningSettings
from .windowed import WindowedTuner

logger = logging.getLogger(__name__)


class LeapfrogTuner(WindowedTuner):
    """Tunes a step size, a trajectory length and a mass matrix."""

    has_mass = True

    def __init__(
        self, settings: TuningSettings, schedule: Schedule, layout: Layout, state: State
    ) -> None:
        super().__init__(settings, schedule, layout, state)
        self._window = Window(1000 if layout.size <= mass.MAX_DENSE else 200, state.position)
        self.adapts_mass = settings.adapt_mass_matrix and bool(self.schedule.updates)
        sd = torch.ones_like(state.position)
        if self.adapts_mass:
            sd = state.gradient.abs().clamp(min=1).rsqrt()
        scale = mass.initial_scale(sd, settings.full_mass if self.adapts_mass else False)
        self.params = Tuning(self.trajectory.current, scale)

    def restart(self, sd: Tensor | None) -> None:
        super().restart(sd)
        if self.adapts_mass and sd is not None:
            self.use(mass.initial_scale(sd, self.settings.full_mass))

    def use(self, scale: Scale) -> None:
        tree_map(Tensor.copy_, self.params.scale, scale)

    def describe_mass(self) -> str:
        scale, size = self.params.scale, len(self._previous)
        if not self.adapts_mass:
            return "a mass matrix that was not adapted"
        if isinstance(scale, LowRank):
            rank = int((scale.stretch != 1).sum())
            form = f"a diagonal mass matrix plus {rank} direction(s)"
        else:
            form = f"a {'dense' if isinstance(scale, Dense) else 'diagonal'} mass matrix"
        if self.settings.full_mass is None:
            return f"{form}, which is the default form for {size} coordinate(s)"
        return f"{form}, under full_mass={self.settings.full_mass}"

    def estimate(self, draws: Tensor, gradients: Tensor, jumps: Tensor) -> None:
        scale = self.params.scale
        try:
            if self.adapts_mass:
                # A field that forces short trajectories is too wrong to say anything of the mass.
                is_sound = bool(gradients.any()) and self.trajectory.length_factor.value > 0.25
                estimate = mass.estimate(scale, draws, gradients if is_sound else None)
                factor = mass.step_factor(scale, estimate)
                if not 0 < factor < math.inf:
                    return
                self.use(estimate)
                self.trajectory.rescale_step(factor, limit=1.0)
            if not self.settings.single_step:
                self._turning_time.update(draws, jumps, scale.whiten(draws))
                self.trajectory.turning_time = self._turning_time.value
        except torch.linalg.LinAlgError as error:
            logger.debug("The draws are degenerate, so the mass matrix stays as it is: %r.", error)
