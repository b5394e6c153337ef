"""The warm-up of Riemannian HMC, whose metric takes the place of a mass matrix."""

import torch
from torch import Tensor

from ..moves.leapfrog import Tuning
from ..moves.scales import Diagonal
from ..target.state import State
from .length import TurningTime
from .pace import PaceTuner, Settings
from .schedule import Schedule, Window
from .tuner import Report

# A metric knows the local width and not the marginal one, which may be many times larger.
MAX_DETOUR = 10.0


class RiemannianTuner:
    """With `adapts_scale` it also finds the units in which SoftAbs floors the eigenvalues."""

    def __init__(
        self, settings: Settings, warmup_steps: int, adapts_scale: bool, state: State
    ) -> None:
        self.schedule, self._adapts_scale = Schedule(warmup_steps), adapts_scale
        self.pacer = PaceTuner(settings, self.schedule, state.position)
        self._sd = torch.ones_like(state.position)
        self.tuning = Tuning(self.pacer.pace, Diagonal(self._sd))
        self._window = Window(1000, 2 * len(self._sd))
        self._turning_time, self._previous = TurningTime(MAX_DETOUR), state.position.clone()

    def update(self, state: State, report: Report) -> None:
        time = self.pacer.time + 1
        if time <= self.schedule.last_update:
            self._window.add(time, state.position, self._previous)
            self._previous.copy_(state.position)
        if time in self.schedule.updates:
            self._estimate(*self._window.columns())
        self.pacer.update(report)

    def summary(self) -> dict[str, float]:
        return self.pacer.summary()

    def _estimate(self, draws: Tensor, previous: Tensor) -> None:
        if int(draws.diff(dim=0).any(1).sum()) < 2:
            return
        if self._adapts_scale:
            self._sd.mul_(draws.std(0).clamp(min=1e-3 * self._sd)).sqrt_()
        # Ranks, since the targets that need a metric tend to have heavy tails.
        ranks, earlier = torch.cat([draws, previous]).argsort(0).argsort(0).to(draws).chunk(2)
        self._turning_time.update(ranks, ranks - earlier)
        self.pacer.turning_time = self._turning_time.value
