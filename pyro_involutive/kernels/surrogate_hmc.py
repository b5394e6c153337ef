"""HMC along a surrogate."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Literal

from torch import Tensor

from ..chains import samplers
from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.user_function import UserFunction, odd_velocity
from ..signatures import checks_keywords
from ..surrogates.factory import euclidean_factory
from .arguments import NO_GRADIENT, SteeredKernel, split_step
from .hamiltonian import HMC
from .kernel import PotentialFn


@dataclass(eq=False)
class SteeredHMC(HMC, SteeredKernel):
    """What `SurrogateHMC` and `NUTS` have in common."""

    def _blocks(self) -> list[Block]:
        return [self._steered(*super()._blocks())]

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        if not self._has_potential:
            return super()._chain(density, start, settings)
        exact, hamiltonian = self._blocks()[0].potential(density, start), self._sampler
        return self._delayed(euclidean_factory(exact, partial(hamiltonian, start)), start, settings)


@checks_keywords
@dataclass(eq=False)
class SurrogateHMC(SteeredHMC):
    """HMC steered by an approximation: at most one exact density and no exact gradient per draw.

    Args:
        surrogate: A result of `train_surrogate`; or any callable or `nn.Module` from the flat
            unconstrained position, sites in the order of their names, to an approximation of ∇U;
            or "learn", to learn one in warm-up. That is the default unless `cheaper` is given.
            After a run, the attribute of this name is the one that was learned.
        velocity: An odd function f₁ of the momentum that replaces it in the drift.
        step_size: δ₂, or the pair (δ₁, δ₂) of kick and drift. Tuning keeps their ratio.
    """

    surrogate: Callable[[Tensor], Tensor] | str | None = None
    _: KW_ONLY
    velocity: Callable[[Tensor], Tensor] | None = None
    step_size: float | tuple[float, float] | None = None  # type: ignore[assignment]
    potential_fn: PotentialFn | None = None
    trajectory_length: float | None = None
    num_steps: int | None = None
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    full_mass: bool | None = None
    reparam: Literal[False] = field(default=False, init=False, metadata=NO_GRADIENT)

    def __post_init__(self) -> None:
        if self.surrogate is None and self.cheaper is None:
            self.surrogate = "learn"
        self.step_size, kick = split_step(self.step_size)
        super().__post_init__()
        if kick is not None:
            if self.integrator != "leapfrog":
                raise TypeError("A pair of step sizes cannot go with integrator=.")
            self._move = replace(self._move, scheme=(kick, 1.0, kick))
        if self._has_potential and (self.persistence or self.kinetic != "gaussian"):
            raise TypeError("persistence= and kinetic= need a surrogate that is a plain callable.")

    def _sampler(self, start: Values, potential: Potential) -> samplers.Sampler:
        position, move = potential.position_of(potential.density.layout.pack(start)), self._move
        if self.velocity is not None:
            move = replace(move, velocity=odd_velocity(self.velocity, position))
        if self._field is not None:
            given = UserFunction("The surrogate", self._field, position.shape, position)
            move = replace(move, field=lambda state: given(state.position))
        return samplers.hmc(move, self._tuning, potential)
