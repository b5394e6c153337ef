"""The fitted reference: a Gaussian for each mode that the draws have shown."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..moves.gaussian import Gaussian
from ..moves.mass import Diagonal, Scale
from ..native import Checked, tree_map
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.state import State
from ..search.modes import Heights, Mode, Search
from ..steps.settings import ChainSettings
from .gaussians import fitted
from .mixture import MAX_COMPONENTS
from .path import Path

MIN_DRAWS = 6
NEWCOMERS = 8  # draws of each round that are tested for being in a new mode
NEGLIGIBLE, FAINT = -25.0, -7.0  # log weights, for dropping a mode and for giving it no floor
FLOOR = 0.06  # of the weight is shared equally, so that a wrong estimate loses no mode


class ModeFitter:
    """A mode that a round has not visited keeps its Gaussian."""

    def __init__(
        self, path: Path, start: Values, has_gradient: bool, settings: ChainSettings
    ) -> None:
        self._path, self._settings, self._flat = path, settings, path.density.layout.pack(start)
        self._potential = Potential(path.density, path.charts, start, has_gradient)
        # Only without other sites is the potential that of the marginal which the mixture fits.
        self._is_joint = len(path.charts) + len(path.density.located) == len(path.density.sites)
        self._uses_gradient = has_gradient and self._is_joint

    def states(self, values: Tensor, positions: Tensor | None = None) -> State:
        """Return a state for each row of `values`, with its continuous sites at any `positions`."""
        given = values.new_full((len(values),), positions is not None)
        positions = (
            values.new_zeros(len(values), self._path.layout.size)
            if positions is None
            else positions
        )
        states: State = self._evaluate.on_rows(values, positions, given)
        return states._replace(potential=states.potential.where(states.failure == 0, math.inf))

    def find(self, runs: Tensor) -> Tensor:
        """Fit to short runs from many starts, by run and draw. Return which runs count."""
        states = self.states(runs.flatten(0, 1))
        runs_of = torch.arange(len(runs), device=runs.device).repeat_interleave(runs.size(1))
        positions = states.position.view(*runs.shape[:2], -1)
        centres = self.states(runs[:, -1], positions.mean(1))
        typical = states.potential.view(runs.shape[:2]).median(1)[0]
        search, labels = Search(), torch.full_like(typical, -1).long()
        for run in filter(lambda run: typical[run].isfinite(), typical.argsort().tolist()):
            centre = min(
                _row(centres, run), _row(states, (run + 1) * runs.size(1) - 1), key=_height
            )
            # The steps of a run show the width of its mode, even while it is still drifting.
            steps = positions[run].diff(dim=0).square().mean(0).sqrt().clamp(min=1e-100)
            label = search.add(*self._at(centre, Diagonal(steps / 2**0.5)))
            best = typical[labels == label].min() if (labels == label).any() else typical[run]
            if label < MAX_COMPONENTS and typical[run] < best + self._reach:
                labels[run] = label
        kept = self._refit([None] * (int(labels.max()) + 1), states, labels[runs_of], False)
        return torch.isin(labels, labels.new_tensor(kept))

    def update(self, draws: Tensor) -> None:
        """Fit to draws of the target. The least expected of them may show a new mode."""
        states = self.states(draws)
        states, old = _row(states, states.potential.isfinite()), list(self._path.mixture.components)
        if not old:
            self._refit([None], states, torch.zeros_like(states.potential).long(), True)
            return
        known = self.states(draws[-1:].expand(len(old), -1), torch.stack([x.mean for x in old]))
        search = Search(map(Mode, old, known.potential.tolist()))
        distances = torch.stack([x.inverse(states.position)[0].square().sum(1) for x in old], 1)
        for draw in distances.amin(1).argsort(descending=True)[:NEWCOMERS].tolist():
            point, nearest = _row(states, draw), old[int(distances[draw].argmin())]
            is_far = len(old) < MAX_COMPONENTS and not nearest.holds(point.position)
            if is_far and search.add(*self._at(point, nearest.root)) == len(old):
                old.append(nearest._replace(mean=point.position))
        scores = torch.stack([x.log_prob(states.position) for x in old], 1)
        self._refit(old, states, scores.argmax(1), is_weighed=True)

    @property
    def _reach(self) -> float:
        """Return by how much the potential varies within a mode."""
        return 5 + 3 * math.sqrt(self._path.layout.size)

    @cached_property
    def _evaluate(self) -> Checked:
        def evaluate(values: Tensor, position: Tensor, is_given: Tensor) -> State:
            own = self._potential.position_of(values)
            return self._potential(torch.where(is_given != 0, position, own), values)

        position = self._potential.position_of(self._flat)
        return self._settings.compiled(evaluate, self._flat, position, position.new_zeros(()))

    def _at(self, point: State, root: Scale) -> tuple[Mode, Heights]:
        """Return a point as a mode, and the potential around it with its other sites held."""

        def heights(positions: Tensor) -> Tensor:
            return self.states(point.values.expand(len(positions), -1), positions).potential

        return Mode(Gaussian(point.position, root), _height(point)), heights

    def _refit(
        self, old: Sequence[Gaussian[Scale] | None], states: State, labels: Tensor, is_weighed: bool
    ) -> list[int]:
        """Return the modes that are kept. With `is_weighed`, their shares of the draws mean
        something."""
        fits, masses = {}, []
        for index, before in enumerate(old):
            own = _row(states, (labels == index) & states.potential.isfinite())
            if fit := self._gaussian(own, before):
                fits[index] = fit
                masses.append(self._log_mass(fit, own, states.values[-1:]))
        if not fits:
            return []
        shares = torch.stack(masses).log_softmax(0).nan_to_num(-math.inf)
        counts = torch.stack([(labels == index).sum() for index in fits]).to(shares)
        if is_weighed:
            seen = (counts / counts.sum()).log()
            shares = (
                torch.logaddexp(shares, seen) - math.log(2)
                if self._is_joint
                else seen.clamp(min=FAINT)
            )
        floors = FLOOR * (shares >= FAINT).to(shares) / (shares >= FAINT).sum()
        is_kept = shares > NEGLIGIBLE
        weights = (shares.exp() + floors)[is_kept]
        kept = [index for index, keep in zip(fits, is_kept, strict=True) if keep]
        self._path.mixture.use([fits[index] for index in kept], (weights / weights.sum()).log())
        return kept

    def _log_mass(self, fit: Gaussian[Scale], own: State, values: Tensor) -> Tensor:
        """Estimate the log mass of a mode, which is exact if the mode is Gaussian.

        Beside other sites, the estimate only tells which modes are negligible.
        """
        if not len(own.potential):
            own = self.states(values, fit.mean[None])
        if not self._is_joint:
            return -own.potential.median() / self._reach * 2
        return -(own.potential + fit.log_prob(own.position)).median()

    def _gaussian(self, own: State, before: Gaussian[Scale] | None) -> Gaussian[Scale] | None:
        draws, size = own.position, self._path.layout.size
        needed = MIN_DRAWS if before is None else MIN_DRAWS + size
        if not len(draws) or len(draws.unique(dim=0)) < needed:
            return before
        gradients = own.gradient if self._uses_gradient else None
        return fitted(draws, gradients, self._path.mixture.is_dense) or before


def _row(states: State, index: int | Tensor) -> State:
    return tree_map(lambda x: x[index], states)


def _height(state: State) -> float:
    return float(state.potential)
