"""The chain of a user's involution, which is tested as the chain runs."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import torch

from ..moves.involution_checks import faults
from ..moves.involutive import Involutive, UserInvolution
from ..moves.jumps import involutive_jump
from ..posterior.auxiliary import InvolutionError, Scored
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.structures import scored_trace_at
from .block import Block
from .chain import Chain, ChainSettings
from .metropolis import MetropolisChain
from .reversible_jump import JumpChain
from .samplers import Sampler

DERIVATIVE_CHECK_PERIOD = 10
FIRST_STEPS = 30  # of warm-up, all of which are tested


def involutive_chain(
    user: UserInvolution,
    block: Block,
    check: bool | str,
    density: Density,
    start: Values,
    settings: ChainSettings,
) -> Chain:
    """`check` is True for a test at every step, and "warmup" for tests that thin out in warm-up."""
    move, clock, tests = Involutive(density, user), itertools.count(), itertools.count()

    def score(q: Values) -> Scored:
        if density.has_jumps:
            return scored_trace_at(density, q).scored
        run = density.run(density.layout.unpack(move.flat(q)))
        values = density.values(density.layout.pack(run.values))
        return Scored(values, density.log_density(run), density.supports)

    def inspect(here: Callable[[], Scored], warming_up: bool) -> None:
        time = next(clock)
        is_due = time < FIRST_STEPS or math.isqrt(2 * time) > math.isqrt(2 * time - 2)
        if check is True or (warming_up and is_due) or time == 0:
            # A hand-written Jacobian is taken at its word here, and tested by `check_kernel`.
            thorough = next(tests) % DERIVATIVE_CHECK_PERIOD == 0 and user.log_jacobian is None
            with torch.random.fork_rng(devices=[]):  # The test must not change the chain's draws.
                found = faults(user, here(), score, block.updates, thorough)
            if found:
                raise InvolutionError(next(iter(found.values())))

    if density.has_jumps:
        jump = partial(involutive_jump, user)
        return JumpChain(jump, density, start, settings, inspect if check else None)
    potential = Potential(density, {}, start, gradient=False)
    sampler = Sampler(potential, move, inspect=inspect if check else None)
    return MetropolisChain(sampler, start, settings)
