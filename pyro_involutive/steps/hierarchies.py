"""Sparse coordinates for a Hamiltonian step, in which a hierarchical model has no funnel."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..coordinates.fitting import Analysis, Sample, Stage, pulled_back, pushed_forward
from ..coordinates.recording import TooLarge
from ..moves.mass import Dense
from ..native import compiled_factorisations
from ..posterior.layout import Values, quoted
from ..posterior.potential import Potential
from ..posterior.transform import IDENTITY, Composed
from ..snapshots import saved_as
from ..tuning import mass
from ..tuning.difficulty import difficulty
from ..tuning.leapfrog import LeapfrogTuner
from ..tuning.schedule import Schedule
from .coordinates import MARGIN, CoordinateLearner, Option
from .metropolis import Metropolis, Trace
from .step import Diagnostics

logger = logging.getLogger(__name__)

SHARES = (0.04, 0.1, 0.22, 0.48)  # of warm-up, after which coordinates are fitted
EARLIEST, EARLIEST_DENSE = 20, 80
MAX_ROWS, FITTED_ROWS, MIN_MOVES = 128, 48, 7  # draws that are kept, fitted to, and needed
GOOD_ENOUGH = 2.5  # A difficulty below this leaves too little to gain.
OPERATIONS_PER_DIFFICULTY = 200  # A long program takes long to analyse.
# Latents whose log scale has this sd may have a neck that warm-up has not met. The flat coordinates
# then count as so many times harder than they look.
NECK_SD, NECK_FACTOR = 0.08, 1.6
# Work is counted and not timed, so that a seed fixes the draws. Its unit is about a nanosecond.
STEP_WORK, COORDINATE_WORK = 500, 5  # of the sampler itself
EAGER_WORK = 20_000  # of one operation and its gradient in torch
# Poor mixing also means bias, and is worse than a short run can show, so work counts for less.
WORK_EXPONENT = 0.35


def fit_times(warmup_steps: int, is_dense: bool) -> list[int]:
    """Return the times at which coordinates are fitted.

    They are updates of the mass, so that the next one has enough draws in the new coordinates. A
    dense mass first gets some time to show what it can do alone.
    """
    updates, targets = Schedule(warmup_steps).updates, [share * warmup_steps for share in SHARES]
    earliest = max(EARLIEST, min(EARLIEST_DENSE, targets[-1]) * is_dense)
    times = (min(updates, key=lambda time: abs(time - x)) for x in targets if x >= earliest)
    return sorted(set(times))


class SparseMap(NamedTuple):
    """The stages of a transform, with all that is needed to fit them again."""

    stages: Sequence[Stage]
    rows: Sample  # in the flat coordinates
    is_alternative: bool  # whether it comes from the second reading of the model

    @staticmethod
    def fitted(potential: Potential, rows: Sample, stages: int, alternative: bool) -> "SparseMap":
        analysis = Analysis(potential, rows)
        analysis = (analysis.alternative() if alternative else None) or analysis
        *_, (found, _) = islice(analysis.fits(), stages)
        return SparseMap(found, rows, analysis.is_alternative)

    @property
    def transform(self) -> Composed:
        return Composed(self.stages)

    def has_neck(self) -> bool:
        """Return whether the scale of the latents varies so much that there may be a funnel."""
        log_jacobians = self.transform.inverse(self.rows.positions, self.rows.values)[1]
        return bool(log_jacobians.std() > NECK_SD * max(x.is_latent.sum() for x in self.stages))


class Candidate(NamedTuple):
    """Some coordinates, with the recent draws as they are in them."""

    map: SparseMap | None  # None stands for the flat coordinates.
    sample: Sample
    difficulty: float


class HierarchyLearner(CoordinateLearner[Candidate]):
    """Looks for the coordinates that should take least time per effective draw."""

    _saved = CoordinateLearner._saved | saved_as(_bar="bar")

    def __init__(self, leaf: Metropolis, warmup_steps: int) -> None:
        assert isinstance(leaf.adapter, LeapfrogTuner)
        self._leaf, self._tuner, self._potential = leaf, leaf.adapter, leaf.potential
        self._scale = leaf.adapter.params.scale
        self._map: SparseMap | None = None
        self._bar = GOOD_ENOUGH  # the difficulty from which an analysis is worth its time
        times = fit_times(warmup_steps, isinstance(self._scale, Dense))
        like = self.row(leaf.idle[0].trace)
        super().__init__(leaf, times * (leaf.potential.layout.size > 1), MAX_ROWS, like)

    def row(self, trace: Trace) -> Tensor:
        return torch.cat([trace.position, trace.gradient, trace.values], -1)

    def options(self, rows: Tensor, values: Tensor) -> list[Option[Candidate]]:
        size = self._potential.layout.size
        if (moves := int(rows[:, :size].diff(dim=0).any(1).sum())) < MIN_MOVES:
            message = "The coordinates cannot be judged from %d move(s), since that takes %d."
            logger.info(message, moves, MIN_MOVES)
            return []
        sample = Sample(*rows.split([size, size, rows.size(1) - 2 * size], 1))
        with compiled_factorisations(not self._is_eager):
            candidates, costs = self._compared(self._judged(self._map, sample))
        return [
            Option(x, cost, f"{self._describe(x)} and a relative cost of {cost / costs[0]:.3g}")
            for x, cost in zip(candidates, costs, strict=True)
        ]

    def install(self, fit: Candidate, values: Tensor) -> Tensor:
        if self._use(fit.map):
            self._tuner.restart(None)
            self._tuner.use(mass.from_gradients(self._scale, *fit.sample[:2]))
        else:
            logger.info("The chain declines those coordinates, which fail or do not compile.")
        return values

    def recipe(self) -> Any:
        return self._map and (self._map.rows, len(self._map.stages), self._map.is_alternative)

    def rebuild(self, recipe: Any) -> None:
        if recipe is None:
            self._use(None)
            return
        rows = Sample(*recipe[0])
        with compiled_factorisations(not self._is_eager):
            found = SparseMap.fitted(self._potential, rows, *recipe[1:])
        self._use(found, at=(rows.positions[-1], rows.values[-1]))

    def reset(self, sd: Values) -> None:
        super().reset(sd)
        if self._map:
            self._installs += 1
            self._use(None)

    def learned(self) -> Diagnostics:
        return dict(zip(("whitened", "given"), self._sites(self._map), strict=True))

    @property
    def _is_eager(self) -> bool:
        return self._leaf.compilation.path == "eager"

    def _use(self, found: SparseMap | None, at: tuple[Tensor, Tensor] | None = None) -> bool:
        if is_used := self._leaf.use(found.transform if found else IDENTITY, at):
            self._map = found
        return is_used

    def _compared(self, current: Candidate) -> tuple[list[Candidate], list[float]]:
        """Return the current coordinates and their rivals, with a cost for each. There are none
        if the chain mixes too well for an analysis to pay."""
        flat = current
        if current.map:
            flat = self._in_flat(current.map, _thinned(current.sample))
            if flat.difficulty < 2 * GOOD_ENOUGH:  # Only then is it worth mapping all the draws.
                flat = self._in_flat(current.map, current.sample)
            is_easy = flat.difficulty < min(GOOD_ENOUGH, MARGIN * current.difficulty)
            if is_easy and not current.map.has_neck():
                return [current, flat], [1.0, 0.0]  # The map gains nothing for its work.
        has_many = len(current.sample.positions) > 2 * FITTED_ROWS
        doubt = NECK_FACTOR if has_many and not current.map else 1
        if doubt * current.difficulty < self._bar:
            logger.info(
                "The current coordinates are kept. Their difficulty is %.3g, where a Gaussian has "
                "1, and others are only tried from %.3g.",
                current.difficulty,
                self._bar / doubt,
            )
            return [], []
        # Fewer draws cap the difficulty lower, which must not favour the new candidates.
        candidates = [
            x._replace(difficulty=min(x.difficulty, difficulty(_thinned(x.sample), self._scale)))
            for x in ([current, flat] if current.map else [current])
        ]
        self._bar = 2 * candidates[0].difficulty  # So it stays if the analysis fails.
        analysis = Analysis(self._potential, rows := _thinned(flat.sample))
        bar = GOOD_ENOUGH + analysis.operations / OPERATIONS_PER_DIFFICULTY
        if doubt * candidates[0].difficulty >= bar:
            candidates += self._fitted(analysis, rows, flat.sample)
        if min(x.difficulty for x in candidates) >= bar:
            with suppress(TooLarge):  # The candidates so far still stand.
                if alternative := analysis.alternative():
                    candidates += self._fitted(alternative, rows, flat.sample)
        self._bar = bar
        return candidates, self._costs(candidates, analysis)

    def _fitted(self, analysis: Analysis, rows: Sample, draws: Sample) -> Iterator[Candidate]:
        """Yield a scored candidate for each fit of the analysis.

        The `rows` are too few to show what a dense mass can do, so that gets all the `draws`.
        """
        may_gain = isinstance(self._scale, Dense) and len(draws.positions) > len(rows.positions)
        for stages, sample in analysis.fits():
            found = self._judged(SparseMap(stages, rows, analysis.is_alternative), sample)
            if may_gain and found.difficulty > GOOD_ENOUGH:
                whole = self._judged(found.map, pulled_back(draws, Composed(stages)))
                found = whole._replace(difficulty=min(found.difficulty, whole.difficulty))
            yield found

    def _costs(self, candidates: list[Candidate], analysis: Analysis) -> list[float]:
        """Estimate the time that each candidate takes for an effective draw."""
        costs = []
        for candidate in candidates:
            parts = [analysis, *(candidate.map.stages if candidate.map else ())]
            work = STEP_WORK + COORDINATE_WORK * self._potential.layout.size
            work += sum(x.work + self._is_eager * EAGER_WORK * x.operations for x in parts)
            costs.append(candidate.difficulty * work**WORK_EXPONENT)
        maps = [(cost, x.map) for cost, x in zip(costs, candidates, strict=True) if x.map]
        if maps and min(maps, key=lambda pair: pair[0])[1].has_neck():
            return [
                c * (1 if x.map else NECK_FACTOR) for c, x in zip(costs, candidates, strict=True)
            ]
        return costs

    def _judged(self, found: SparseMap | None, sample: Sample) -> Candidate:
        return Candidate(found, sample, difficulty(sample, self._scale))

    def _in_flat(self, found: SparseMap, sample: Sample) -> Candidate:
        return self._judged(None, pushed_forward(sample, found.transform))

    def _sites(self, found: SparseMap | None) -> tuple[list[str], list[str]]:
        """Return the sites that have new coordinates, and the sites that those depend on."""
        layout, density = self._potential.layout, self._potential.density
        whitened, given = set[str](), set[str]()
        for stage in found.stages if found else ():
            own, others = torch.tensor(stage.given).split([layout.size, density.layout.size])
            whitened.update(layout.sites_where(torch.tensor(stage.is_latent)))
            given.update(layout.sites_where(own), density.layout.sites_where(others))
        return sorted(whitened), sorted(given - density.held)

    def _describe(self, candidate: Candidate) -> str:
        text, (whitened, given) = "the model's own coordinates", self._sites(candidate.map)
        if found := candidate.map:
            text = f"coordinates that whiten {quoted(whitened)}"
            text += f" given {quoted(given)}" if given else ""
            text += f" in {len(found.stages)} stages" if len(found.stages) > 1 else ""
            text += " under a second reading of the model" if found.is_alternative else ""
        return f"{text}, with a difficulty of {candidate.difficulty:.3g}"


def _thinned(sample: Sample) -> Sample:
    stride = math.ceil(len(sample.positions) / FITTED_ROWS)
    return Sample(*(x.flip(0)[::stride].flip(0) for x in sample))
