"""The posterior's modes, from several separate starts whose solves run side by side."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import cycle, islice

import torch
from pyro.distributions import ImproperUniform
from torch import Tensor

from ..moves.gaussian import Gaussian
from ..moves.mass import Dense
from ..posterior.observations import innermost
from ..posterior.potential import Potential
from ..search.guesses import guesses
from ..search.modes import Mode, Search
from .approximation import Example
from .descent import Descent
from .evaluation import finite, joined, rows_of
from .factory import MAX_INPUTS
from .linear import LinearEmulator
from .solves import BATCH, Solves, Work
from .task import Task

logger = logging.getLogger(__name__)

CANDIDATES = 64  # The likeliest of so many guesses are the starts.
RADII = (None, None, None, 0.5, 2.0)  # as for `guesses`
WAVE = 4  # starts that descend together
FEWEST, MOST, AFFORDABLE = 4, 16, 100  # starts, and solves for one Jacobian of each
LEAST_LOG_SHARE, MAX_MODES = -7.0, 8


def search(
    task: Task, exact: Solves, coarse: Solves | None
) -> Work[tuple[Tensor, list[Gaussian[Dense]]]]:
    """Return the directions that the outputs depend on, and a Gaussian for each mode.

    It spends at most half the budget.
    With a `coarse` level, the exact model is searched only from the modes of that."""
    split, factory, solves, known = task.split, task.factory, coarse or exact, exact.asked()
    here = yield from exact.at(split.position[None])
    is_small = len(split.position) <= MAX_INPUTS and not factory.has_reference
    count = CANDIDATES * (2 if task.has_slopes and not is_small else 1)
    others = guesses(split.exact, split.position, split.values, islice(cycle(RADII), count - 1))
    positions = torch.stack([split.position, *others])
    sd = (positions - positions.median(0).values).abs().quantile(0.7, 0).clamp(min=1e-8)
    positions = positions[: int(max(min(count, solves.left / 8), 2))]
    is_used, gradients = split.solver_inputs(here.outputs[0]), None
    if task.has_slopes and (factory.has_reference or is_used.sum() > MAX_INPUTS):
        gradients = finite((yield from solves.at(positions))).slope
    basis = factory.basis(positions, gradients, is_used)
    axes = sd.diag() if is_small else basis * (basis * sd).norm(dim=1, keepdim=True)
    emulator = LinearEmulator(task, basis, axes)
    if task.settings.is_start_given:
        positions = split.position[None]
    else:
        positions = _with_factor_priors(positions, split.exact, emulator, rows_of(here, 0))
    starts = yield from solves.at(torch.cat([split.position[None], positions]).unique(dim=0))
    reserve = max(exact.left / 2, 3 * BATCH) if exact.left < math.inf else 0
    if coarse:
        modes = yield from find_modes(emulator, coarse, finite(starts), False, 0)
        starts = yield from exact.at(
            torch.stack([x.gaussian.mean for x in modes] or [split.position])
        )
    if known:
        starts = joined(starts, rows_of(known, known.potential.argsort()[:1]))
    starts = starts if starts.potential.isfinite().any() else here
    if not (
        modes := (yield from find_modes(emulator, exact, finite(starts), task.has_slopes, reserve))
    ):
        raise ValueError(
            f"The budget of solves is too small to find the posterior of {len(basis)} parameters. "
            "Raise max_solves."
        )
    return basis, [mode.gaussian for mode in modes[: MAX_MODES if is_small else 1]]


def find_modes(
    emulator: LinearEmulator, solves: Solves, candidates: Example, has_slopes: bool, reserve: float
) -> Work[list[Mode]]:
    """Return the modes, with the heaviest first. More starts than planned are tried until that one
    has been reached twice, and none once only `reserve` examples are left."""
    order, rank = emulator.height(candidates).argsort(), len(emulator.basis)
    starts = (rows_of(candidates, index) for index in order)
    cost = rank if has_slopes or not emulator.blank.curvature.numel() else rank * (rank + 3) // 2
    planned = min(max(AFFORDABLE // (cost + 1), FEWEST), MOST)
    found, descents = Search(), list[Descent]()

    def heights(positions: Tensor) -> Tensor:
        if solves.left - len(positions) < reserve:
            return positions.new_full((1,), math.inf)
        return emulator.height(solves.at_once(positions))

    while len(descents) < (1 if found.confirmations else 2) * planned and solves.left > reserve:
        width = WAVE if solves.left - reserve > 20 * cost else 1
        if not (
            wave := [Descent(emulator, x, has_slopes, descents) for x in islice(starts, width)]
        ):
            break
        descents += wave
        yield from _together(wave, solves, reserve)
        for mode in sorted((x.mode for x in wave if x.mode), key=lambda mode: mode.height):
            found.add(mode, heights)
    modes = sorted(found.modes, key=lambda mode: -mode.log_mass)[:MAX_MODES]
    kept = [mode for mode in modes if mode.log_mass > modes[0].log_mass + LEAST_LOG_SHARE]
    logger.info(
        "The surrogate's search has descended from %d start(s) in %d direction(s), and has spent "
        "%d solves. It keeps %d mode(s), with log masses of [%s], and drops %d as too light.",
        len(descents),
        rank,
        solves.spent,
        len(kept),
        ", ".join(f"{mode.log_mass:.4g}" for mode in kept),
        len(modes) - len(kept),
    )
    return kept


def _together(descents: Sequence[Descent], solves: Solves, reserve: float) -> Work[None]:
    waiting = {run: next(run) for run in (descent.run() for descent in descents)}
    while waiting and solves.left - sum(sizes := list(map(len, waiting.values()))) >= reserve:
        examples = yield from solves.at(torch.cat(list(waiting.values())))
        runs, waiting = list(waiting), {}
        for run, *columns in zip(runs, *(x.split(sizes) for x in examples), strict=True):
            with suppress(StopIteration):
                waiting[run] = run.send(Example(*columns))


def _with_factor_priors(
    positions: Tensor, potential: Potential, emulator: LinearEmulator, known: Example
) -> Tensor:
    """Return the guesses with the sites that have a flat prior moved to where they are likely.

    The real prior of such a site is often a factor. A climb on the rest of the model finds it, with
    the outputs of the black boxes held constant so that it takes no solve.
    """
    layout, sites = potential.layout, potential.density.sites
    flags = {
        name: positions.new_full(shape, isinstance(innermost(sites[name].fn), ImproperUniform))
        for name, shape in layout.shapes.items()
    }
    if not (is_flat := layout.pack(flags) != 0).any():
        return positions
    constant = emulator.blank._replace(centre=known.position, intercept=known.outputs)
    if (found := emulator.climbed(constant, known.position)) is None:
        return positions
    gaussian = found.gaussian
    drawn = gaussian.forward(positions.new_empty(len(positions), len(emulator.axes)).normal_())[0]
    is_held = gaussian.root.factor.norm(dim=1) < 2 * emulator.axes.norm(dim=0)
    return torch.where(is_flat & is_held, drawn, positions)
