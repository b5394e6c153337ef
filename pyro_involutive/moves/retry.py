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
from ..target.state import Failure, State
from .accept import Proposal

BLOWN_UP = 40.0  # exp(-40) is below the spacing of the uniform that decides acceptance
REFINEMENT = 4

COARSE, FINE, GHOST, DONE = range(4)

# From a state, its momentum and a divisor of the step to a proposal and its momentum.
Involution = Callable[[State, Tensor, Tensor], tuple[Proposal, Tensor]]


class Progress(NamedTuple):
    stage: Tensor
    proposal: Proposal
    momentum: Tensor


def with_retry(
    involution: Involution, state: State, momentum: Tensor, enabled: Tensor
) -> tuple[Proposal, Tensor]:
    """The three trajectories share one loop, so that the integrator is compiled once."""

    def run_stage(progress: Progress) -> Progress:
        stage, kept = progress.stage, progress.proposal
        origin = select(stage == GHOST, (kept.state, progress.momentum), (state, momentum))
        latest, latest_momentum = involution(*origin, torch.where(stage == FINE, REFINEMENT, 1))
        error = latest.statistics["step_error"]
        blown = error > BLOWN_UP
        statistics = {
            "steps": kept.statistics["steps"] + latest.statistics["steps"],
            "step_error": torch.where(stage == COARSE, error, kept.statistics["step_error"]),
        }
        # The ghost is the coarse trajectory back from the fine proposal.
        checked = kept.state._replace(
            failure=torch.where(blown, kept.state.failure, Failure.DIVERGENCE)
        )
        result = select(
            stage == GHOST,
            (checked, kept.log_ratio, progress.momentum),
            (latest.state, latest.log_ratio, latest_momentum),
        )
        go_on = torch.where(stage == COARSE, blown & (enabled != 0), latest.state.failure == 0)
        return Progress(
            torch.where(go_on, stage + 1, DONE),
            Proposal(result[0], result[1], statistics),
            result[2],
        )

    zero = torch.zeros_like(state.potential)
    nothing = Proposal(state, zero, {"steps": zero, "step_error": zero})
    return while_loop(lambda p: p.stage < DONE, run_stage, Progress(zero, nothing, momentum))[1:]
