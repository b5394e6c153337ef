"""Kernels from the user's own flows or integrator."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..moves import flows as exact_flows
from ..moves.jacobian import log_abs_det
from ..moves.momenta import GAUSSIAN
from ..moves.phase_space import Flow, Integrator, Palindrome, PhaseSpace, Reversal, flip
from ..target.density import Density
from ..target.layout import Values, quoted
from ..target.potential import Potential, gradient_of
from ..target.probes import probes
from ..target.state import State
from ..tuning.leapfrog import LeapfrogTuner
from .base import Kernel
from .chain import Chain, Conditions, Markov, Sampler
from .stepped import Model, Stepped, checked_persistence

MAX_CHECKED_VOLUME = 200  # dimensions
PROBE_STEP = 1e-2


class SplitHMC(Stepped):
    """HMC whose step is a palindrome of exact Hamiltonian flows. The momentum is standard normal.

    Args:
        flows: Pairs `(flow, share)`. A step of size δ runs them in order and then in reverse, each
            for the time `share * δ`. `flow(q, v, time, gradient)` returns the new flat position and
            momentum, and may call `gradient(q)` for the exact ∇U.
        reversal: A linear involution `(q, v) -> (q, v)` that reverses every flow.
        **options: The arguments of `HMC` for the step size and the trajectory length.
    """

    _uses_gradient = True
    _extra_momenta = 0
    _size: int | None = None

    def __init__(
        self,
        model: Model | None = None,
        flows: Sequence[tuple[Flow, float]] = (),
        *,
        reversal: Reversal = flip,
        target_accept_prob: float = 0.8,
        **options: Any,
    ) -> None:
        if not flows or not all(
            isinstance(pair, tuple | list) and callable(pair[0]) and pair[1] > 0 for pair in flows
        ):
            raise TypeError(
                "flows must be a list of pairs of a callable and a positive share of the step."
            )
        super().__init__(
            model, target_accept_prob=target_accept_prob, adapt_mass_matrix=False, **options
        )
        self._flows: Callable[[], Sequence[tuple[Flow, float]]] = partial(list, flows)
        self._reversal = reversal

    @classmethod
    def gaussian(
        cls, model: Model | None, mean: Tensor, covariance: Tensor, **options: Any
    ) -> "SplitHMC":
        """Integrate a Gaussian approximation, in flat unconstrained coordinates, exactly."""
        mean, covariance = (torch.as_tensor(x, dtype=torch.float64) for x in (mean, covariance))
        if covariance.shape != (mean.numel(),) * 2 or torch.linalg.cholesky_ex(covariance)[1]:
            raise ValueError("covariance must be a positive definite matrix of the mean's size.")
        return cls._of(
            partial(exact_flows.gaussian_split, mean.flatten(), covariance),
            len(covariance),
            model,
            options,
        )

    @classmethod
    def magnetic(cls, model: Model | None, field: Tensor, **options: Any) -> "SplitHMC":
        """Magnetic HMC, whose momentum turns under the antisymmetric matrix `field`."""
        field = torch.as_tensor(field, dtype=torch.float64)
        if (
            field.dim() != 2
            or field.shape != field.mT.shape
            or not torch.allclose(field, -field.mT)
        ):
            raise ValueError("field must be an antisymmetric matrix.")
        kernel = cls._of(
            partial(exact_flows.magnetic, (field - field.mT) / 2), len(field), model, options
        )
        kernel._extra_momenta = 1
        return kernel

    @classmethod
    def _of(
        cls, flows: Callable[[], Any], size: int, model: Model | None, options: dict[str, Any]
    ) -> "SplitHMC":
        kernel = cls(model, flows(), **options)
        kernel._flows, kernel._size = flows, size  # Unlike the flows, their maker pickles.
        return kernel

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        potential = self._potential(density, start)
        size = potential.layout.size
        if self._size not in (None, size):
            raise ValueError(
                f"The matrix has {self._size} rows, but the model has {size} unconstrained values."
            )
        move = Palindrome(self._flows(), self._reversal)
        state, momentum = _probe(potential, start, size + self._extra_momenta)
        step, once = (
            momentum.new_tensor(PROBE_STEP / (1 + float(state.gradient.norm()))),
            momentum.new_ones(()),
        )
        _require_linear(self._reversal, state.position, momentum)
        _require_involution(
            potential, partial(move.involution, potential, step=step, count=once), state, momentum
        )
        for flow, _ in move.flows:  # A constant gradient changes no determinant.
            _require_volume(
                lambda q, v, flow=flow: flow(q, v, once / 10, lambda q: state.gradient),
                state.position,
                momentum,
            )
        tuner = partial(LeapfrogTuner, self._settings, conditions.warmup_steps)
        return Chain(Sampler(potential, move, tuner, normals=len(momentum)), start, conditions)


class ExtendedPhaseSpaceMH(Kernel):
    """Propose `reversal(integrator(q, v))` from a standard normal v, for any reversible integrator.

    Args:
        integrator: `integrator(q, v, gradient)` returns the new flat position and momentum, and may
            call `gradient(q)` for the exact ∇U.
        reversal: A linear involution R for which R ∘ integrator is an involution.
        log_jacobian: `log |det ∇integrator|` as a function of `(q, v)`. By default autograd finds
            it. Pass `lambda q, v: 0.0` if the integrator preserves volume.
        persistence: The correlation of v with the momentum that the last draw ended on, which is
            reversed after a rejection.
        **options: The arguments of `Kernel`.
    """

    def __init__(
        self,
        model: Model | None = None,
        integrator: Integrator | None = None,
        *,
        reversal: Reversal = flip,
        log_jacobian: Callable[[Tensor, Tensor], Any] | None = None,
        persistence: float = 0.0,
        **options: Any,
    ) -> None:
        if not callable(integrator):
            raise TypeError("ExtendedPhaseSpaceMH needs a callable integrator(q, v, gradient).")
        super().__init__(model, **options)
        self.integrator, self._reversal, self._log_jacobian = integrator, reversal, log_jacobian
        self._persistence = checked_persistence(persistence)

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        potential = self._potential(density, start)
        keeps = self._persistence > 0
        move = PhaseSpace(
            self.integrator,
            partial(_gradient, potential),
            self._reversal,
            self._log_jacobian,
            keeps,
        )
        state, momentum = _probe(potential, start, potential.layout.size)
        _require_linear(self._reversal, state.position, momentum)
        _require_involution(potential, partial(move.involution, potential), state, momentum)
        q, v = self._reversal(state.position, momentum)
        if keeps and not (
            torch.allclose(q, state.position) and torch.allclose(v.norm(), momentum.norm())
        ):
            raise ValueError(
                "With persistence, the reversal must keep the position and the momentum's length."
            )
        refresh = partial(GAUSSIAN.refresh, persistence=self._persistence) if keeps else None
        return Chain(Sampler(potential, move, refresh=refresh), start, conditions)


def _gradient(potential: Potential, position: Tensor, values: Tensor) -> Tensor:
    tracked = position.requires_grad
    with torch.enable_grad():
        position = position if tracked else position.detach().requires_grad_()
        return gradient_of(potential.value(position, values), position, create_graph=tracked)


def _probe(potential: Potential, start: Values, momenta: int) -> tuple[State, Tensor]:
    values = potential.density.layout.pack(start)
    return potential(potential.position_of(values), values), probes(values.new_empty(momenta))[0]


def _require_linear(reversal: Reversal, position: Tensor, momentum: Tensor) -> None:
    once = reversal(position, momentum)
    doubled, twice = torch.cat(reversal(2 * position, 2 * momentum)), torch.cat(reversal(*once))
    if not (
        torch.allclose(doubled, 2 * torch.cat(once))
        and torch.allclose(twice, torch.cat([position, momentum]))
    ):
        raise ValueError("reversal must be linear and its own inverse.")


def _require_involution(
    potential: Potential, involution: Callable[..., Any], state: State, momentum: Tensor
) -> None:
    there, momentum_there = involution(state, momentum)
    if there.state.failure or not there.log_ratio.abs() < 1e4:
        return  # Rounding decides where a trajectory that blew up returns to.
    back, momentum_back = involution(there.state, momentum_there)
    travelled = (there.state.position - state.position).norm() + (
        momentum_there.abs() - momentum.abs()
    ).norm()
    tolerance = 1e-7 * travelled + 1e-13 * (state.position.norm() + momentum.norm())
    astray = potential.layout.sites_where((back.state.position - state.position).abs() > tolerance)
    if astray or (momentum_back - momentum).norm() > tolerance:
        lost = f"site {quoted(astray)}" if astray else "the momentum"
        raise ValueError(
            f"The reversal does not undo the integrator: going there and back misses {lost}."
        )


def _require_volume(flow: Callable[..., Any], position: Tensor, momentum: Tensor) -> None:
    if len(position) <= MAX_CHECKED_VOLUME:
        with torch.enable_grad():
            inputs = [x.clone().requires_grad_() for x in (position, momentum)]
            volume = float(log_abs_det(flow(*inputs), inputs))
        if abs(volume) > 1e-6:
            raise ValueError(
                f"A flow changes volume (log det {volume:.3g}), so it is not Hamiltonian. "
                "ExtendedPhaseSpaceMH allows for that."
            )
