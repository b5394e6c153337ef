"""A Hamiltonian chain whose warm-up learns its coordinates."""

from typing import Any

import torch
from torch import Tensor

from ..coordinates.fitting import Sample
from ..posterior.layout import Values
from ..snapshots import Snapshot, plain, tensors
from ..tuning import mass
from ..tuning.coordinates import Fit, Option, better_coordinates, difficulty, fit_times, refitted
from ..tuning.leapfrog import LeapfrogTuner
from ..tuning.schedule import Window
from ..tuning.tuner import Info
from .chain import ChainSettings
from .metropolis import MetropolisChain
from .samplers import Sampler

MAX_ROWS = 128
LONG_TRAJECTORY = 30  # steps; a chain with shorter ones can afford to wait for more draws


class ReparametrisedChain(MetropolisChain):
    """Its position is in the learned coordinates, and its values are the model's own."""

    tuner: LeapfrogTuner

    def __init__(self, sampler: Sampler, start: Values, settings: ChainSettings) -> None:
        super().__init__(sampler, start, settings)
        self._times = fit_times(settings.warmup_steps) if len(self.state.position) > 1 else []
        self._fit: Fit | None = None
        self._window, self._steps = Window(MAX_ROWS, self._row()), 0.0

    def step(self) -> Info:
        info = super().step()
        if self._times:
            self._window.add(time := self.tuner.trajectory.time, self._row())
            self._steps += info["steps"]
            if time == self._times[0]:
                if len(self._times) <= 3 or self._steps > LONG_TRAJECTORY * time:
                    self._review()
                self._times = self._times[1:]
                self._window.clear()
        return info

    def end_warmup(self) -> None:
        super().end_warmup()
        self._times = []
        self._window.clear()

    def reset_tuning(self, sd: Values) -> None:
        if self._fit is not None:
            self._use(None, self._flat(self.state.position, self.state.values))
        self._window.clear()
        super().reset_tuning(sd)

    def diagnostics(self) -> dict[str, Any]:
        layout, whitened, given = self.sampler.potential.layout, set(), set()
        for stage in self._fit.coordinates.stages if self._fit else ():
            own, others = torch.tensor(stage.given).split([layout.size, self.density.layout.size])
            whitened.update(layout.sites_where(torch.tensor(stage.is_latent)))
            given.update(layout.sites_where(own), self.density.layout.sites_where(others))
        return super().diagnostics() | {
            "reparam": {"whitened": sorted(whitened), "given": sorted(given)}
        }

    def snapshot(self) -> Snapshot:
        """A map is saved as the draws that it was fitted to."""
        fit = self._fit and (self._fit.rows, len(self._fit.coordinates.stages))
        own = self._times, self._steps, self._window, fit
        return super().snapshot() | (
            {"coordinates": plain(own)} if self._times or self._fit else {}
        )

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self._times, self._steps, window, fit = saved.get("coordinates", ([], 0.0, None, None))
        self._window.restore(window) if window else self._window.clear()
        rows = fit and Sample(*tensors(fit[0], self.state.position))
        if fit and self._fit and torch.equal(rows.positions, self._fit.rows.positions):
            return
        if fit or self._fit:
            position, values = self.state.position.clone(), self.state.values.clone()
            self._use(fit and refitted(self.sampler.potential, rows, fit[1]), position)
            if not torch.allclose(self.state.values, values):  # Another machine rounds differently.
                self.transition.restart(values)

    def _row(self) -> Tensor:
        return torch.cat([self.state.position, self.state.gradient, self.state.values])

    def _flat(self, positions: Tensor, values: Tensor) -> Tensor:
        return self._fit.coordinates.to_flat(positions, values)[0] if self._fit else positions

    def _use(self, fit: Fit | None, position: Tensor) -> bool:
        if is_used := self.transition.use(fit and fit.coordinates, position):
            self._fit = fit
        return is_used

    def _review(self) -> None:
        (rows,), size, like = (
            self._window.columns(),
            len(self.state.position),
            self.tuner.tuning.scale,
        )
        sample = Sample(*rows.split([size, size, len(self.state.values)], 1))
        if len(rows) < 8 or sample.positions.diff(dim=0).any(1).sum() < len(rows) // 4:
            return
        flat = current = Option(self._fit, sample, difficulty(sample, like))
        if self._fit is not None:
            positions = self._flat(sample.positions, sample.values)
            states = map(self.transition.evaluate, positions, sample.values)
            sample = Sample(positions, torch.stack([x.gradient for x in states]), sample.values)
            flat = Option(None, sample, difficulty(sample, like))
        if best := better_coordinates(
            self.sampler.potential, current, flat, like, self.transition.path == "eager"
        ):
            position = self._flat(self.state.position, values := self.state.values)
            if self._use(
                best.fit, best.fit.coordinates.from_flat(position, values) if best.fit else position
            ):
                self.tuner.reset(None)
                self.tuner.use(mass.from_gradients(like, *best.sample[:2]))
