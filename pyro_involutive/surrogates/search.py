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
from ..warning_classes import ConvergenceWarning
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
HOPS, MOST_HOPS = 12, 256  # for each further height that a start has reached, and in all
SAME_HEIGHT = 2.0
COMMON = 0.25  # If a larger share of the starts reaches the best height, there is no hopping.
LEAST_LOG_SHARE, MAX_MODES = -7.0, 8


def search(
    task: Task, exact: Solves, coarse: Solves | None
) -> Work[tuple[Tensor, list[Gaussian[Dense]]]]:
    """Return the directions that the outputs depend on, and a Gaussian for each mode.

    It spends at most half the budget.
    With a `coarse` level, the exact model is searched only from the modes of that."""
    split, factory, solves, known = task.split, task.factory, coarse or exact, exact.asked()
    here = yield from exact.at(split.position[None])
    is_small = task.is_small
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
    prior = None if task.settings.is_start_given else positions
    starts = yield from solves.at(torch.cat([split.position[None], positions]).unique(dim=0))
    reserve = max(exact.left / 2, 3 * BATCH) if exact.left < math.inf else 0
    if coarse:
        modes = yield from find_modes(emulator, coarse, finite(starts), False, 0, prior)
        starts = yield from exact.at(
            torch.stack([x.gaussian.mean for x in modes] or [split.position])
        )
    if known:
        starts = joined(starts, rows_of(known, known.potential.argsort()[:1]))
    starts = starts if starts.potential.isfinite().any() else here
    prior = None if coarse else prior
    modes = yield from find_modes(emulator, exact, finite(starts), task.has_slopes, reserve, prior)
    if not modes:
        raise ValueError(
            f"The budget of solves is too small to find the posterior of {len(basis)} parameters. "
            "Raise max_solves."
        )
    return basis, [mode.gaussian for mode in modes[: MAX_MODES if is_small else 1]]


def find_modes(
    emulator: LinearEmulator,
    solves: Solves,
    candidates: Example,
    has_slopes: bool,
    reserve: float,
    prior: Tensor | None,
) -> Work[list[Mode]]:
    """Return the modes, with the heaviest first. No solve is made once `reserve` are left.

    The best candidates are the first starts. If few of them reach the best height, there may be
    better ones, and the search goes on by basin hopping with the `prior` draws, if it has any. It
    hops the more often the more heights it has seen, for up to half of its solves.
    """
    order, rank = emulator.height(candidates).argsort(), len(emulator.basis)
    cost = rank if has_slopes or not emulator.blank.curvature.numel() else rank * (rank + 3) // 2
    planned = min(max(AFFORDABLE // (cost + 1), FEWEST), MOST)
    found, descents, halfway = Search(), list[Descent](), (solves.left + reserve) / 2

    def heights(positions: Tensor) -> Tensor:
        if solves.left - len(positions) < reserve:
            return positions.new_full((1,), math.inf)
        examples = solves.at_once(positions)  # A dip within the solver's noise is none.
        return emulator.height(examples) - 3 * emulator.split.noise(finite(examples))

    def descend(starts: Example) -> Work[None]:
        wave = [
            Descent(emulator, Example(*x), has_slopes, descents) for x in zip(*starts, strict=True)
        ]
        descents.extend(wave)
        yield from _together(wave, solves, reserve)
        for mode in sorted((x.mode for x in wave if x.mode), key=lambda mode: mode.height):
            found.add(mode, heights)

    def is_common() -> bool:
        reached = sum(bool(x.mode) for x in descents) - len(_worse(descents, emulator.basis))
        return reached > max(1, COMMON * len(descents))

    while len(descents) < min(planned * (1 if is_common() else 2), len(order)):
        if solves.left <= reserve:
            break
        width = WAVE if solves.left - reserve > 20 * cost else 1
        yield from descend(rows_of(candidates, order[len(descents) :][:width]))
    if prior is not None and not is_common():
        for hops in range(0, MOST_HOPS, WAVE):
            if hops >= HOPS * _levels(_worse(descents, emulator.basis)) or solves.left < halfway:
                break
            starts = _hops(heaviest(found.modes)[0].gaussian.mean, prior, emulator.basis)
            yield from descend(finite((yield from solves.at(starts))))
    if _levels(_worse(descents, emulator.basis)) and not (found.confirmations or is_common()):
        emulator.warn(
            f"Only one of the search's {len(descents)} starts reached its best mode, so there may "
            "be a better one. Raise max_solves, or give a good start with init_strategy.",
            ConvergenceWarning,
        )
    kept = heaviest(found.modes)
    logger.info(
        "The surrogate's search has descended from %d start(s) in %d direction(s), and has spent "
        "%d solves. It keeps %d mode(s), with log masses of [%s], and drops %d as too light.",
        len(descents),
        rank,
        solves.spent,
        len(kept),
        ", ".join(f"{mode.log_mass:.4g}" for mode in kept),
        len(found.modes) - len(kept),
    )
    return kept


def heaviest(modes: Sequence[Mode]) -> list[Mode]:
    """Return the modes that hold enough of the mass to be sampled, with the heaviest first."""
    modes = sorted(modes, key=lambda mode: -mode.log_mass)[:MAX_MODES]
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + LEAST_LOG_SHARE]


def _worse(descents: Sequence[Descent], basis: Tensor) -> list[Descent]:
    """Return the descents that have ended at a worse height than the best, and at other inputs.

    The inputs are the position along `basis`. The other directions are left out because a hierarchy
    among them has no peak, so that descents into the same basin end at any height.
    """
    if not (modes := [x.mode for x in descents if x.mode]):
        return []
    (mean, root), height = min(modes, key=lambda mode: mode.height)
    factor = torch.linalg.qr((basis @ root.factor).mT, "r")[1].mT
    inputs = Gaussian(basis @ mean, Dense(factor))
    return [
        x
        for x in descents
        if x.mode
        and x.mode.height >= height + SAME_HEIGHT
        and not inputs.holds(basis @ x.mode.gaussian.mean)
    ]


def _levels(descents: Sequence[Descent]) -> int:
    """Return the number of distinct heights at which descents have come to an end of their own."""
    count, last = 0, -math.inf
    for height in sorted(x.mode.height for x in descents if x.mode and not x.has_followed):
        if height > last + SAME_HEIGHT:
            count, last = count + 1, height
    return count


def _hops(centre: Tensor, prior: Tensor, basis: Tensor) -> Tensor:
    """Return a wave of starts, each of which is `centre` with some directions from a `prior` draw.

    Their number is about uniform in its logarithm, so that most hops change only a few.
    """
    offsets = (prior[torch.randint(len(prior), (WAVE,))] - centre) @ basis.mT
    counts = len(basis) ** torch.rand_like(offsets[:, :1])
    return centre + (offsets * (torch.rand_like(offsets).argsort(1) < counts)) @ basis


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
