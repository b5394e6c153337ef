"""Delayed acceptance: sample a surrogate potential, and pay for the exact one only at the end.

A few steps of a chain that is reversible for exp(-Ũ) are a Metropolis-Hastings proposal whose log
ratio is the change in the error U - Ũ. If the chain did not move there is nothing to evaluate.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import select, when, while_loop
from ..target.state import State
from .accept import Evaluate, Move, Noise, Proposal, accept
from .pace import Pace

INNER_MOVES = 3
# This share of the proposals ignores the surrogate, which may be wrong about where the mass is.
BLIND_SHARE = 0.04
SHORT_SHARE = 0.1


class Tuning(NamedTuple):
    inner: Any  # of the inner move, with a `pace`
    reach: Tensor  # shortens its trajectories

    def brief(self) -> "Tuning":
        return self._replace(inner=self.inner.brief())


class Walk(NamedTuple):
    state: State
    moves: Tensor
    accepted: Tensor
    steps: Tensor


@dataclass(frozen=True)
class Delayed:
    """A move. It caches nothing of the surrogate, which may therefore be retrained in warm-up."""

    surrogate: Evaluate
    inner: Move
    # Several moves make a proposal nearly independent, which is the best use of a rare acceptance.
    # One move of HMC does better than independence, if the surrogate is accurate.
    is_accurate: bool = False

    @property
    def moves(self) -> int:
        return 1 if self.is_accurate else INNER_MOVES

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        blind, size = noise.uniform[1] > 1 - BLIND_SHARE, len(state.position)
        zero = torch.zeros_like(state.potential)
        # Short trajectories lead out of the places where the surrogate is far too high.
        reach = tuning.reach * torch.where(
            noise.uniform[1] < SHORT_SHARE * (not self.is_accurate), 0.2, 1.0
        )
        normals, uniforms = (
            noise.normal.view(self.moves, size),
            noise.uniform[2:].view(self.moves, -1),
        )
        inner_tuning = tuning.inner._replace(
            pace=_paced(tuning.inner.pace, reach, blind, self.moves * size)
        )

        def guide(position: Tensor, values: Tensor) -> State:
            flat = State(position, zero, torch.zeros_like(position), values, zero)
            return when(
                ~blind, lambda: self.surrogate(position, values)._replace(values=values), flat
            )

        def move(walk: Walk) -> Walk:
            row = walk.moves.long().reshape(1)
            own = Noise(normals.index_select(0, row)[0], uniforms.index_select(0, row)[0])
            proposal = self.inner(guide, walk.state, inner_tuning, own)
            reached, report = accept(walk.state, proposal, own.uniform[0])
            return Walk(
                reached,
                walk.moves + 1,
                walk.accepted + report["accepted"],
                walk.steps + report["steps"],
            )

        start = guide(state.position, state.values)
        end = while_loop(
            lambda walk: (walk.moves < self.moves) & (start.failure == 0),
            move,
            Walk(start, zero, zero, zero),
        )
        moved = end.accepted > 0
        proposed = when(moved, lambda: evaluate(end.state.position, state.values), state)
        errors = state.potential - start.potential, proposed.potential - end.state.potential
        statistics = {
            "steps": end.steps,
            "exact values": moved,
            "surrogate calls": (end.steps + 1) * ~blind,
            "judged surrogate": moved & ~blind,
        }
        return Proposal(proposed, torch.where(moved, errors[0] - errors[1], -math.inf), statistics)

    def prepare(self, state: State) -> State:
        return state


def _paced(pace: Pace, reach: Tensor, blind: Tensor, normals: int) -> Pace:
    """Without a field, the inner moves add up to one step of a random walk."""
    stride = reach * min(1.0, 2 / math.sqrt(normals))
    guided = pace._replace(shortest=reach * pace.shortest, longest=reach * pace.longest)
    return select(
        blind, pace._replace(step_size=stride, shortest=stride / 4, longest=stride), guided
    )
