"""Samplers: a potential, a move on it, and the tuner of that move."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..moves.accept import Move
from ..moves.function_space import KickRotate
from ..moves.leapfrog import Leapfrog
from ..moves.nuts import NoUTurn, Starts
from ..moves.surrogate_field import no_field
from ..native import Rows
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..tuning.function_space import ReferenceTuner
from ..tuning.leapfrog import LeapfrogTuner
from ..tuning.trajectory import TuningSettings
from .hierarchies import HierarchyLearner
from .metropolis import MakeTuner, Metropolis
from .settings import ChainSettings
from .step import Step

HMC_TUNING = TuningSettings(0.9)
RANDOM_WALK_TUNING = TuningSettings(0.3, single_step=True)
PCN_TUNING = TuningSettings(0.25, single_step=True, max_stepsize=math.pi / 2)


@dataclass(frozen=True)
class Sampler:
    """All that makes a `Metropolis` step, apart from its start and its settings."""

    potential: Potential
    move: Move
    tuner: MakeTuner
    reparam: bool = False  # whether warm-up looks for better coordinates

    def step(self, start: Values, settings: ChainSettings) -> Step:
        leaf = Metropolis(self.potential, self.move, start, settings, self.tuner)
        return HierarchyLearner(leaf, settings.warmup_steps).step if self.reparam else leaf


def hmc(
    move: Leapfrog, tuning: TuningSettings, potential: Potential, reparam: bool = False
) -> Sampler:
    """Coordinates are judged by the gradients and under the mass, so they need both."""
    can_learn = potential.has_gradient and move.field is None and tuning.adapt_mass_matrix
    return Sampler(potential, move, partial(LeapfrogTuner, tuning), reparam and can_learn)


def random_walk(potential: Potential) -> Sampler:
    return hmc(Leapfrog(field=no_field), RANDOM_WALK_TUNING, potential)


def nuts(sampler: Sampler, max_depth: int, is_bounded: bool) -> Sampler:
    """Give a sampler from `hmc` trajectories that run until they turn."""
    assert isinstance(sampler.move, Leapfrog)
    potential = sampler.potential
    device = next(iter(potential.density.sites.values())).device
    row = torch.zeros(potential.layout.size, dtype=torch.float64, device=device)
    starts = Starts(*(Rows(row, max_depth) for _ in Starts._fields))
    return replace(sampler, move=NoUTurn(sampler.move, starts, max_depth, is_bounded))


def kick_rotate(
    move: KickRotate, tuning: TuningSettings, directions: Tensor | int, potential: Potential
) -> Sampler:
    """`directions` are those along which warm-up fits the reference, as for `ReferenceTuner`."""
    return Sampler(potential, move, partial(ReferenceTuner, tuning, directions))
