"""A Hamiltonian chain whose warm-up learns its coordinates."""

import logging
from typing import Any

import torch
from torch import Tensor

from ..coordinates.fitting import Sample
from ..moves.mass import Dense
from ..native import compiled_factorisations
from ..posterior.layout import Values
from ..snapshots import Snapshot, plain, tensors
from ..tuning import mass
from ..tuning.coordinates import Chooser, Fit, describe, fit_times, refitted
from ..tuning.leapfrog import LeapfrogTuner
from ..tuning.schedule import Window
from .chain import ChainSettings
from .metropolis import MetropolisChain
from .samplers import Sampler
from .transition import Kept

logger = logging.getLogger(__name__)

MAX_ROWS, MIN_MOVES = 128, 7


class ReparametrisedChain(MetropolisChain):
    """Its position is in the learned coordinates, and its values are the model's own."""

    tuner: LeapfrogTuner

    def __init__(self, sampler: Sampler, start: Values, settings: ChainSettings) -> None:
        super().__init__(sampler, start, settings)
        is_dense = isinstance(self.tuner.tuning.scale, Dense)
        self._times = (
            fit_times(settings.warmup_steps, is_dense) if len(self.state.position) > 1 else []
        )
        self._fit: Fit | None = None
        self._window = Window(MAX_ROWS, torch.cat(Kept.of(self.state)))
        self._chooser = Chooser(sampler.potential)

    def _has_warmed(self, rows: Kept) -> None:
        if self._times:
            time = self.tuner.trajectory.time
            self._window.add(time + 1 - len(rows.values), torch.cat(rows, 1))
            if time == self._times[0]:
                self._review()
                self._times = self._times[1:]
                self._window.clear()

    def end_warmup(self) -> None:
        super().end_warmup()
        self._times = []
        self._window.clear()

    def reset_tuning(self, sd: Values) -> None:
        if self._fit is not None:
            self._use(None, self._position_in(None))
        self._window.clear()
        super().reset_tuning(sd)

    def diagnostics(self) -> dict[str, Any]:
        whitened, given = self._fit.sites(self.sampler.potential) if self._fit else ([], [])
        return super().diagnostics() | {"reparam": {"whitened": whitened, "given": given}}

    def snapshot(self) -> Snapshot:
        """A map is saved as the draws that it was fitted to."""
        saved = super().snapshot()
        if self._times or self._fit:
            fit = self._fit and self._fit.recipe()
            saved["coordinates"] = plain((self._times, self._chooser.bar, self._window, fit))
        return saved

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self._times, self._chooser.bar, window, fit = saved.get(
            "coordinates", ([], 0.0, None, None)
        )
        self._window.restore(window) if window else self._window.clear()
        rows = fit and Sample(*tensors(fit[0], self.state.position))
        is_same = fit and self._fit and torch.equal(rows.positions, self._fit.rows.positions)
        if (fit or self._fit) and not is_same:
            position, values = self.state.position.clone(), self.state.values.clone()
            with compiled_factorisations(self.transition.path != "eager"):
                fit = fit and refitted(self.sampler.potential, rows, *fit[1:])
            is_used = self._use(fit, position)
            # On another machine the map may come out differently, and the values are what counts.
            if not (is_used and torch.allclose(self.state.values, values)):
                self.transition.restart(values)

    def _position_in(self, fit: Fit | None) -> Tensor:
        position, values = self.state.position, self.state.values
        position = self._fit.coordinates.to_flat(position, values)[0] if self._fit else position
        return fit.coordinates.from_flat(position, values)[0] if fit else position.clone()

    def _use(self, fit: Fit | None, position: Tensor) -> bool:
        if is_used := self.transition.use(fit.coordinates if fit else None, position):
            self._fit = fit
        return is_used

    def _review(self) -> None:
        (rows,), size = self._window.columns(), len(self.state.position)
        sample = Sample(*rows.split([size, size, len(self.state.values)], 1))
        time, moves = self._times[0], int(sample.positions.diff(dim=0).any(1).sum())
        if moves < MIN_MOVES:
            logger.info(
                "After %d warm-up steps the coordinates cannot be judged, since the recent draws "
                "hold %d move(s) and that takes %d.",
                time,
                moves,
                MIN_MOVES,
            )
            return
        scale, is_eager = self.tuner.tuning.scale, self.transition.path == "eager"
        with compiled_factorisations(not is_eager):
            best = self._chooser.better(self._fit, sample, scale, is_eager)
        if best is None:
            return
        if self._use(best.fit, self._position_in(best.fit)):
            self.tuner.reset(None)
            self.tuner.use(mass.from_gradients(scale, *best.sample[:2]))
            message = "After %d warm-up steps the chain changes to %s, and tunes afresh."
        else:
            message = "After %d warm-up steps the chain declines %s, which fail or do not compile."
        if logger.isEnabledFor(logging.INFO):
            logger.info(message, time, describe(best.fit, self.sampler.potential))
