"""HMC along a surrogate."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

from torch import Tensor

from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.user_function import UserFunction, odd_velocity
from ..signatures import checks_keywords
from ..steps import samplers
from ..steps.block import Block
from ..steps.settings import ChainSettings
from ..steps.step import Step
from ..surrogates.factory import euclidean_factory
from .arguments import SteeredKernel, split_step
from .hamiltonian import HMC
from .kernel import PotentialFn


@dataclass(eq=False)
class SteeredHMC(HMC, SteeredKernel):
    """What `SurrogateHMC` and `NUTS` have in common."""

    def _blocks(self) -> list[Block]:
        return [self._steered(*super()._blocks())]

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        if not self._has_potential:
            return super()._step(density, start, settings)
        exact, hamiltonian = self._blocks()[0].potential(density, start), self._sampler
        return self._delayed(euclidean_factory(exact, partial(hamiltonian, start)), start, settings)


@checks_keywords
@dataclass(eq=False)
class SurrogateHMC(SteeredHMC):
    """HMC that is steered by a cheap approximation, and corrected by the exact model.

    The trajectories follow the surrogate, so a draw costs at most one exact density and no exact
    gradient. The chain targets the exact posterior however wrong the surrogate is, but a poor one
    mixes slowly and can keep a finite run out of a tail or a mode.

    Choose it for an expensive likelihood, above all for a simulator with no gradient and up to a
    few tens of parameters. If the model's gradient takes only microseconds, use `HMC` or `NUTS`.
    For a Gaussian field on a fine mesh, pass a surrogate to `InfHMC`.

    With a field of your own, the method is the generalised leapfrog of section 4.1.4 in
    Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493). A learned surrogate or a cheaper model
    has a potential too, and is sampled by delayed acceptance.

    Args:
        surrogate: The approximation, in one of three forms. `"learn"` trains a network in warm-up,
            which then needs at least 200 steps. That is the default unless `cheaper` is given, and
            after the run the kernel's attribute `surrogate` holds what was learned. A result of
            `train_surrogate` is used as it is. Any other callable or `nn.Module` must map the flat
            unconstrained position, with the sites in the order of their names, to an approximation
            of the gradient ∇U of minus the log density.
        velocity: An odd function of the momentum that replaces the momentum in the drift. The paper
            calls it f₁.
        step_size: The size δ₂ of a drift, or the pair (δ₁, δ₂) of kick and drift. Tuning starts
            from this value and keeps the ratio of a pair. With `adapt_step_size=False` it stays.
        reparam: With `"auto"`, warm-up learns coordinates in which a hierarchical model has no
            funnel, as for `HMC`. It does so on the surrogate, and needs one with a potential.

    Examples:
        >>> simulate = pi.black_box(lambda rate: np.exp(-rate * np.arange(1.0, 4.0)))
        >>> def model(y):
        ...     rate = pyro.sample("rate", dist.LogNormal(-1.0, 0.5))
        ...     pyro.sample("y", dist.Normal(simulate(rate), 0.05).to_event(1), obs=y)
        >>> mcmc = pyro.infer.MCMC(pi.SurrogateHMC(model), num_samples=300, warmup_steps=200)
        >>> mcmc.run(torch.tensor([0.72, 0.47, 0.35]))
        >>> diagnostics = mcmc.kernel.diagnostics()
        >>> diagnostics["surrogate"], diagnostics["adjoint calls"]
        ('in use', 0)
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
        return samplers.hmc(move, self._tuning, potential, bool(self.reparam))
