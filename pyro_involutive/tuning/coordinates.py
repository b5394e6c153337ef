"""When warm-up fits coordinates, and which of them it keeps."""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ..coordinates.fitting import Analysis, Coordinates, Sample
from ..moves.mass import Dense, Scale
from ..posterior.layout import quoted
from ..posterior.potential import Potential
from . import mass
from .schedule import Schedule

logger = logging.getLogger(__name__)

SHARES = (0.04, 0.1, 0.22, 0.48)  # of warm-up, after which coordinates are fitted
EARLIEST, EARLIEST_DENSE = 20, 80
FITTED_ROWS, MIN_HELD = 48, 10
GOOD_ENOUGH = 2.5  # A difficulty below this leaves too little to gain.
OPERATIONS_PER_DIFFICULTY = 200  # A long program takes long to analyse.
MARGIN = 1.25  # by which other coordinates must be cheaper
# Latents whose log scale has this sd may have a neck that warm-up has not met. The flat coordinates
# then count as so many times harder than they look.
NECK_SD, NECK_FACTOR = 0.08, 1.6
# Work is counted and not timed, so that a seed fixes the draws. Its unit is about a nanosecond.
STEP_WORK, COORDINATE_WORK = 500, 5  # of the sampler itself
EAGER_WORK = 20_000  # of one operation and its gradient in torch
# Poor mixing also means bias, and is worse than a short run can show, so work counts for less.
WORK_EXPONENT = 0.35


def fit_times(warmup_steps: int, is_dense: bool) -> list[int]:
    """They are updates of the mass, so the next one has enough draws in the new coordinates.
    A dense mass gets some time to show what it can do alone."""
    updates, targets = Schedule(warmup_steps).updates, [share * warmup_steps for share in SHARES]
    earliest = max(EARLIEST, min(EARLIEST_DENSE, targets[-1]) * is_dense)
    times = (min(updates, key=lambda time: abs(time - x)) for x in targets if x >= earliest)
    return sorted(set(times))


class Fit(NamedTuple):
    coordinates: Coordinates
    rows: Sample  # of the flat position; these are all that is needed to fit them again
    is_alternative: bool  # of the `Analysis`

    def recipe(self) -> tuple[Sample, int] | tuple[Sample, int, bool]:
        """The arguments of `refitted`."""
        recipe = self.rows, len(self.coordinates.stages)
        return (*recipe, True) if self.is_alternative else recipe

    def has_neck(self) -> bool:
        log_jacobians = self.coordinates.from_flat(self.rows.positions, self.rows.values)[1]
        latents = max(stage.is_latent.sum() for stage in self.coordinates.stages)
        return bool(log_jacobians.std() > NECK_SD * latents)

    def sites(self, potential: Potential) -> tuple[list[str], list[str]]:
        """Return the sites that have new coordinates, and the sites that those depend on."""
        layout, whole = potential.layout, potential.density.layout
        whitened: set[str] = set()
        given: set[str] = set()
        for stage in self.coordinates.stages:
            own, others = torch.tensor(stage.given).split([layout.size, whole.size])
            whitened.update(layout.sites_where(torch.tensor(stage.is_latent)))
            given.update(layout.sites_where(own), whole.sites_where(others))
        return sorted(whitened), sorted(given)


def describe(fit: Fit | None, potential: Potential) -> str:
    """Name the coordinates of a fit for the log. None stands for the flat ones."""
    if fit is None:
        return "the model's own coordinates"
    whitened, given = fit.sites(potential)
    text = f"coordinates that whiten {quoted(whitened)}"
    if given:
        text += f" given {quoted(given)}"
    if len(fit.coordinates.stages) > 1:
        text += f" in {len(fit.coordinates.stages)} stages"
    return text + (" under a second reading of the model" if fit.is_alternative else "")


class Option(NamedTuple):
    fit: Fit | None  # None stands for the flat coordinates.
    sample: Sample  # in these coordinates
    difficulty: float


def refitted(potential: Potential, rows: Sample, stages: int, is_alternative: bool = False) -> Fit:
    analysis = Analysis(potential, rows)
    analysis = (analysis.alternative() if is_alternative else None) or analysis
    *_, (coordinates, _) = islice(analysis.fits(), stages)
    return Fit(coordinates, rows, analysis.is_alternative)


