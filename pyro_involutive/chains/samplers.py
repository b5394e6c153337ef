"""Samplers: a potential, a move on it, and the tuner of that move."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..moves.accept import Move
from ..moves.function_space import KickRotate
from ..moves.leapfrog import Leapfrog
from ..moves.momenta import GAUSSIAN
from ..moves.nuts import NoUTurn, Starts, uniforms_needed
from ..moves.surrogate_field import no_field
from ..native import Rows
from ..posterior.auxiliary import Scored
from ..posterior.potential import Potential
from ..posterior.state import State
from ..tuning.function_space import ReferenceTuner
from ..tuning.leapfrog import LeapfrogTuner
from ..tuning.trajectory import TuningSettings
from ..tuning.tuner import Tuner

HMC_TUNING = TuningSettings(0.9)
RANDOM_WALK_TUNING = TuningSettings(0.3, single_step=True)
PCN_TUNING = TuningSettings(0.25, single_step=True, max_stepsize=math.pi / 2)

# Called before each step, with a way to get the current values and whether it is warm-up.
Inspect = Callable[[Callable[[], Scored], bool], None]


@dataclass(frozen=True)
class Sampler:
    """All that a `MetropolisChain` needs, including how many random numbers a step takes."""

    potential: Potential
    move: Move
    tuner: Callable[[int, State], Tuner] = lambda warmup_steps, state: Tuner()
    inspect: Inspect | None = None
    refresh: Callable[[Tensor], Any] | None = None  # for a momentum that is not a fresh normal
    normals: int | None = None  # by default as many as the position has
    uniforms: int = 3


def hmc(move: Leapfrog, tuning: TuningSettings, potential: Potential) -> Sampler:
    is_plain = move.kinetic == GAUSSIAN and not move.persistence
    refresh = None if is_plain else partial(move.kinetic.refresh, persistence=move.persistence)
    return Sampler(potential, move, partial(LeapfrogTuner, tuning), refresh=refresh)


def random_walk(potential: Potential) -> Sampler:
    return hmc(Leapfrog(field=no_field), RANDOM_WALK_TUNING, potential)


def nuts(sampler: Sampler, max_depth: int, is_bounded: bool) -> Sampler:
    """A sampler from `hmc` with trajectories that run until they turn."""
    assert isinstance(sampler.move, Leapfrog)
    potential = sampler.potential
    device = next(iter(potential.density.sites.values())).device
    row = torch.zeros(potential.layout.size, dtype=torch.float64, device=device)
    starts = Starts(*(Rows(row, max_depth) for _ in Starts._fields))
    tree = NoUTurn(sampler.move, starts, max_depth, is_bounded)
    return replace(sampler, move=tree, uniforms=uniforms_needed(max_depth))


def kick_rotate(
    move: KickRotate, tuning: TuningSettings, directions: Tensor | int, potential: Potential
) -> Sampler:
    """`directions` are those along which warm-up fits the reference, as for `ReferenceTuner`."""
    return Sampler(potential, move, partial(ReferenceTuner, tuning, directions))
