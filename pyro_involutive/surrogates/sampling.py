"""A chain that samples through a surrogate potential."""

from functools import partial

import torch
from torch import Tensor

from ..chains.chain import ChainSettings
from ..chains.metropolis import MetropolisChain
from ..chains.samplers import Sampler
from ..moves.delayed_acceptance import INNER_MOVES, DelayedAcceptance
from ..moves.mode_jump import Modes
from ..native import Compiler
from ..posterior.layout import Values
from ..tuning.delayed_acceptance import ACCEPTANCE, DelayedAcceptanceTuner
from ..warning_classes import ConvergenceWarning
from .approximation import Cheaper, LevelPotential, ModelSplit, SurrogatePotential
from .factory import SamplerFactory, approximate_chain
from .surrogate import Surrogate, TrainingReport

SURROGATE_WARMUP = 600
ACCURATE = 0.95  # expected acceptance
CROSSABLE = 0.05  # the chance of a jump from or to the first mode


def surrogate_chain(
    factory: SamplerFactory,
    surrogate: Surrogate | None,
    cheaper: Cheaper,
    start: Values,
    settings: ChainSettings,
) -> MetropolisChain:
    """Delayed acceptance through a surrogate, a cheaper model, or the one as a correction of the
    other. Step, mass and length are tuned on the approximation alone, at no exact evaluation."""
    split = ModelSplit(factory.exact, start, cheaper)
    potential = SurrogatePotential(split, None) if surrogate is None else surrogate._attach(split)
    sampler = factory.hamiltonian(potential)
    starts, modes = (surrogate._starts, surrogate._modes) if surrogate else (None, None)
    inner = approximate_chain(sampler, potential.start_among(starts), settings, SURROGATE_WARMUP)
    if starts is not None:
        inner.tuner.reset(starts.std(0).clamp(min=1e-12))
    for _ in range(SURROGATE_WARMUP):
        inner.step()
    report = surrogate.report if surrogate else TrainingReport()
    is_accurate = report.expected_acceptance > ACCURATE
    moves = max(report.moves, 1 if is_accurate else INNER_MOVES)
    move = DelayedAcceptance(inner.transition.evaluate, sampler.move, moves, bool(surrogate), modes)
    sizes = move.noise_sizes(factory.exact.layout.size, sampler.uniforms)
    for level, correction in surrogate._corrections.items() if surrogate else ():
        corrected = LevelPotential(split, int(level), correction)
        own = settings._replace(compiler=Compiler()).compiled(
            corrected, split.position, split.values
        )
        move = DelayedAcceptance(own, move, surrogate._level_moves[level] if surrogate else 1)
        sizes = move.noise_sizes(*sizes)
    # Rejections come in runs, and one run should not shorten a surrogate that is known to be good.
    shortest = 0.7 if report.expected_acceptance > ACCEPTANCE else 1e-4
    tuner = partial(DelayedAcceptanceTuner, inner.tuner, shortest)
    delayed = Sampler(factory.exact, move, tuner, normals=sizes[0], uniforms=sizes[1])
    chain = MetropolisChain(delayed, start, settings)
    if modes and starts is not None and not _can_cross(modes, starts, inner):
        settings.warn(
            f"The search found {len(modes.means)} modes, and the chain cannot jump between all of "
            "them, so their weights in the draws may be wrong. Use Tempering around it.",
            ConvergenceWarning,
        )
    # The surrogate's typical set is a better start, if the model agrees.
    if settings.warmup_steps:
        there = factory.exact(inner.state.position, chain.state.values)
        if not there.failure and there.potential < chain.state.potential:
            chain.move_to_position(inner.state.position)
    return chain


def _can_cross(modes: Modes, starts: Tensor, chain: MetropolisChain) -> bool:
    count, evaluate = len(modes.means), chain.transition.evaluate
    chances, visits = starts.new_zeros(count, count), starts.new_zeros(count, 1)
    for position in starts:
        state, source = (
            evaluate(position, chain.state.values),
            int(modes.nearest(position)[0].argmax()),
        )
        visits[source] += 1
        for target in range(count):
            jump = modes.jump(evaluate, state, starts.new_tensor((target + 0.5) / count))
            chances[source, target] += jump.log_ratio.clamp(max=0).exp().nan_to_num(0)
    chances /= visits.clamp(min=1)
    is_linked = (torch.maximum(chances, chances.mT) > CROSSABLE).to(chances) + torch.ones_like(
        visits[:, 0]
    ).diag()
    return bool((torch.linalg.matrix_power(is_linked, count)[0] > 0)[visits[:, 0] > 0].all())
