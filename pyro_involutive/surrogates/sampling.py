"""The step that samples through a surrogate potential."""

from functools import partial

import torch
from torch import Tensor

from ..moves.delayed_acceptance import INNER_MOVES, DelayedAcceptance
from ..moves.mode_jump import ModeJump
from ..native import Compiler
from ..posterior.layout import Values
from ..steps.metropolis import Metropolis
from ..steps.settings import ChainSettings
from ..steps.step import Step, Transformed
from ..tuning.delayed_acceptance import ACCEPTANCE, DelayedAcceptanceTuner
from ..warning_classes import ConvergenceWarning
from .approximation import Cheaper, LevelPotential, ModelSplit, SurrogatePotential
from .factory import SamplerFactory
from .network import Regression
from .surrogate import Surrogate, TrainingReport
from .verdict import Verdict
from .walkers import Walkers

SURROGATE_WARMUP = 600
ACCURATE = 0.95  # expected acceptance
CROSSABLE = 0.05  # the chance of getting from one mode to another, by a jump or by so many moves
CROSSING_MOVES = 10


def surrogate_step(
    factory: SamplerFactory,
    surrogate: Surrogate | None,
    cheaper: Cheaper,
    start: Values,
    settings: ChainSettings,
) -> Step:
    """Build delayed acceptance through a surrogate, a cheaper model, or the one as a correction of
    the other. The inner move gets a whole warm-up on the approximation alone, which tunes it and
    learns its coordinates at no exact evaluation."""
    split = ModelSplit(factory.exact, start, cheaper, surrogate._outputs if surrogate else None)
    potential = SurrogatePotential(split, None) if surrogate is None else surrogate._attach(split)
    starts, modes = (surrogate._starts, surrogate._modes) if surrogate else (None, None)
    walkers = Walkers(factory, potential, settings, starts, SURROGATE_WARMUP)
    walkers.tune(starts, None if starts is None else starts.std(0).clamp(min=1e-12))
    inner, typical = walkers.leaf, walkers.position

    report, target = surrogate.report if surrogate else TrainingReport(), inner.target
    moves = 1 if starts is None else walkers.mix(starts[:: len(modes.means) if modes else 1])[1]
    moves = max(moves, 1 if report.expected_acceptance > ACCURATE else INNER_MOVES)
    flat = partial(target.model.nested, "the surrogate")
    move = DelayedAcceptance(
        flat, inner.move, moves, bool(surrogate), modes, target.transform, target
    )
    for level, correction in surrogate._corrections.items() if surrogate else ():
        assert isinstance(correction, Regression)
        corrected = LevelPotential(split, int(level), correction)
        own = settings._replace(compiler=Compiler()).compiled(
            corrected, split.position, split.values
        )
        move = DelayedAcceptance(own, move, surrogate._level_moves[level] if surrogate else 1)
    # Rejections come in runs, and one run should not shorten a surrogate that is known to be good.
    shortest = 0.7 if report.expected_acceptance > ACCEPTANCE else 1e-4
    tuner = partial(DelayedAcceptanceTuner, inner.adapter, shortest)
    leaf = Metropolis(factory.exact, move, start, settings, tuner)
    if modes and starts is not None and not _can_cross(modes, walkers, starts):
        settings.warn(
            f"The search found {len(modes.means)} modes, and the chain cannot jump between all of "
            "them, so their weights in the draws may be wrong. Use Tempering around it.",
            ConvergenceWarning,
        )
    if settings.warmup_steps:  # The surrogate's typical set is a better start, if the model agrees.
        there = factory.exact(typical, split.values)
        if not there.failure and there.potential < leaf.state.point.potential:
            leaf.place(typical)

    def exact(positions: Tensor) -> Tensor:
        values = split.values.expand(len(positions), -1)
        return leaf.target.model.on_rows(positions, values).potential

    starts = typical[None] if starts is None else starts
    return Transformed(leaf, adapter=Verdict(walkers, exact, starts, report))


def _can_cross(modes: ModeJump, walkers: Walkers, starts: Tensor) -> bool:
    """Return whether jumps and moves link the first mode to all those that `starts` lie in."""
    count, evaluate, values = len(modes.means), walkers.leaf.target.model, walkers.leaf.state.values
    chances, visits = starts.new_zeros(count, count), starts.new_zeros(count, 1)
    for position, end in zip(starts, walkers.walk(starts, CROSSING_MOVES)[:, -1], strict=True):
        state, source = evaluate(position, values), int(modes.nearest(position)[0].argmax())
        visits[source] += 1
        chances[source] += modes.nearest(end)[0]
        for target in range(count):
            jump = modes.jump(evaluate, state, starts.new_tensor((target + 0.5) / count))
            chances[source, target] += jump.log_ratio.clamp(max=0).exp().nan_to_num(0)
    chances /= visits.clamp(min=1)
    is_linked = (torch.maximum(chances, chances.mT) > CROSSABLE).to(chances).fill_diagonal_(1)
    return bool((torch.linalg.matrix_power(is_linked, count)[0] > 0)[visits[:, 0] > 0].all())
