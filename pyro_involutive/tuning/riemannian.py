"""The warm-up of Riemannian HMC, whose metric takes the place of a mass matrix."""

import torch
from torch import Tensor

from ..moves.leapfrog import Tuning
from ..moves.mass import Diagonal
from ..posterior.layout import Layout
from ..posterior.state import State
from .schedule import Schedule, Window
from .trajectory import TuningSettings
from .turning_time import TurningTime
from .windowed import WindowedTuner

# A metric knows the local width and not the marginal one, which may be many times larger.
MAX_DETOUR = 10.0


class RiemannianTuner(WindowedTuner):
    """With `adapts_scale` it also finds the units in which SoftAbs floors the eigenvalues."""

    def __init__(
        self,
        settings: TuningSettings,
        adapts_scale: bool,
        schedule: Schedule,
        layout: Layout,
        state: State,
    ) -> None:
        super().__init__(settings, schedule, layout, state)
        self._window = Window(1000, state.position)
        self._adapts_scale = adapts_scale
        self._sd = torch.ones_like(state.position)
        self.params = Tuning(self.trajectory.current, Diagonal(self._sd))
        self._turning_time = TurningTime(MAX_DETOUR)

    def restart(self, sd: Tensor | None) -> None:
        super().restart(sd)
        if self._adapts_scale and sd is not None:
            self._sd.copy_(sd)

    def estimate(self, draws: Tensor, gradients: Tensor, jumps: Tensor) -> None:
        if self._adapts_scale:
            self._sd.mul_(draws.std(0).clamp(min=1e-3 * self._sd)).sqrt_()
        # It judges ranks, since the targets that need a metric tend to have heavy tails.
        ranks, earlier = torch.cat([draws, draws - jumps]).argsort(0).argsort(0).to(draws).chunk(2)
        self._turning_time.update(ranks, ranks - earlier)
        self.trajectory.turning_time = self._turning_time.value
