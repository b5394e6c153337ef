"""Kick and rotate on a Gaussian reference: the paper's samplers for Hilbert spaces.

Positions are whitened, so the reference is N(0, I) and the Cameron-Martin product is the plain one.
The state's potential is Φ alone. No term of the ratio grows with the number of grid points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..native import while_loop
from ..posterior.state import State
from .accept import Evaluate, Move, Noise, Proposal
from .mass import stretched
from .surrogate_field import Field, advance, costs, evaluate_end, with_field
from .trajectory import Trajectory, with_step_error


class Geometry(Protocol):
    """At one position, the velocity distribution exp(-Ψ) N(0, I) and the field f."""

    def velocity(self, white: Tensor) -> Tensor: ...

    def psi(self, velocity: Tensor) -> Tensor: ...

    def field(self, position: Tensor, gradient: Tensor) -> Tensor: ...


class FittedGaussian(NamedTuple):
    """A fixed Gaussian N(mean, K) that is the prior outside a few orthonormal directions."""

    directions: Tensor
    sd: Tensor
    mean: Tensor  # along the directions

    def velocity(self, white: Tensor) -> Tensor:
        return stretched(white, self.directions, self.sd)

    def psi(self, velocity: Tensor) -> Tensor:
        return ((self.sd**-2 - 1) * (self.directions @ velocity).square()).sum() / 2

    def field(self, position: Tensor, gradient: Tensor) -> Tensor:
        """K (q + DΦ) - q."""
        along = self.directions @ (position + gradient)
        return gradient + ((self.sd**2 - 1) * along) @ self.directions


class LocalGeometry(NamedTuple):
    """K(q) = (I + Bᵀ B)⁻¹ for a few rows B that depend on the position."""

    rows: Tensor
    factor: Tensor  # M Mᵀ = I + B Bᵀ

    @staticmethod
    def of(rows: Tensor) -> "LocalGeometry":
        identity = torch.ones_like(rows[:, 0]).diag()
        return LocalGeometry(rows, torch.linalg.cholesky_ex(identity + rows @ rows.mT)[0])

    def velocity(self, white: Tensor) -> Tensor:
        shifted = self.factor + torch.ones_like(self.rows[:, 0]).diag()
        half = solve_triangular(shifted, (self.rows @ white)[:, None], upper=False)
        return white - solve_triangular(self.factor.mT, half, upper=True)[:, 0] @ self.rows

    def psi(self, velocity: Tensor) -> Tensor:
        return (self.rows @ velocity).square().sum() / 2 - self.factor.diagonal().log().sum()

    def field(self, position: Tensor, gradient: Tensor) -> Tensor:
        pushed = (self.rows @ (position + gradient))[:, None]
        return gradient - torch.cholesky_solve(pushed, self.factor)[:, 0] @ self.rows


class Tuning(NamedTuple):
    trajectory: Trajectory
    reference: FittedGaussian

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
    """The shifted velocity, and the log of the Cameron-Martin density of that shift."""
    return velocity - time * field, time * (velocity - time / 2 * field) @ field


def fixed_geometry(state: State, reference: FittedGaussian) -> tuple[Geometry, Tensor]:
    return reference, reference.field(state.position, state.gradient)


def gradient_free(state: State, reference: FittedGaussian) -> tuple[Geometry, Tensor]:
    """A constant field, with which one step is pCN around the reference's mean."""
    return reference, -reference.mean @ reference.directions


def local_geometry(state: State, reference: FittedGaussian) -> tuple[Geometry, Tensor]:
    geometry = LocalGeometry.of(state.gradient[1:])
    return geometry, geometry.field(state.position, state.gradient[0])


@dataclass(frozen=True)
class KickRotate(Move):
    """`geometry` gives Ψ and f at a state, and `surrogate` stands in for DΦ.

    Without a `kick_ratio`, δ₁ = tan(δ₂/2). That makes one step the function-space MALA, and the
    splitting exact for a constant field.
    """

    geometry: Callable[[State, FittedGaussian], tuple[Geometry, Tensor]] = fixed_geometry
    surrogate: Field | None = None
    kick_ratio: float | None = None

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        velocity = self.geometry(state, tuning.reference)[0].velocity(noise.normal)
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
        reference: FittedGaussian,
        angle: Tensor,
        count: Tensor,
    ) -> tuple[Proposal, Tensor]:
        """S(q, v), as the proposal and its velocity."""
        time = (angle / 2).tan() if self.kick_ratio is None else self.kick_ratio * angle
        geometry, field = self.geometry(state, reference)
        start = PhasePoint(state, velocity, field, geometry.psi(velocity))
        initial_force = _force(geometry, field)

        def step(carried: Carried) -> Carried:
            point, taken, log_shifts, change = carried
            velocity, first = kick(point.velocity, point.field, time)
            position, velocity = rotate(point.state.position, velocity, angle)
            state = advance(evaluate, point.state, position, self.surrogate)
            geometry, field = self.geometry(state, reference)
            velocity, second = kick(velocity, field, time)
            change = torch.maximum(change, (_force(geometry, field) - initial_force).abs())
            point = PhasePoint(state, velocity, field, geometry.psi(velocity))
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


def _force(geometry: Geometry, field: Tensor) -> Tensor:
    """|K^(-1/2) f|², up to a constant."""
    return field.square().sum() + 2 * geometry.psi(field)
