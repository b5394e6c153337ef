"""Riemannian manifold HMC."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Literal

from torch import Tensor

from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..chains.metropolis import MetropolisChain
from ..chains.samplers import Sampler
from ..moves.implicit import INTEGRATORS
from ..moves.metrics import metric_of
from ..moves.riemannian import Riemannian
from ..moves.surrogate_field import Field
from ..posterior.density import Density
from ..posterior.hessians import MATRICES
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.user_function import UserFunction
from ..signatures import checks_keywords
from ..surrogates.approximation import ModelSplit
from ..surrogates.surrogate import Surrogate
from ..tuning.riemannian import RiemannianTuner
from .arguments import NO_MASS, TunedKernel


@checks_keywords
@dataclass(eq=False)
class RMHMC(TunedKernel):
    """HMC with a metric that follows the position, for changes of scale of any kind.

    Args:
        metric: "softabs" (the default) or "diagonal" make the Hessian or its diagonal positive.
            "fisher" is the observations' information plus the prior's curvature. A callable or
            `nn.Module` maps the flat unconstrained position to the metric or to its diagonal.
        integrator: "verlet" or "midpoint". Both are implicit.
        surrogate: A field of the position in place of ∇U, such as one from `train_surrogate`.
        hamiltonian: A scalar function of position and momentum whose dynamics replace the true
            ones. The momentum is still drawn from the metric.
    """

    metric: Literal["softabs", "diagonal", "fisher"] | Callable[[Tensor], Tensor] | None = None
    _: KW_ONLY
    integrator: Literal["verlet", "midpoint"] = "verlet"
    surrogate: Callable[[Tensor], Tensor] | None = None
    hamiltonian: Callable[[Tensor, Tensor], Tensor] | None = None
    target_accept_prob: float = 0.9
    full_mass: None = field(default=None, init=False, metadata=NO_MASS)

    def __post_init__(self) -> None:
        self.metric = metric = "softabs" if self.metric is None else self.metric
        if not (callable(metric) or metric in MATRICES):
            raise ValueError(f"metric must be one of {[*MATRICES]} or a callable, not {metric!r}.")
        if (name := self.integrator) not in INTEGRATORS:
            raise ValueError(f"integrator must be one of {[*INTEGRATORS]}, not {name!r}.")
        if self.surrogate is not None and self.hamiltonian is not None:
            raise TypeError("Pass a surrogate field or a surrogate hamiltonian, not both.")
        if not all(part is None or callable(part) for part in (self.surrogate, self.hamiltonian)):
            raise TypeError("surrogate and hamiltonian must be callable. See train_surrogate.")
        super().__post_init__()

    def _blocks(self) -> list[Block]:
        is_exact = self.surrogate is None and self.hamiltonian is None
        return [Block(self.sites, needs_gradient=is_exact)]

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        assert self.metric is not None
        potential, values = self._blocks()[0].potential(density, start), density.layout.pack(start)
        q = potential.position_of(values)
        metric = metric_of(self.metric, potential, q, values, settings.compiled)
        hamiltonian = self.hamiltonian and UserFunction("hamiltonian", self.hamiltonian, (), q, q)
        field = self._field(potential, start, q)
        move = Riemannian(metric, INTEGRATORS[self.integrator], field, hamiltonian)
        tuner = partial(RiemannianTuner, self._tuning, metric.is_soft and self.adapt_mass_matrix)
        return MetropolisChain(Sampler(potential, move, tuner), start, settings)

    def _field(self, potential: Potential, start: Values, position: Tensor) -> Field | None:
        if self.surrogate is None:
            return None
        if isinstance(self.surrogate, Surrogate):
            approximate = self.surrogate._attach(ModelSplit(potential, start))
            return lambda state: approximate(state.position, state.values).gradient
        field = UserFunction("The surrogate", self.surrogate, position.shape, position)
        return lambda state: field(state.position)
