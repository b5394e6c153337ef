"""Kick and rotate on a Gaussian reference: the paper's samplers for Hilbert spaces.

Positions are whitened, so the reference is N(0, I) and the Cameron-Martin product is the plain one.
The state's potential is Φ alone. No term of the ratio grows with the number of grid points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import while_loop
from ..posterior.state import State
from .accept import Evaluate, Move, Noise, Proposal
from .gaussian import Gaussian, Informed, Root
from .mass import LowRank
from .surrogate_field import Field, advance, costs, evaluate_end, with_field
from .trajectory import Trajectory, with_step_error


class Geometry(NamedTuple):
    """At one position, the velocity distribution N(0, K) = exp(-Ψ) N(0, I) and the field f."""

    root: Root  # of K
    psi: Callable[[Tensor], Tensor]
    field: Tensor


Reference = Gaussian[LowRank]  # a fixed Gaussian that is the prior outside a few directions


class Tuning(NamedTuple):
    trajectory: Trajectory
    reference: Reference

    def shortened(self) -> "Tuning":
        return self._replace(trajectory=self.trajectory.shortened())


class PhasePoint(NamedTuple):
    state: State
    velocity: Tensor
    field: Tensor
    psi: Tensor  # Ψ(q, v) = Ψ(q, -v)


# A point, the steps taken, the kicks' log density, and the largest change of the force so far.
Carried = tuple[PhasePoint, Tensor, Tensor, Tensor]


def rotate(position: Tensor, velocity: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """Exact flow of the Gaussian reference, which it leaves invariant."""
    cos, sin = angle.cos(), angle.sin()
    return cos * position + sin * velocity, cos * velocity - sin * position


def kick(velocity: Tensor, field: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
    """Return the shifted velocity, and the log of the Cameron-Martin density of that shift."""
    return velocity - time * field, time * (velocity - time / 2 * field) @ field


def gradient_free(state: State, reference: Reference) -> Geometry:
    """K is the reference's covariance. With a constant field, one step is pCN around its mean."""
    _, directions, sd = reference.root

    def psi(velocity: Tensor) -> Tensor:
        return ((sd**-2 - 1) * (directions @ velocity).square()).sum() / 2

    return Geometry(reference.root, psi, -reference.mean)


def fixed_geometry(state: State, reference: Reference) -> Geometry:
    """K is the reference's covariance, and the field is K (q + DΦ) - q."""
    _, directions, sd = reference.root
    along = directions @ (state.position + state.gradient)
    field = state.gradient + ((sd**2 - 1) * along) @ directions
    return gradient_free(state, reference)._replace(field=field)


def local_geometry(state: State, reference: Reference) -> Geometry:
    """K(q) = (I + Bᵀ B)⁻¹ for a few rows B, which the state keeps below its gradient."""
    gradient, root = state.gradient[0], Informed.of(state.gradient[1:], reference.root.sd)

    def psi(velocity: Tensor) -> Tensor:
        return (root.rows @ velocity).square().sum() / 2 + root.log_det

    return Geometry(root, psi, gradient - root.explained(root.rows @ (state.position + gradient)))


@dataclass(frozen=True)
class KickRotate(Move):
    """`geometry` gives Ψ and f at a state, and `surrogate` stands in for DΦ.

    Without a `kick_ratio`, δ₁ = tan(δ₂/2). That makes one step the function-space MALA, and the
    splitting exact for a constant field.
    """

    geometry: Callable[[State, Reference], Geometry] = fixed_geometry
    surrogate: Field | None = None
    kick_ratio: float | None = None

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        velocity = self.geometry(state, tuning.reference).root.push(noise.normal)
        angle, count = tuning.trajectory.draw(noise.uniform[1:])
        proposal = self.involution(evaluate, state, velocity, tuning.reference, angle, count)[0]
        reference = (state.position.square() + noise.normal.square()).sum() / 2
        return proposal.reporting(energy=state.potential + reference)

    def prepare(self, state: State) -> State:
        return with_field(state, self.surrogate)

    def involution(
        self,
        evaluate: Evaluate,
        state: State,
        velocity: Tensor,
        reference: Reference,
        angle: Tensor,
        count: Tensor,
    ) -> tuple[Proposal, Tensor]:
        """S(q, v), as the proposal and its velocity."""
        time = (angle / 2).tan() if self.kick_ratio is None else self.kick_ratio * angle
        geometry = self.geometry(state, reference)
        start = PhasePoint(state, velocity, geometry.field, geometry.psi(velocity))
        initial_force = _force(geometry)

        def step(carried: Carried) -> Carried:
            point, taken, log_shifts, change = carried
            velocity, first = kick(point.velocity, point.field, time)
            position, velocity = rotate(point.state.position, velocity, angle)
            state = advance(evaluate, point.state, position, self.surrogate)
            geometry = self.geometry(state, reference)
            velocity, second = kick(velocity, geometry.field, time)
            change = torch.maximum(change, (_force(geometry) - initial_force).abs())
            point = PhasePoint(state, velocity, geometry.field, geometry.psi(velocity))
            return point, taken + 1, log_shifts + first + second, change

        zero = torch.zeros_like(angle)
        end, taken, log_shifts, force_change = while_loop(
            lambda carried: (carried[1] < count) & (carried[0].state.failure == 0),
            step,
            (start, zero, zero, zero),
        )
        proposed = evaluate_end(evaluate, end.state, self.surrogate)
        log_ratio = state.potential + start.psi - proposed.potential - end.psi + log_shifts
        proposal = Proposal(proposed, log_ratio, costs(taken, end.state, self.surrogate))
        return with_step_error(proposal, time**2 / 2 * force_change), -end.velocity


def _force(geometry: Geometry) -> Tensor:
    """|K^(-1/2) f|², up to a constant."""
    return geometry.field.square().sum() + 2 * geometry.psi(geometry.field)
