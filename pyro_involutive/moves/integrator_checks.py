"""Tests of a user's flows, integrator and reversal at the starting point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..posterior.layout import Values, quoted
from ..posterior.potential import Potential
from ..posterior.probes import probes
from ..posterior.state import State
from .jacobian import log_abs_det
from .phase_space import Palindrome, PhaseSpace, Reversal

MAX_CHECKED_VOLUME = 200  # dimensions
PROBE_STEP = 1e-2


def check_palindrome(move: Palindrome, potential: Potential, start: Values, momenta: int) -> None:
    state = potential.state_at(start)
    momentum, once = probes(state.values.new_empty(momenta))[0], state.values.new_ones(())
    step = once * PROBE_STEP / (1 + float(state.gradient.norm()))
    _require_linear(move.reversal, state.position, momentum)
    involution = partial(move.involution, potential, step=step, count=once)
    _require_involution(potential, involution, state, momentum)
    for flow, _ in move.flows if len(state.position) <= MAX_CHECKED_VOLUME else ():
        with torch.enable_grad():
            q, v = (x.clone().requires_grad_() for x in (state.position, momentum))
            # A kick's determinant does not depend on the gradient, so a constant one will do.
            volume = float(log_abs_det(flow(q, v, once / 10, lambda q: state.gradient), [q, v]))
        if abs(volume) > 1e-6:
            raise ValueError(
                f"A flow changes volume (log det {volume:.3g}), so it is not Hamiltonian. "
                "ExtendedPhaseSpaceMH allows for that."
            )


def check_integrator(move: PhaseSpace, potential: Potential, start: Values) -> None:
    state = potential.state_at(start)
    momentum = probes(state.position)[0]
    _require_linear(move.reversal, state.position, momentum)
    _require_involution(potential, partial(move.involution, potential), state, momentum)
    q, v = move.reversal(state.position, momentum)
    is_kept = torch.allclose(q, state.position) and torch.allclose(v.norm(), momentum.norm())
    if move.persistence and not is_kept:
        raise ValueError(
            "With persistence, the reversal must keep the position and the momentum's length."
        )


def _require_linear(reversal: Reversal, position: Tensor, momentum: Tensor) -> None:
    once = reversal(position, momentum)
    doubled, twice = torch.cat(reversal(2 * position, 2 * momentum)), torch.cat(reversal(*once))
    is_linear = torch.allclose(doubled, 2 * torch.cat(once))
    if not (is_linear and torch.allclose(twice, torch.cat([position, momentum]))):
        raise ValueError("reversal must be linear and its own inverse.")


def _require_involution(
    potential: Potential, involution: Callable[..., Any], state: State, momentum: Tensor
) -> None:
    there, momentum_there = involution(state, momentum)
    if there.state.failure or not there.log_ratio.abs() < 1e4:
        return  # Rounding decides where a trajectory that blew up returns to.
    back, momentum_back = involution(there.state, momentum_there)
    travelled = (there.state.position - state.position).norm()
    travelled += (momentum_there.abs() - momentum.abs()).norm()
    tolerance = 1e-7 * travelled + 1e-13 * (state.position.norm() + momentum.norm())
    astray = potential.layout.sites_where((back.state.position - state.position).abs() > tolerance)
    if astray or (momentum_back - momentum).norm() > tolerance:
        lost = f"site {quoted(astray)}" if astray else "the momentum"
        raise ValueError(
            f"The reversal does not undo the integrator: going there and back misses {lost}."
        )