class Chooser:
    """Finds the coordinates that should take least time per effective draw."""

    def __init__(self, potential: Potential) -> None:
        self._potential = potential
        self.bar = GOOD_ENOUGH  # the difficulty from which an analysis is worth its time

    def better(self, fit: Fit | None, sample: Sample, like: Scale, is_eager: bool) -> Option | None:
        """None if they are those of `fit`, in which the `sample` is."""
        flat = current = Option(fit, sample, difficulty(sample, like))
        if fit is not None:
            flat = _flat(fit, _thinned(sample), like)
            if flat.difficulty < 2 * GOOD_ENOUGH:  # Only then is it worth mapping all the draws.
                flat = _flat(fit, sample, like)
        is_flat_easy = flat.difficulty < min(GOOD_ENOUGH, MARGIN * current.difficulty)
        if fit and is_flat_easy and not fit.has_neck():
            logger.info(
                "The model's own coordinates are easy enough after all, with a difficulty of %.3g "
                "against %.3g for the learned ones.",
                flat.difficulty,
                current.difficulty,
            )
            return flat
        doubt = NECK_FACTOR if fit is None and len(sample.positions) > 2 * FITTED_ROWS else 1
        if doubt * current.difficulty < self.bar:
            logger.info(
                "The current coordinates are kept. Their difficulty is %.3g, where a Gaussian has "
                "1, and others are only tried from %.3g.",
                current.difficulty,
                self.bar / doubt,
            )
            return None
        rows, current = _thinned(flat.sample), _judged_on_fewer(current, like)
        options = [current, _judged_on_fewer(flat, like)] if fit else [current]
        try:
            analysis = Analysis(self._potential, rows)
            self.bar = GOOD_ENOUGH + analysis.operations / OPERATIONS_PER_DIFFICULTY
            if doubt * current.difficulty >= self.bar:
                options += _options(analysis, rows, flat.sample, like)
            if min(x.difficulty for x in options) >= self.bar:
                try:
                    if alternative := analysis.alternative():
                        options += _options(alternative, rows, flat.sample, like)
                except Exception as error:  # The options so far still stand.
                    logger.info("The second reading of the model failed with %r.", error)
        except Exception as error:  # The analysis is optional, so no model may fail on its account.
            logger.info("The current coordinates are kept, as the analysis failed with %r.", error)
            self.bar = 2 * current.difficulty
            return None
        costs = [_cost(option, analysis, is_eager) for option in options]
        fitted = [(cost, x.fit) for cost, x in zip(costs, options, strict=True) if x.fit]
        if fitted and min(fitted, key=itemgetter(0))[1].has_neck():
            costs = [c * (1 if x.fit else NECK_FACTOR) for c, x in zip(costs, options, strict=True)]
        best = costs.index(min(costs)) if MARGIN * min(costs) < costs[0] else 0
        if logger.isEnabledFor(logging.INFO):
            self._log_choice(options, costs, best)
        return options[best] if best else None

    def _log_choice(self, options: list[Option], costs: list[float], best: int) -> None:
        """The first option is the current one, and `best` is the index of the one to use."""
        if len(options) == 1:
            logger.info(
                "The current coordinates are kept, as the analysis offers no others. Their "
                "difficulty is %.3g, and for a model of this size others are tried from %.3g.",
                options[0].difficulty,
                self.bar,
            )
            return
        for index, (option, cost) in enumerate(zip(options, costs, strict=True)):
            verdicts = ("chooses", "rejects") if index else ("keeps", "gives up")
            logger.info(
                "Warm-up %s %s, with a difficulty of %.3g and a relative cost of %.3g per "
                "effective draw.",
                verdicts[index != best],
                describe(option.fit, self._potential),
                option.difficulty,
                cost / costs[0],
            )


def _options(analysis: Analysis, rows: Sample, draws: Sample, like: Scale) -> Iterator[Option]:
    """The `rows` are too few to show what a dense mass can do, so that gets all the `draws`."""
    for coordinates, sample in analysis.fits():
        fit, least = Fit(coordinates, rows, analysis.is_alternative), difficulty(sample, like)
        if isinstance(like, Dense) and least > GOOD_ENOUGH and len(draws[0]) > len(rows[0]):
            sample = coordinates.pulled_back(draws)
            least = min(least, difficulty(sample, like))
        yield Option(fit, sample, least)


def _flat(fit: Fit, sample: Sample, like: Scale) -> Option:
    sample = fit.coordinates.pushed_forward(sample)
    return Option(None, sample, difficulty(sample, like))


def _cost(option: Option, analysis: Analysis, is_eager: bool) -> float:
    stages = option.fit.coordinates.stages if option.fit else ()
    work = STEP_WORK + COORDINATE_WORK * option.sample.positions.size(1)
    work += analysis.work + sum(stage.work for stage in stages)
    if is_eager:
        work += EAGER_WORK * (analysis.operations + sum(stage.operations for stage in stages))
    return option.difficulty * work**WORK_EXPONENT


def _thinned(sample: Sample) -> Sample:
    stride = math.ceil(len(sample.positions) / FITTED_ROWS)
    return Sample(*(x.flip(0)[::stride].flip(0) for x in sample))


def _judged_on_fewer(option: Option, like: Scale) -> Option:
    """Fewer draws cap the difficulty lower, which must not favour the new options."""
    fewer = difficulty(_thinned(option.sample), like)
    return option._replace(difficulty=min(option.difficulty, fewer))


def difficulty(sample: Sample, like: Scale) -> float:
    """How many times slower than a Gaussian these draws mix, roughly, under a mass of this kind.

    In a Gaussian that the mass whitens, each coordinate and its gradient have a correlation ρ of
    one. Otherwise 1 / ρ² is the ratio of its marginal variance to its conditional one, which a
    chain crosses as a random walk does. A dense mass is judged on draws that it has not seen.
    """
    if not (sample.positions + sample.gradients).isfinite().all():
        return math.inf
    count, size = sample.positions.shape
    seen = size + 4 if count // 2 < size + 4 <= count - MIN_HELD else (count + 1) // 2
    (positions, held_positions), (gradients, held_gradients) = (x.split(seen) for x in sample[:2])
    plain = _spread(sample.positions, sample.gradients)
    with suppress(torch.linalg.LinAlgError):
        scale = mass.from_gradients(like, positions, gradients)
        held = scale.whiten(held_positions), scale.pull(held_gradients)
        return min(plain, _spread(*held, floor=1 / count))
    return plain


def _spread(positions: Tensor, gradients: Tensor, floor: float | None = None) -> float:
    """A few draws cannot tell a small correlation from none, so ρ² has a floor."""
    positions, gradients = positions - positions.mean(0), gradients - gradients.mean(0)
    lengths = positions.norm(dim=0) * gradients.norm(dim=0)
    correlations = ((positions * gradients).sum(0) / lengths).nan_to_num(0).clamp(min=0)
    ratios = 1 / correlations.square().clamp(min=floor or 1 / len(positions))
    return float(ratios.max() * ratios.mean().sqrt())
