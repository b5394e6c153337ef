"""Delayed acceptance: sample a surrogate potential, and pay for the exact one only at the end.

A few steps of a chain that is reversible for exp(-Ũ) are a Metropolis-Hastings proposal whose log
ratio is the change in the error U - Ũ. If the chain did not move there is nothing to evaluate.
That chain may itself be one of delayed acceptance, on a coarser level.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import row_of, select, when, while_loop
from ..posterior.state import State
from ..posterior.transform import IDENTITY, Transform
from .accept import Evaluate, Move, Noise, Proposal, Sizes, accept
from .mode_jump import ModeJump
from .trajectory import Trajectory

INNER_MOVES = 3
# This share of the proposals ignores the surrogate, which may be wrong about where the mass is.
BLIND_SHARE = 0.04
# Short trajectories lead out of the places where the surrogate is far too high. Where the error of
# a learned one shows such a place, most trajectories are short, and elsewhere hardly any.
SHORT_SHARE, STUCK_SHARE = 0.1, 0.9
STUCK_ERROR = -3.0


class Tuning(NamedTuple):
    inner: Any  # of the inner move, with a `trajectory`
    length_factor: Tensor  # shortens its trajectories

    def shortened(self) -> "Tuning":
        return self._replace(inner=self.inner.shortened())


class Walk(NamedTuple):
    """The chain on the surrogate within one proposal, with its counts."""

    state: State
    moves: Tensor
    accepted: Tensor
    steps: Tensor


@dataclass(frozen=True)
class DelayedAcceptance(Move):
    """It caches nothing of the surrogate, which may therefore be retrained in warm-up."""

    surrogate: Evaluate
    inner: Move
    # Several moves make a proposal nearly independent, which is the best use of a rare acceptance.
    # One move of HMC does better than independence, if the surrogate is accurate.
    moves: int = INNER_MOVES
    is_learned: bool = False  # so that its error is about zero where it is right
    modes: ModeJump | None = (
        None  # A jump between them comes before and after, to keep the symmetry.
    )
    transform: Transform = IDENTITY  # to the coordinates of the inner move
    transformed: Evaluate | None = None  # the surrogate in those coordinates

    def sizes(self, dimension: int) -> Sizes:
        normals, uniforms = self.inner.sizes(dimension)
        return Sizes(self.moves * normals, self._own_uniforms + self.moves * uniforms)

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        blind, zero = noise.uniform[1] > 1 - BLIND_SHARE, torch.zeros_like(state.potential)
        normals = noise.normal.view(self.moves, -1)

        def unless_blind(surrogate: Evaluate, position: Tensor, values: Tensor) -> State:
            flat = State(position, zero, torch.zeros_like(position), values, zero, zero)
            return when(~blind, lambda: surrogate(position, values)._replace(values=values), flat)

        def carried(walk: Walk, there: Any, surrogate: Evaluate) -> tuple[Walk, Tensor]:
            """Change the walk's coordinates, and return it with the log Jacobian."""
            if self.transform is IDENTITY:
                return walk, zero
            position, log_jacobian = there(walk.state.position, state.values)
            return walk._replace(state=surrogate(position, state.values)), log_jacobian

        def move(walk: Walk) -> Walk:
            own = row_of(Noise(normals, uniforms), walk.moves)
            proposal = self.inner(transformed, walk.state, inner_tuning, own)
            reached, info = accept(walk.state, proposal, own.uniform[0])
            accepted, steps = walk.accepted + info.accepted, walk.steps + info.steps
            return Walk(reached, walk.moves + 1, accepted, steps)

        def jump(walk: Walk, own: Tensor) -> Walk:
            if self.modes is None:
                return walk
            proposal = self.modes.jump(approximate, walk.state, own[1])
            is_off = blind | (start.failure != 0)
            reached, info = accept(walk.state, proposal, torch.where(is_off, 1, own[0]))
            return walk._replace(state=reached, accepted=walk.accepted + info.accepted)

        approximate = partial(unless_blind, self.surrogate)
        transformed = partial(unless_blind, self.transformed or self.surrogate)
        start = approximate(state.position, state.values)
        share = self._short_share(state.potential - start.potential)
        is_short = noise.uniform[1] < share
        inner_tuning, uniforms = self._for_inner(tuning, noise, blind, is_short)
        walk = jump(Walk(start, zero, zero, zero), noise.uniform[2:4])
        walk, way_in = carried(walk, self.transform.inverse, transformed)
        is_valid = (start.failure == 0) & (walk.state.failure == 0)
        walk = while_loop(lambda walk: (walk.moves < self.moves) & is_valid, move, walk)
        walk, way_out = carried(walk, self.transform.forward, approximate)
        end = jump(walk, noise.uniform[4:6])
        moved = (end.accepted > 0) & is_valid
        proposed = when(moved, lambda: evaluate(end.state.position, state.values), state)
        errors = state.potential - start.potential, proposed.potential - end.state.potential
        back = self._short_share(errors[1])
        choice = torch.where(
            is_short, back / share, (1 - BLIND_SHARE - back) / (1 - BLIND_SHARE - share)
        )
        # A blind walk is symmetric in the inner coordinates, so it needs their Jacobian.
        log_ratio = errors[0] - errors[1] + torch.where(blind, way_in + way_out, choice.log())
        statistics = {
            "steps": end.steps,
            "energy": state.potential + normals[0, : len(state.position)].square().sum() / 2,
            "exact_values": moved,
            "surrogate_calls": (end.steps + 1) * ~blind,
        }
        return Proposal(proposed, torch.where(moved, log_ratio, -math.inf), statistics)

    @property
    def _own_uniforms(self) -> int:
        return 2 if self.modes is None else 6

    def _short_share(self, error: Tensor) -> Tensor:
        """Return the chance of a short trajectory, which enters the ratio as in a mixture of
        kernels.
        """
        usual = 0.0 if self.is_learned else SHORT_SHARE
        is_stuck = (2 * (STUCK_ERROR - error)).sigmoid().nan_to_num(0.0) * self.is_learned
        return usual + (STUCK_SHARE - usual) * is_stuck

    def _for_inner(
        self, tuning: Tuning, noise: Noise, blind: Tensor, is_short: Tensor
    ) -> tuple[Any, Tensor]:
        """Return the tuning of the inner moves, and a row of uniforms for each."""
        uniforms = noise.uniform[self._own_uniforms :].view(self.moves, -1)
        if isinstance(self.inner, DelayedAcceptance):  # A blind proposal is blind at every level.
            is_flag = torch.arange(uniforms.size(1), device=uniforms.device) == 1
            return tuning, torch.where(is_flag & blind, 1, uniforms)
        factor = tuning.length_factor * torch.where(is_short, 0.2, 1.0)
        trajectory = _inner_trajectory(tuning.inner.trajectory, factor, blind, len(noise.normal))
        return tuning.inner._replace(trajectory=trajectory), uniforms


def _inner_trajectory(tuned: Trajectory, factor: Tensor, blind: Tensor, normals: int) -> Trajectory:
    """Without a field, the inner moves add up to one step of a random walk."""
    stride = factor * min(1.0, 2 / math.sqrt(normals))
    guided = tuned._replace(shortest=factor * tuned.shortest, longest=factor * tuned.longest)
    unguided = tuned._replace(step_size=stride, shortest=stride / 4, longest=stride)
    return select(blind, unguided, guided)
