"""HMC, and its special cases MALA and the random walk."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

from ..moves.leapfrog import Leapfrog
from ..moves.momenta import Relativistic, kinetic_of
from ..moves.schemes import scheme_of
from ..moves.surrogate_field import no_field
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..signatures import checks_keywords
from ..steps import samplers
from ..steps.block import Block
from ..steps.per_structure import PerStructure
from ..steps.settings import ChainSettings
from ..steps.step import Step
from .arguments import NO_GRADIENT, ONE_STEP, TunedKernel, check_persistence, check_reparam
from .kernel import PotentialFn


@checks_keywords
@dataclass(eq=False)
class HMC(TunedKernel):
    """Hamiltonian Monte Carlo that tunes its step size, mass matrix and trajectory length.

    Each draw follows a trajectory of random length from a new momentum, and accepts or rejects its
    end. The kernel updates the continuous sites of a differentiable model, and needs no argument
    but the model.

    Choose it for such a model if you want a cheap transition, or control over the integrator and
    the momentum. `NUTS` is the safer choice where the posterior has narrow regions, since it
    refines the steps that are too long. Without a gradient, use `RandomWalk`, `PCN` or
    `SurrogateHMC`.

    The method is the classical HMC of section 5.1.4 in Glatt-Holtz, Krometis and Mondaini
    (arXiv:2011.04493). The mass matrix minimises a Fisher divergence (arXiv:2603.18845), and the
    learned coordinates follow Kleppe (arXiv:1806.02068).

    Args:
        integrator: The scheme for one step: `"leapfrog"`, `"mclachlan"` with two gradients per
            step, or `"three-stage"` with three. It may also be a palindrome of coefficients
            `[kick, drift, ..., kick]`, whose kicks and whose drifts each sum to one.
        kinetic: The kinetic energy: `"gaussian"`, `"relativistic"`, or a `Relativistic` with
            parameters of your own.
        persistence: The correlation of each new momentum with the one on which the last draw ended.
            It lies in [0, 1), and 0 draws the momentum afresh.
        reparam: With `"auto"`, warm-up learns coordinates in which a hierarchical model has no
            funnel, and keeps them where they pay. The draws are of your own sites either way.
            `False` samples the sites as they are written.

    Examples:
        >>> def model(y):
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> mcmc = pyro.infer.MCMC(pi.HMC(model), num_samples=300, warmup_steps=200)
        >>> mcmc.run(torch.tensor([0.8, 1.3, 2.1]))
        >>> mcmc.get_samples()["mean"].shape
        torch.Size([300])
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

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        (block,) = self._blocks()
        if density.has_jumps:
            return PerStructure(block, self._sampler, self._tuning, density, start, settings)
        return self._sampler(start, block.potential(density, start)).step(start, settings)

    def _sampler(self, start: Values, potential: Potential) -> samplers.Sampler:
        return samplers.hmc(self._move, self._tuning, potential, bool(self.reparam))


@checks_keywords
@dataclass(eq=False, kw_only=True)
class MALA(HMC):
    """The Metropolis-adjusted Langevin algorithm, which is one leapfrog step of `HMC`.

    Each draw makes one proposal along the gradient, with Gaussian noise. Warm-up tunes the step
    size and the mass matrix as it does for `HMC`.

    Choose it where a draw should cost a single gradient, for example in a small block of `Gibbs`
    whose neighbours change at every sweep. `HMC` and `NUTS` travel further for each gradient when
    there are many dimensions, and `InfMALA` suits a Gaussian field.

    Section 5.1.3 of Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493) derives the method.

    Examples:
        >>> def model():
        ...     pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        >>> mcmc = pyro.infer.MCMC(pi.MALA(model), num_samples=500, warmup_steps=200)
        >>> mcmc.run()
        >>> bool((mcmc.get_samples()["rate"] > 0).all())
        True
    """

    trajectory_length: None = field(default=None, init=False, metadata=ONE_STEP)
    num_steps: None = field(default=None, init=False, metadata=ONE_STEP)
    target_accept_prob: float = 0.574

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tuning = replace(self._tuning, single_step=True)


@checks_keywords
@dataclass(eq=False, kw_only=True)
class RandomWalk(MALA):
    """Random-walk Metropolis, which needs no gradient.

    Each draw proposes a Gaussian step in the unconstrained coordinates of the continuous sites.
    Warm-up tunes the size of the step, and learns its covariance from the draws. The step is one
    leapfrog step of `HMC` in a field of zero, which is why the kernel takes the arguments of `HMC`.

    Choose it for a cheap model with few parameters and no gradient. If an evaluation is expensive,
    `SurrogateHMC` needs far fewer of them. If there are many parameters with a Gaussian prior, use
    `PCN`.

    Section 5.1.2 of Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493) derives the method.

    Examples:
        >>> simulate = pi.black_box(np.tanh)  # NumPy code, so torch has no gradient of it
        >>> def model(y):
        ...     x = pyro.sample("x", dist.Normal(0.0, 1.0))
        ...     pyro.sample("y", dist.Normal(simulate(x), 0.3), obs=y)
        >>> mcmc = pyro.infer.MCMC(pi.RandomWalk(model), num_samples=2000, warmup_steps=200)
        >>> mcmc.run(torch.tensor(0.5))
        >>> mcmc.kernel.diagnostics()["exact gradients"]
        0
    """

    target_accept_prob: float = samplers.RANDOM_WALK_TUNING.target_accept_prob
    reparam: Literal[False] = field(default=False, init=False, metadata=NO_GRADIENT)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._move = replace(self._move, field=no_field)
