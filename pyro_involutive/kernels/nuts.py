"""The No-U-Turn sampler."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..signatures import checks_keywords
from ..steps import samplers
from .surrogate_hmc import SteeredHMC

MAX_TREE_DEPTH = 16
HMC_ONLY = {"why": "HMC has."}


@checks_keywords
@dataclass(eq=False)
class NUTS(SteeredHMC):
    """The No-U-Turn sampler: HMC that lets each trajectory run until it turns back.

    Each draw doubles a trajectory until its ends approach each other, and then picks one of its
    points. The kernel updates the continuous sites of a differentiable model. It takes the
    arguments of Pyro's `NUTS`, so it can replace that in existing code.

    Choose it first for such a model, hierarchical or not. `HMC` has more options for the trajectory
    and the momentum. For a Gaussian field on a fine mesh use `InfHMC` or `GeometricInfHMC`, and for
    a posterior with separate modes wrap the kernel in `Tempering`.

    The method is Hoffman and Gelman's (2014), with multinomial sampling within the trajectory. A
    step whose energy error is too large is replaced by smaller ones, as in WALNUTS
    (arXiv:2506.18746).

    Args:
        use_multinomial_sampling: Accepted as in Pyro, and ignored. Sampling is always multinomial.
        target_accept_prob: The mean acceptance probability for which warm-up tunes the step size.
            The default is above Pyro's 0.8 because warm-up here attains the target, whereas dual
            averaging overshoots it. At 0.8 there are several times as many divergences, for about a
            tenth more speed.
        max_tree_depth: The most doublings of a trajectory, from 1 to 16. A trajectory has at most
            `2**max_tree_depth` points.
        surrogate: A result of `train_surrogate`, or `"learn"` to train one in warm-up. The trees
            then grow on the surrogate's potential, and one exact evaluation corrects them.

    Examples:
        >>> def schools(effects):
        ...     tau = pyro.sample("tau", dist.HalfNormal(5.0))
        ...     with pyro.plate("schools", len(effects)):
        ...         theta = pyro.sample("theta", dist.Normal(0.0, tau))
        ...         pyro.sample("y", dist.Normal(theta, 10.0), obs=effects)
        >>> mcmc = pyro.infer.MCMC(pi.NUTS(schools), num_samples=500, warmup_steps=500)
        >>> mcmc.run(torch.tensor([28.0, 8.0, -3.0, 7.0]))
        >>> mcmc.get_samples()["theta"].shape
        torch.Size([500, 4])
    """

    use_multinomial_sampling: bool = True
    _: KW_ONLY
    target_accept_prob: float = 0.87
    max_tree_depth: int = 10
    trajectory_length: None = field(default=None, init=False, metadata=HMC_ONLY)
    num_steps: None = field(default=None, init=False, metadata=HMC_ONLY)
    persistence: float = field(default=0.0, init=False, metadata=HMC_ONLY)
    kinetic: Literal["gaussian"] = field(default="gaussian", init=False, metadata=HMC_ONLY)
    acceptance: str = field(default="metropolis", init=False, metadata=HMC_ONLY)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.max_tree_depth <= MAX_TREE_DEPTH:
            raise ValueError(
                f"max_tree_depth must be from 1 to {MAX_TREE_DEPTH}, not {self.max_tree_depth}."
            )
        if self._field is not None:
            raise TypeError("NUTS needs a surrogate with a potential. SurrogateHMC takes a field.")
        self._tuning = replace(self._tuning, finds_own_length=not self._has_potential)
        is_tuned = self.adapt_step_size and self.adapt_mass_matrix and not self._has_potential
        self._move = replace(self._move, is_fitted=is_tuned and self.integrator == "leapfrog")

    def _sampler(self, start: Values, potential: Potential) -> samplers.Sampler:
        sampler = super()._sampler(start, potential)
        return samplers.nuts(sampler, self.max_tree_depth, is_bounded=self._has_potential)
