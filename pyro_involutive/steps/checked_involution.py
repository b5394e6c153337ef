"""The step of a user's involution, which is tested as the chain runs."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..moves.involution_checks import faults
from ..moves.involutive import Involutive, UserInvolution
from ..moves.jumps import involutive_jump
from ..posterior.auxiliary import InvolutionError, Scored
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.structures import scored_trace_at
from ..tuning.adapter import Adapter, Turn
from .block import Block
from .metropolis import Metropolis
from .reversible_jump import ReversibleJump
from .settings import ChainSettings
from .step import Step, Transformed

DERIVATIVE_CHECK_PERIOD = 10
FIRST_STEPS = 30  # of warm-up, all of which are tested


def involutive_step(
    user: UserInvolution,
    block: Block,
    check: bool | str,
    density: Density,
    start: Values,
    settings: ChainSettings,
) -> Step:
    """`check` is True for a test at every step, and "warmup" for tests that thin out in warm-up."""
    move = Involutive(density, user)
    inspector = Inspector(move, block, check is True) if check else None
    if density.has_jumps:
        jump = partial(involutive_jump, user)
        return ReversibleJump(
            jump, density, start, settings, inspector.inspect if inspector else None
        )
    leaf = Metropolis(Potential(density, {}, start, gradient=False), move, start, settings)
    return Transformed(leaf, adapter=inspector)


class Inspector(Adapter):
    """Tests an involution at the values that the chain reaches, and raises at the first fault."""

    watches = True

    def __init__(self, move: Involutive, block: Block, is_always: bool) -> None:
        self._move, self._block, self._is_always = move, block, is_always
        self._time = self._tests = 0
        self._values: Tensor  # under test, from which a score takes the held entries

    def watch(self, turns: Turn, is_warm: bool) -> None:
        if self._is_always or not (is_warm and self._time):
            for values in turns.trace.values:
                self._values = values
                self.inspect(partial(self._score, self._move.density.values(values)), is_warm)

    def inspect(self, here: Callable[[], Scored], is_warm: bool) -> None:
        time, user, self._time = self._time, self._move.user, self._time + 1
        is_due = time < FIRST_STEPS or math.isqrt(2 * time) > math.isqrt(2 * time - 2)
        if self._is_always or (is_due and not is_warm) or time == 0:
            # A hand-written Jacobian is taken at its word here, and tested by `check_kernel`.
            thorough = self._tests % DERIVATIVE_CHECK_PERIOD == 0 and user.log_jacobian is None
            self._tests += 1
            with torch.random.fork_rng(devices=[]):  # The test must not change the chain's draws.
                found = faults(user, here(), self._score, self._block.updates, thorough)
            if found:
                raise InvolutionError(next(iter(found.values())))

    def _score(self, q: Values) -> Scored:
        density = self._move.density
        if density.has_jumps:
            return scored_trace_at(density, q).scored
        run = density.run(density.layout.unpack(self._move.flat(q, self._values)))
        values = density.values(density.layout.pack(run.values))
        return Scored(values, density.log_density(run), density.supports)
