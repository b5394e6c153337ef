"""The step that samples through a surrogate potential."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..moves.accept import Evaluate
from ..moves.delayed_acceptance import INNER_MOVES, DelayedAcceptance
from ..moves.mode_jump import ModeJump
from ..native import Compiler
from ..posterior.layout import Values
from ..steps.metropolis import Metropolis
from ..steps.settings import ChainSettings
from ..steps.step import Step, Transformed
from ..tuning.adapter import Adapter
from ..tuning.delayed_acceptance import ACCEPTANCE, DelayedAcceptanceTuner
from ..warning_classes import ConvergenceWarning
from .approximation import Cheaper, LevelPotential, ModelSplit, SurrogatePotential
from .factory import SamplerFactory, approximate_chain
from .surrogate import Surrogate, TrainingReport

SURROGATE_WARMUP = 600
ACCURATE = 0.95  # expected acceptance
CROSSABLE = 0.05  # the chance of a jump from or to the first mode


class Finished(Adapter):
    """Shows the coordinates that a warm-up on the surrogate has learned."""

    def __init__(self, diagnostics: dict[str, Any]) -> None:
        self._shown = {key: x for key, x in diagnostics.items() if key == "reparam"}

    def summary(self) -> dict[str, Any]:
        return self._shown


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
    split = ModelSplit(factory.exact, start, cheaper)
    potential = SurrogatePotential(split, None) if surrogate is None else surrogate._attach(split)
    starts, modes = (surrogate._starts, surrogate._modes) if surrogate else (None, None)
    sampler = factory.hamiltonian(potential)
    chain = approximate_chain(sampler, potential.start_among(starts), settings, SURROGATE_WARMUP)
    (inner,) = chain.leaves
    if starts is not None:
        inner.adapter.restart(starts.std(0).clamp(min=1e-12))
    chain.warm_up(SURROGATE_WARMUP)

    report, target = surrogate.report if surrogate else TrainingReport(), inner.target
    moves = max(report.moves, 1 if report.expected_acceptance > ACCURATE else INNER_MOVES)
    flat = partial(target.model.nested, "the surrogate")
    move = DelayedAcceptance(
        flat, inner.move, moves, bool(surrogate), modes, target.transform, target
    )
    for level, correction in surrogate._corrections.items() if surrogate else ():
        corrected = LevelPotential(split, int(level), correction)
        own = settings._replace(compiler=Compiler()).compiled(
            corrected, split.position, split.values
        )
        move = DelayedAcceptance(own, move, surrogate._level_moves[level] if surrogate else 1)
    # Rejections come in runs, and one run should not shorten a surrogate that is known to be good.
    shortest = 0.7 if report.expected_acceptance > ACCEPTANCE else 1e-4
    tuner = partial(DelayedAcceptanceTuner, inner.adapter, shortest)
    leaf = Metropolis(factory.exact, move, start, settings, tuner)
    if modes and starts is not None and not _can_cross(modes, starts, flat, split.values):
        settings.warn(
            f"The search found {len(modes.means)} modes, and the chain cannot jump between all of "
            "them, so their weights in the draws may be wrong. Use Tempering around it.",
            ConvergenceWarning,
        )
    if settings.warmup_steps:  # The surrogate's typical set is a better start, if the model agrees.
        typical = target.transform.forward(inner.state.point.position, split.values)[0]
        there = factory.exact(typical, split.values)
        if not there.failure and there.potential < leaf.state.point.potential:
            leaf.place(typical)
    return Transformed(leaf, adapter=Finished(chain.diagnostics()))


def _can_cross(modes: ModeJump, starts: Tensor, evaluate: Evaluate, values: Tensor) -> bool:
    """Return whether jumps from the `starts` link the first mode to all those that they lie in."""
    count = len(modes.means)
    chances, visits = starts.new_zeros(count, count), starts.new_zeros(count, 1)
    for position in starts:
        state, source = evaluate(position, values), int(modes.nearest(position)[0].argmax())
        visits[source] += 1
        for target in range(count):
            jump = modes.jump(evaluate, state, starts.new_tensor((target + 0.5) / count))
            chances[source, target] += jump.log_ratio.clamp(max=0).exp().nan_to_num(0)
    chances /= visits.clamp(min=1)
    is_linked = (torch.maximum(chances, chances.mT) > CROSSABLE).to(chances) + torch.ones_like(
        visits[:, 0]
    ).diag()
    return bool((torch.linalg.matrix_power(is_linked, count)[0] > 0)[visits[:, 0] > 0].all())
