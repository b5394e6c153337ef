"""How long a trajectory is, and whether its length or its step causes a rejection."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..posterior.state import Failure
from .accept import Proposal

DIVERGENT_ERROR = 1000.0
ERROR_MARGIN = 10.0


class Trajectory(NamedTuple):
    """Trajectories last between `shortest` and `longest`, in steps of at most `step_size`."""

    step_size: Tensor
    shortest: Tensor
    longest: Tensor
    jitter: Tensor  # Now and then the step shrinks by up to this share, to get out of stiff places.
    retry: Tensor  # whether a trajectory or a leaf that blows up is tried with smaller steps

    def draw(self, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        """A step and a count. They do not depend on the state, so the chain stays exact."""
        duration = self.shortest + uniforms[0] * (self.longest - self.shortest)
        step = self.step_size * (1 - self.jitter * uniforms[1] ** 3)
        count = (duration / step - 1e-9).ceil().clamp(min=1)
        return duration / count, count

    def shortened(self) -> "Trajectory":
        """One short step, for comparing compiled and eager code before rounding errors grow."""
        step = torch.minimum(self.step_size, self.longest) / 4
        return self._replace(step_size=step, shortest=step, longest=step)


def with_step_error(proposal: Proposal, predicted_error: Tensor) -> Proposal:
    """Add the part of the energy error that a smaller step would remove.

    `predicted_error` is the integrator's own error, judged from its forces alone. What exceeds it
    by far comes from a wrong field, a jump or a wall, and only a shorter trajectory helps there.
    """
    state, bound = proposal.state, ERROR_MARGIN * predicted_error
    error = torch.where(state.failure == 0, -proposal.log_ratio, math.inf).nan_to_num(math.inf)
    step_error = error.clamp(-bound, bound).nan_to_num(math.inf)
    diverged = (step_error > DIVERGENT_ERROR) & (state.failure != Failure.LINEAR_ALGEBRA)
    state = state._replace(failure=torch.where(diverged, Failure.DIVERGENCE, state.failure))
    return Proposal(state, proposal.log_ratio, {**proposal.statistics, "step_error": step_error})
