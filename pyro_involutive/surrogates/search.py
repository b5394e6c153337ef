"""The posterior's modes, from several separate starts whose solves run side by side."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

import torch
from torch import Tensor

from .approximation import Example
from .descent import Descent
from .evaluation import finite, joined, rows_of
from .factory import MAX_INPUTS
from .laplace import Mode, distinct
from .linear import LinearEmulator
from .solves import BATCH, Solves, Work
from .starts import guesses, with_factor_priors
from .task import Task

logger = logging.getLogger(__name__)

CANDIDATES = 64  # The likeliest of so many guesses are the starts.
WAVE = 4  # starts that descend together
FEWEST, MOST, AFFORDABLE = 4, 16, 100  # starts, and solves for one Jacobian of each
LEAST_LOG_SHARE, MAX_MODES = -7.0, 8


def search(task: Task, exact: Solves, coarse: Solves | None) -> Work[tuple[Tensor, list[Mode]]]:
    """The directions that the outputs depend on, and the modes. It spends at most half the budget.
    With a `coarse` level, the exact model is searched only from the modes of that."""
    split, factory, solves, known = task.split, task.factory, coarse or exact, exact.asked()
    here = yield from exact.at(split.position[None])
    is_small = len(split.position) <= MAX_INPUTS and not factory.has_reference
    count = CANDIDATES * (2 if task.has_slopes and not is_small else 1)
    positions = guesses(split.exact, split.values, count)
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
        positions = with_factor_priors(positions, split.exact, emulator, rows_of(here, 0))
    starts = yield from solves.at(torch.cat([split.position[None], positions]).unique(dim=0))
    reserve = max(exact.left / 2, 3 * BATCH) if exact.left < math.inf else 0
    if coarse:
        modes = yield from find_modes(emulator, coarse, finite(starts), False, 0)
        starts = yield from exact.at(torch.stack([x.position for x in modes] or [split.position]))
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
    return basis, modes if is_small else modes[:1]


def find_modes(
    emulator: LinearEmulator, solves: Solves, candidates: Example, has_slopes: bool, reserve: float
) -> Work[list[Mode]]:
    """The heaviest comes first. More starts are tried while few have ended at a mode that another
    one reached too, and none once only `reserve` examples are left."""
    order, rank = emulator.height(candidates).argsort(), len(emulator.basis)
    starts = (rows_of(candidates, index) for index in order)
    cost = rank if has_slopes or not emulator.blank.curvature.numel() else rank * (rank + 3) // 2
    planned = min(max(AFFORDABLE // (cost + 1), FEWEST), MOST)
    descents: list[Descent] = []

    def reached() -> list[Mode]:
        return [descent.mode for descent in descents if descent.mode]

    while len(descents) < 2 * planned and solves.left > reserve:
        if len(descents) >= planned and len(descents) - len(distinct(reached())) >= 2:
            break
        width = WAVE if solves.left - reserve > 20 * cost else 1
        if not (wave := [Descent(emulator, x, has_slopes, reached) for x in islice(starts, width)]):
            break
        descents += wave
        yield from _together(wave, solves, reserve)
    modes = sorted(distinct(reached()), key=lambda mode: -mode.log_mass)[:MAX_MODES]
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
