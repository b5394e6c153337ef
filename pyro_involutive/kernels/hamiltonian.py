"""HMC, and its special cases MALA and the random walk."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from ..moves.leapfrog import Leapfrog
from ..moves.momenta import GAUSSIAN, Kinetic, Relativistic
from ..moves.schemes import scheme_of
from ..moves.steering import no_field
from ..target.density import Density
from ..target.layout import Values
from ..target.potential import Potential
from ..tuning.leapfrog import LeapfrogTuner
from .chain import Chain, Conditions, Markov, Sampler
from .per_structure import PerStructure
from .stepped import Model, Stepped, checked_persistence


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
        integrator: "leapfrog", "mclachlan", "three-stage", or a palindrome of coefficients kick,
            drift, ..., kick.
        kinetic: "gaussian", "relativistic", or a `Relativistic`.
        persistence: The correlation of the momentum with the one that the last draw ended on.
        **options: The arguments of `Kernel`.
    """

    _uses_gradient = True

    def __init__(
        self,
        *args: Any,
        integrator: str | Sequence[float] = "leapfrog",
        kinetic: Literal["gaussian", "relativistic"] | Relativistic = "gaussian",
        persistence: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(*args, **options)
        energies: dict[Any, Kinetic] = {"gaussian": GAUSSIAN, "relativistic": Relativistic()}
        energy = kinetic if isinstance(kinetic, Relativistic) else energies.get(kinetic)
        if energy is None:
            raise ValueError(
                f'kinetic must be "gaussian", "relativistic" or a Relativistic, not {kinetic!r}.'
            )
        self._persistence = checked_persistence(persistence)
        self._survives_jumps = not persistence
        self._leapfrog = Leapfrog(
            scheme=scheme_of(integrator), kinetic=energy, keeps_momentum=persistence > 0
        )

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        potential = self._potential(density, start)
        sampler = self._sampler(potential, self._move(potential, start), conditions.warmup_steps)
        return Chain(sampler, start, conditions)

    def _start_open_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        def sampler(density: Density, values: Values) -> Sampler | None:
            if not any(values[name].numel() for name in self._continuous_sites(density)):
                return None
            return self._sampler(self._potential(density, values), self._leapfrog, 0)

        return PerStructure(sampler, self._settings, density, start, conditions)

    def _move(self, potential: Potential, start: Values) -> Leapfrog:
        return self._leapfrog

    def _sampler(self, potential: Potential, move: Leapfrog, warmup_steps: int) -> Sampler:
        refresh = partial(move.kinetic.refresh, persistence=self._persistence)
        is_plain = move.kinetic == GAUSSIAN and not self._persistence
        tuner = partial(LeapfrogTuner, self._settings, warmup_steps)
        return Sampler(potential, move, tuner, refresh=None if is_plain else refresh)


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
        self._leapfrog = replace(self._leapfrog, field=no_field)
