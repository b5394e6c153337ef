"""A second try with smaller steps for a trajectory that blew up.

Let S be the coarse involution and S' the fine one. Propose S'(z) where S blows up at both z and
S'(z), and S(z) elsewhere. The first set is mapped to itself by S', and from it S is never accepted,
so this is again an involution as far as the accept step can tell. It costs nothing where steps are
small enough, and lets a chain into and out of the stiff corners where they are not.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import select, while_loop
from ..posterior.state import Failure, State
from .accept import Proposal

BLOWN_UP = 40.0  # exp(-40) is below the spacing of the uniform that decides acceptance
REFINEMENT = 4

COARSE, FINE, REVERSE, DONE = range(4)

# From a state, its momentum and a divisor of the step to a proposal and its momentum.
Involution = Callable[[State, Tensor, Tensor], tuple[Proposal, Tensor]]


class Attempt(NamedTuple):
    stage: Tensor
    proposal: Proposal
    momentum: Tensor


def with_retry(
    involution: Involution, state: State, momentum: Tensor, enabled: Tensor
) -> tuple[Proposal, Tensor]:
    """The three trajectories share one loop, so that the integrator is compiled once."""

    def run_stage(attempt: Attempt) -> Attempt:
        stage, kept = attempt.stage, attempt.proposal
        origin = select(stage == REVERSE, (kept.state, attempt.momentum), (state, momentum))
        latest, latest_momentum = involution(*origin, torch.where(stage == FINE, REFINEMENT, 1))
        error = latest.statistics["step_error"]
        blown = error > BLOWN_UP
        statistics = {
            "steps": kept.statistics["steps"] + latest.statistics["steps"],
            "step_error": torch.where(stage == COARSE, error, kept.statistics["step_error"]),
        }
        # The fine proposal counts only if the coarse trajectory back from it blows up too.
        failure = torch.where(blown, kept.state.failure, Failure.DIVERGENCE)
        checked = kept.state._replace(failure=failure)
        result = select(
            stage == REVERSE,
            (checked, kept.log_ratio, attempt.momentum),
            (latest.state, latest.log_ratio, latest_momentum),
        )
        go_on = torch.where(stage == COARSE, blown & (enabled != 0), latest.state.failure == 0)
        proposal = Proposal(result[0], result[1], statistics)
        return Attempt(torch.where(go_on, stage + 1, DONE), proposal, result[2])

    zero = torch.zeros_like(state.potential)
    nothing = Proposal(state, zero, {"steps": zero, "step_error": zero})
    return while_loop(lambda p: p.stage < DONE, run_stage, Attempt(zero, nothing, momentum))[1:]
