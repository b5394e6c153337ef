"""The No-U-Turn sampler."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..moves.leapfrog import Leapfrog
from ..moves.nuts import NoUTurn, uniforms_needed
from ..native import Rows
from ..target.density import Density
from ..target.layout import Values
from ..target.potential import Potential
from .chain import Conditions, Markov, Sampler
from .hamiltonian import HMC
from .steered import Steering
from .stepped import Model
from .surrogate import family_of

MAX_TREE_DEPTH = 16


class NUTS(HMC):
    """HMC that lets each trajectory run until it turns. It takes the arguments of Pyro's NUTS.

    Args:
        use_multinomial_sampling: Accepted and unused. Sampling is always multinomial.
        target_accept_prob: Warm-up attains it, where dual averaging overshoots. At 0.8 there are
            several times as many divergences, for about a tenth more speed.
        max_tree_depth: A trajectory has at most 2 to this power of points.
        surrogate: "learn", or a result of `train_surrogate`. The trees then grow on the surrogate's
            potential, and one exact evaluation corrects them.
        cheaper, network, max_points, fall_back: As for `SurrogateHMC`.
        **options: The arguments of `HMC`, apart from those for the trajectory and the momentum.
    """

    def __init__(
        self,
        model: Model | None = None,
        potential_fn: Callable[[Values], Tensor] | None = None,
        step_size: float | None = None,
        adapt_step_size: bool = True,
        adapt_mass_matrix: bool = True,
        full_mass: bool | None = None,
        use_multinomial_sampling: bool = True,
        *,
        target_accept_prob: float = 0.87,
        max_tree_depth: int = 10,
        surrogate: Any = None,
        **options: Any,
    ) -> None:
        if refused := sorted(
            {"trajectory_length", "num_steps", "persistence", "kinetic", "acceptance"}
            & options.keys()
        ):
            raise TypeError(f"NUTS has no {refused[0]}. HMC has.")
        if not 1 <= max_tree_depth <= MAX_TREE_DEPTH:
            raise ValueError(
                f"max_tree_depth must be from 1 to {MAX_TREE_DEPTH}, not {max_tree_depth}."
            )
        self._steering = Steering(surrogate, **Steering.take_options(options))
        if self._steering.is_field:
            raise TypeError(
                "NUTS needs a surrogate with a potential. SurrogateHMC takes a plain field."
            )
        super().__init__(
            model,
            potential_fn,
            step_size,
            adapt_step_size=adapt_step_size,
            adapt_mass_matrix=adapt_mass_matrix,
            full_mass=full_mass,
            target_accept_prob=target_accept_prob,
            **options,
        )
        self._max_depth = max_tree_depth
        self._uses_gradient = self._survives_jumps = is_exact = not self._steering.has_potential
        self._settings = replace(self._settings, finds_own_length=is_exact)

    def _learns(self) -> bool:
        return self._steering.learns

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        if self._steering.has_potential:
            return self._steering.chain(family_of(self, density, start), start, conditions)
        return super()._start_chain(density, start, conditions)

    def _sampler(self, potential: Potential, move: Leapfrog, warmup_steps: int) -> Sampler:
        device = next(iter(potential.density.sites.values())).device
        marks = Rows(
            torch.zeros(2, potential.layout.size, dtype=torch.float64, device=device),
            self._max_depth,
        )
        tree = NoUTurn(move, marks, self._max_depth, is_bounded=self._steering.has_potential)
        sampler = super()._sampler(potential, move, warmup_steps)
        return replace(sampler, move=tree, uniforms=uniforms_needed(self._max_depth))
