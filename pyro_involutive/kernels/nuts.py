"""The No-U-Turn sampler."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

from ..chains import samplers
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..signatures import checks_keywords
from .surrogate_hmc import SteeredHMC

MAX_TREE_DEPTH = 16
HMC_ONLY = {"why": "HMC has."}


@checks_keywords
@dataclass(eq=False)
class NUTS(SteeredHMC):
    """HMC that lets each trajectory run until it turns. It takes the arguments of Pyro's NUTS.

    Args:
        use_multinomial_sampling: Accepted and unused. Sampling is always multinomial.
        target_accept_prob: Warm-up attains it, where dual averaging overshoots. At 0.8 there are
            several times as many divergences, for about a tenth more speed.
        max_tree_depth: A trajectory has at most 2 to this power of points.
        surrogate: "learn", or a result of `train_surrogate`. The trees then grow on the surrogate's
            potential, and one exact evaluation corrects them.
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
