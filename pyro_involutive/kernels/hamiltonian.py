"""HMC, and its special cases MALA and the random walk."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

from ..chains import samplers
from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..chains.metropolis import MetropolisChain
from ..chains.per_structure import PerStructureChain
from ..chains.reparametrised import ReparametrisedChain
from ..moves.leapfrog import Leapfrog
from ..moves.momenta import Relativistic, kinetic_of
from ..moves.schemes import scheme_of
from ..moves.surrogate_field import no_field
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..signatures import checks_keywords
from .arguments import NO_GRADIENT, ONE_STEP, TunedKernel, check_persistence, check_reparam
from .kernel import PotentialFn


@checks_keywords
@dataclass(eq=False)
class HMC(TunedKernel):
    """Hamiltonian Monte Carlo that tunes its step size, mass matrix and trajectory length.

    Args:
        integrator: "leapfrog", "mclachlan", "three-stage", or a palindrome of coefficients kick,
            drift, ..., kick.
        kinetic: "gaussian", "relativistic", or a `Relativistic`.
        persistence: The correlation of the momentum with the one that the last draw ended on.
        reparam: "auto" lets warm-up learn coordinates in which a hierarchy has no funnel, and
            keeps them where they pay. False samples the sites as they are written.
    """

    potential_fn: PotentialFn | None = None
    step_size: float | None = None
    trajectory_length: float | None = None
    num_steps: int | None = None
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    full_mass: bool | None = None
    _: KW_ONLY
    target_accept_prob: float = samplers.HMC_TUNING.target_accept_prob
    integrator: str | Sequence[float] = "leapfrog"
    kinetic: Literal["gaussian", "relativistic"] | Relativistic = "gaussian"
    persistence: float = 0.0
    reparam: Literal["auto", False] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_persistence(self.persistence)
        check_reparam(self.reparam)
        scheme, kinetic = scheme_of(self.integrator), kinetic_of(self.kinetic)
        self._move = Leapfrog(scheme=scheme, kinetic=kinetic, persistence=self.persistence)

    def _blocks(self) -> list[Block]:
        is_exact = self._move.field is None
        return [Block(self.sites, needs_gradient=is_exact, allows_jumps=not self.persistence)]

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        (block,) = self._blocks()
        if density.has_jumps:
            return PerStructureChain(block, self._sampler, self._tuning, density, start, settings)
        sampler = self._sampler(start, block.potential(density, start))
        is_learned = self.reparam and block.needs_gradient and self.adapt_mass_matrix
        is_learned = is_learned and settings.learns_coordinates
        return (ReparametrisedChain if is_learned else MetropolisChain)(sampler, start, settings)

    def _sampler(self, start: Values, potential: Potential) -> samplers.Sampler:
        return samplers.hmc(self._move, self._tuning, potential)


@checks_keywords
@dataclass(eq=False, kw_only=True)
class MALA(HMC):
    """The Metropolis-adjusted Langevin algorithm, which is one leapfrog step of `HMC`."""

    trajectory_length: None = field(default=None, init=False, metadata=ONE_STEP)
    num_steps: None = field(default=None, init=False, metadata=ONE_STEP)
    target_accept_prob: float = 0.574

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tuning = replace(self._tuning, single_step=True)


@checks_keywords
@dataclass(eq=False, kw_only=True)
class RandomWalk(MALA):
    """Random-walk Metropolis: one leapfrog step in a field of zero. It needs no gradient."""

    target_accept_prob: float = samplers.RANDOM_WALK_TUNING.target_accept_prob
    reparam: Literal[False] = field(default=False, init=False, metadata=NO_GRADIENT)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._move = replace(self._move, field=no_field)
