"""The posterior's modes, from several separate starts whose solves run side by side."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..posterior.potential import Potential
from ..tuning.start import failing_quietly, guess
from .approximation import Example
from .descent import Descent, Mode
from .evaluation import rows_of
from .linear import LinearEmulator
from .solves import Solves, Work

RADII = (None, None, None, 0.5, 2.0)  # as for `guess`
WAVE = 4  # starts that descend together
FEWEST, MOST, AFFORDABLE = 4, 16, 100  # starts, and solves for one Jacobian of each
LEAST_LOG_SHARE, MAX_MODES = -7.0, 8


def guesses(potential: Potential, values: Tensor, count: int) -> Tensor:
    """Positions that follow the prior. No solve is needed, unless a site comes after it."""
    found = [position := potential.position_of(values)]
    for index in range(count - 1):
        with failing_quietly():
            found.append(guess(potential, position, values, RADII[index % len(RADII)]))
    return (stacked := torch.stack(found))[stacked.isfinite().all(1)]


def with_factor_priors(
    positions: Tensor, is_flat: Tensor, emulator: LinearEmulator, known: Example
) -> Tensor:
    """A flat site has no draws, and its prior is often a factor. With the outputs held constant,
    the rest of the model shows where that is."""
    constant = emulator.blank._replace(centre=known.position, intercept=known.outputs)
    for _ in range(3):
        constant = constant._replace(centre=emulator.minimum(constant, 0.1)[0])
    root = emulator.root(constant, constant.centre)
    drawn = constant.centre + positions.new_empty(len(positions), root.size(1)).normal_() @ root.mT
    is_held = root.norm(dim=1) < 2 * emulator.axes.norm(dim=0)
    return torch.where(is_flat & is_held, drawn, positions)


def find_modes(
    emulator: LinearEmulator, solves: Solves, candidates: Example, has_slopes: bool, reserve: float
) -> Work[list[Mode]]:
    """The heaviest comes first. More starts are tried while the best mode has been reached by few,
    and none once only `reserve` examples are left."""
    order, rank = emulator.height(candidates).argsort(), len(emulator.basis)
    starts = (rows_of(candidates, index) for index in order)
    cost = rank if has_slopes or not emulator.blank.curvature.numel() else rank * (rank + 3) // 2
    planned = min(max(AFFORDABLE // (cost + 1), FEWEST), MOST)
    descents: list[Descent] = []

    def reached() -> list[Mode]:
        return [descent.mode for descent in descents if descent.mode]

    while len(descents) < 2 * planned and solves.left > reserve:
        if len(descents) >= planned and len(descents) - len(_distinct(reached())) >= 2:
            break
        wave = [
            Descent(emulator, x, has_slopes, reached)
            for x in _some(starts, WAVE if solves.left - reserve > 20 * cost else 1)
        ]
        if not wave:
            break
        descents += wave
        yield from _together(wave, solves, reserve)
    modes = sorted(_distinct(reached()), key=lambda mode: -mode.log_mass)[:MAX_MODES]
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + LEAST_LOG_SHARE]


def _some(starts: Iterator[Example], count: int) -> list[Example]:
    return [start for _, start in zip(range(count), starts, strict=False)]


def _together(descents: Sequence[Descent], solves: Solves, reserve: float) -> Work[None]:
    waiting = {run: next(run) for run in (descent.run() for descent in descents)}
    while waiting and solves.left - sum(sizes := list(map(len, waiting.values()))) >= reserve:
        examples = yield from solves.at(torch.cat(list(waiting.values())))
        runs, waiting = list(waiting), {}
        for run, *columns in zip(runs, *(x.split(sizes) for x in examples), strict=True):
            with suppress(StopIteration):
                waiting[run] = run.send(Example(*columns))


def _distinct(modes: Sequence[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: mode.height):
        if not any(other.holds(mode.example.position) for other in kept):
            kept.append(mode)
    return kept
