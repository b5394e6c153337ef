"""Leapfrog along a surrogate field, and its special cases HMC, MALA and the random walk."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..moves.leapfrog import Leapfrog, identity
from ..target.density import Density
from ..target.layout import Values
from ..target.potential import Potential
from ..tuning.leapfrog import LeapfrogTuner
from .chain import Chain, Conditions, Markov, Sampler
from .fields import Frozen
from .stepped import Model, Stepped, split_step

VectorMap = Callable[[Tensor], Tensor]


class HMC(Stepped):
    """Hamiltonian Monte Carlo that tunes its step size, mass matrix and trajectory length.

    Args:
        step_size: The first step size, or with `adapt_step_size=False` the only one.
        trajectory_length: The mean integration time. It is jittered unless the step is fixed.
        num_steps: As in Pyro, another way to say `trajectory_length = step_size * num_steps`.
        adapt_step_size, adapt_mass_matrix: Whether warm-up tunes them.
        full_mass: True for a dense mass matrix and False for a diagonal one. By default it is
            dense up to 100 dimensions, and diagonal plus low rank above.
        target_accept_prob: The acceptance at which the step size aims.
        min_stepsize, max_stepsize: Limits on the tuned step size.
        **options: The arguments of `Kernel`.
    """

    _uses_gradient = True

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        charts = density.unconstrained(self._continuous_sites(density))
        potential = Potential(density, charts, start, self._uses_gradient)
        move = self._move(lambda: potential.position_of(density.layout.pack(start)))
        tuner = partial(LeapfrogTuner, self._settings, conditions.warmup_steps)
        return Chain(Sampler(potential, move, tuner), start, conditions)

    def _move(self, position: Callable[[], Tensor]) -> Leapfrog:
        return Leapfrog()


class SurrogateHMC(HMC):
    """HMC steered by an approximate gradient: one exact density and no exact gradient per draw.

    Args:
        surrogate: A callable or `nn.Module` from the flat unconstrained position to an
            approximation of ∇U. Sites are in the order of their names. It need not be a gradient.
        velocity: An odd function f₁ of the momentum that replaces it in the drift.
        step_size: δ₂, or the pair (δ₁, δ₂) of kick and drift. Tuning keeps their ratio.
        **options: The arguments of `HMC`.
    """

    _uses_gradient = False

    def __init__(
        self,
        model: Model | None = None,
        surrogate: VectorMap | None = None,
        *,
        velocity: VectorMap | None = None,
        step_size: float | tuple[float, float] | None = None,
        **options: Any,
    ) -> None:
        if not callable(surrogate):
            raise TypeError("SurrogateHMC needs a callable surrogate that approximates ∇U.")
        step_size, self._kick_ratio = split_step(step_size)
        super().__init__(model, step_size=step_size, **options)
        self.surrogate, self._velocity = surrogate, velocity

    def _move(self, position: Callable[[], Tensor]) -> Leapfrog:
        start = position()
        field = Frozen("The surrogate", self.surrogate, start.shape, start)
        velocity = identity if self._velocity is None else _odd(self._velocity, start)
        return Leapfrog(lambda state: field(state.position), velocity, self._kick_ratio or 0.5)


def _odd(velocity: VectorMap, like: Tensor) -> VectorMap:
    """Refuse a velocity that is plainly not odd, and make the rest odd everywhere."""
    probe = torch.arange(1, len(like) + 1).to(like).sin() * 2
    frozen = Frozen("velocity", velocity, like.shape, probe)
    if not torch.allclose(frozen(-probe), -frozen(probe), rtol=1e-5, atol=1e-7):
        raise ValueError("velocity must be odd, f(-v) = -f(v), or trajectories do not reverse.")
    return lambda momentum: (frozen(momentum) - frozen(-momentum)) / 2


class MALA(HMC):
    """The Metropolis-adjusted Langevin algorithm: one leapfrog step. It takes `HMC`'s arguments,
    apart from those for the trajectory."""

    _single_step = True

    def __init__(
        self, model: Model | None = None, *, target_accept_prob: float = 0.574, **options: Any
    ) -> None:
        super().__init__(model, target_accept_prob=target_accept_prob, **options)


class RandomWalk(MALA):
    """Random-walk Metropolis: one leapfrog step in a field of zero. It needs no gradient."""

    _uses_gradient = False

    def __init__(
        self, model: Model | None = None, *, target_accept_prob: float = 0.3, **options: Any
    ) -> None:
        super().__init__(model, target_accept_prob=target_accept_prob, **options)

    def _move(self, position: Callable[[], Tensor]) -> Leapfrog:
        return Leapfrog(field=lambda state: torch.zeros_like(state.position))
