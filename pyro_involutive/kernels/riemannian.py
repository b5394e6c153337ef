"""Riemannian manifold HMC."""

import logging
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Literal

from torch import Tensor

from ..coordinates.fitting import is_hierarchy
from ..moves.implicit import INTEGRATORS
from ..moves.leapfrog import Leapfrog
from ..moves.metrics import metric_of
from ..moves.riemannian import Riemannian
from ..moves.surrogate_field import Field
from ..posterior.density import Density
from ..posterior.hessians import MATRICES
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.user_function import UserFunction
from ..signatures import checks_keywords
from ..steps.block import Block
from ..steps.investment import review_times
from ..steps.metropolis import Metropolis
from ..steps.samplers import hmc
from ..steps.settings import ChainSettings
from ..steps.step import Step
from ..surrogates.approximation import ModelSplit
from ..surrogates.surrogate import Surrogate
from ..tuning.riemannian import RiemannianTuner
from .arguments import NO_MASS, TunedKernel

logger = logging.getLogger(__name__)

MAX_SOFTABS = 30  # dimensions, up to which an eigendecomposition at each iteration is the default


@checks_keywords
@dataclass(eq=False)
class RMHMC(TunedKernel):
    """Riemannian manifold HMC, whose metric follows the position.

    The metric takes the place of a fixed mass matrix, so the steps adapt to changes of scale of any
    kind. Under most metrics each step solves implicit equations. A step whose solution is not
    found, or does not lead back, is rejected and counted in the diagnostics.

    Choose it for a curved posterior of few dimensions, or one for which you know a good metric. A
    step costs much more than one of `HMC`, so try `NUTS` first, which already removes the funnels
    of most hierarchical models.

    The method is Girolami and Calderhead's (2011). Section 4.1.6 of Glatt-Holtz, Krometis and
    Mondaini (arXiv:2011.04493) gives its implicit integrator, and shows that surrogate dynamics
    keep it exact.

    Args:
        metric: The name of a metric, or a function. `"conditional"` is the sparse precision of a
            hierarchy's latents given its hyperparameters. It is learned in warm-up, and its steps
            are explicit. `"softabs"` is the Hessian with its eigenvalues made positive, and
            `"diagonal"` is the same for the Hessian's diagonal. `"fisher"` is the Fisher
            information of the observations plus the curvature of the prior. A callable or
            `nn.Module` maps the flat unconstrained position to the metric or to its diagonal. The
            default is `"conditional"` for hierarchies and above 30 dimensions, and otherwise
            `"softabs"`. A run that cannot learn a metric uses `"softabs"` up to 30 dimensions, and
            `"diagonal"` above.
        integrator: `"verlet"` for the generalised Störmer–Verlet scheme, or `"midpoint"` for the
            midpoint rule. Both are implicit.
        surrogate: A function of the flat position that replaces the gradient ∇U of minus the log
            density along the trajectory, such as a result of `train_surrogate`.
        hamiltonian: A scalar function of the flat position and the momentum, whose dynamics replace
            the true ones. The momentum is still drawn from the metric. It cannot be combined with
            `surrogate`.
        adapt_mass_matrix: Whether warm-up may learn the `"conditional"` metric, or the units in
            which the other named metrics keep their eigenvalues away from zero.

    Examples:
        >>> def banana():
        ...     x = pyro.sample("x", dist.Normal(0.0, 1.0))
        ...     pyro.sample("y", dist.Normal(x**2, 1.0))
        >>> kernel = pi.RMHMC(banana, metric="softabs")
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=500, warmup_steps=200)
        >>> mcmc.run()
        >>> sorted(mcmc.get_samples())
        ['x', 'y']
    """

    metric: (
        Literal["conditional", "softabs", "diagonal", "fisher"] | Callable[[Tensor], Tensor] | None
    ) = None
    _: KW_ONLY
    integrator: Literal["verlet", "midpoint"] = "verlet"
    surrogate: Callable[[Tensor], Tensor] | None = None
    hamiltonian: Callable[[Tensor, Tensor], Tensor] | None = None
    target_accept_prob: float = 0.9
    full_mass: None = field(default=None, init=False, metadata=NO_MASS)

    def __post_init__(self) -> None:
        names, metric = ["conditional", *MATRICES], self.metric
        if not (metric is None or callable(metric) or metric in names):
            raise ValueError(f"metric must be one of {names} or a callable, not {metric!r}.")
        if (name := self.integrator) not in INTEGRATORS:
            raise ValueError(f"integrator must be one of {[*INTEGRATORS]}, not {name!r}.")
        if self.surrogate is not None and self.hamiltonian is not None:
            raise TypeError("Pass a surrogate field or a surrogate hamiltonian, not both.")
        if not all(part is None or callable(part) for part in (self.surrogate, self.hamiltonian)):
            raise TypeError("surrogate and hamiltonian must be callable. See train_surrogate.")
        is_plain = self.surrogate is None and self.hamiltonian is None and name == "verlet"
        self._may_learn = is_plain and self.adapt_mass_matrix
        if metric == "conditional" and not self._may_learn:
            raise TypeError(
                'The "conditional" metric is learned from exact gradients and has its own steps, '
                "so it takes no surrogate, hamiltonian, integrator or adapt_mass_matrix=False."
            )
        super().__post_init__()

    def _blocks(self) -> list[Block]:
        is_exact = self.surrogate is None and self.hamiltonian is None
        return [Block(self.sites, needs_gradient=is_exact)]

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        potential, values = self._blocks()[0].potential(density, start), density.layout.pack(start)
        q = potential.position_of(values)
        given = (
            self._default_metric(potential, q, values, settings)
            if self.metric is None
            else self.metric
        )
        if given == "conditional":
            # The metric is J⁻ᵀ J⁻¹ for a map with Jacobian J, through which the steps are taken.
            return hmc(Leapfrog(), self._tuning, potential, reparam=True).step(start, settings)
        metric = metric_of(given, potential, q, values, settings.compiled)
        hamiltonian = self.hamiltonian and UserFunction("hamiltonian", self.hamiltonian, (), q, q)
        field = self._field(potential, start, q)
        move = Riemannian(metric, INTEGRATORS[self.integrator], field, hamiltonian)
        tuner = partial(RiemannianTuner, self._tuning, metric.is_soft and self.adapt_mass_matrix)
        return Metropolis(potential, move, start, settings, tuner)

    def _default_metric(
        self, potential: Potential, q: Tensor, values: Tensor, settings: ChainSettings
    ) -> str:
        may_learn = self._may_learn and bool(review_times(settings.warmup_steps))
        if len(q) > MAX_SOFTABS:
            metric = "conditional" if may_learn else "diagonal"
            reason = f'"softabs" is too dear above {MAX_SOFTABS}'
        elif may_learn and is_hierarchy(potential, q, values):
            metric, reason = "conditional", "some are scales of others"
        else:
            metric, reason = "softabs", f"that is affordable up to {MAX_SOFTABS}"
            reason += " and no hierarchy was found" if may_learn else ""
        if not may_learn:
            reason += ", and this run cannot learn a metric"
        logger.info(
            'RMHMC chooses the "%s" metric for its %d coordinate(s), since %s.',
            metric,
            len(q),
            reason,
        )
        return metric

    def _field(self, potential: Potential, start: Values, position: Tensor) -> Field | None:
        if self.surrogate is None:
            return None
        if isinstance(self.surrogate, Surrogate):
            split = ModelSplit(potential, start, earlier=self.surrogate._outputs)
            approximate = self.surrogate._attach(split)
            return lambda state: approximate(state.position, state.values).gradient
        field = UserFunction("The surrogate", self.surrogate, position.shape, position)
        return lambda state: field(state.position)
