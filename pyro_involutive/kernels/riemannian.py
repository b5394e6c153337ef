"""Riemannian manifold HMC."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ..moves.implicit import INTEGRATORS
from ..moves.metrics import Metric
from ..moves.riemannian import Riemannian
from ..native import Abort
from ..surrogates.potentials import Split
from ..surrogates.surrogate import Surrogate
from ..target import geometry
from ..target.black_box import BlackBox, intercepting
from ..target.density import Density
from ..target.layout import Values
from ..target.potential import Potential
from ..tuning.riemannian import RiemannianTuner
from .chain import Chain, Conditions, Markov, Sampler
from .engine import compiled_if_possible
from .fields import Frozen
from .stepped import Model, Stepped

_DERIVED = {
    "softabs": geometry.hessian,
    "diagonal": geometry.hessian_diagonal,
    "fisher": geometry.fisher,
}


class RMHMC(Stepped):
    """HMC with a metric that follows the position, for funnels and other changes of scale.

    Args:
        metric: "softabs" (the default) or "diagonal" make the Hessian or its diagonal positive.
            "fisher" is the observations' information plus the prior's curvature. A callable or
            `nn.Module` maps the flat unconstrained position to the metric or to its diagonal.
        integrator: "verlet" or "midpoint". Both are implicit.
        surrogate: A field of the position in place of ∇U, such as one from `train_surrogate`.
        hamiltonian: A scalar function of position and momentum whose dynamics replace the true
            ones. The momentum is still drawn from the metric.
        **options: The arguments of `HMC` for the step size and the trajectory length.
    """

    def __init__(
        self,
        model: Model | None = None,
        metric: Literal["softabs", "diagonal", "fisher"] | Callable[[Tensor], Tensor] | None = None,
        *,
        integrator: Literal["verlet", "midpoint"] = "verlet",
        surrogate: Callable[[Tensor], Tensor] | None = None,
        hamiltonian: Callable[[Tensor, Tensor], Tensor] | None = None,
        target_accept_prob: float = 0.9,
        **options: Any,
    ) -> None:
        self.metric = "softabs" if metric is None else metric
        if not (callable(self.metric) or self.metric in _DERIVED):
            raise ValueError(
                f"metric must be one of {list(_DERIVED)} or a callable, not {metric!r}."
            )
        if integrator not in INTEGRATORS:
            raise ValueError(f"integrator must be one of {list(INTEGRATORS)}, not {integrator!r}.")
        if surrogate is not None and hamiltonian is not None:
            raise TypeError("Pass a surrogate field or a surrogate hamiltonian, not both.")
        if not all(part is None or callable(part) for part in (surrogate, hamiltonian)):
            raise TypeError(
                "surrogate and hamiltonian must be callable. train_surrogate learns a field."
            )
        if "full_mass" in options:
            raise TypeError("RMHMC has a metric in place of a mass matrix, so no full_mass.")
        super().__init__(model, target_accept_prob=target_accept_prob, **options)
        self.surrogate, self.hamiltonian, self._integrator = surrogate, hamiltonian, integrator
        self._uses_gradient = surrogate is None and hamiltonian is None

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        potential, values = self._potential(density, start), density.layout.pack(start)
        position = potential.position_of(values)
        metric = self._metric(potential, position, values, bool(conditions.compile))
        hamiltonian = self.hamiltonian and Frozen(
            "hamiltonian", self.hamiltonian, (), position, position
        )
        move = Riemannian(
            metric,
            INTEGRATORS[self._integrator],
            self._field(potential, start, position),
            hamiltonian,
        )
        adapts_scale = metric.is_soft and self._settings.adapt_mass_matrix
        tuner = partial(RiemannianTuner, self._settings, conditions.warmup_steps, adapts_scale)
        return Chain(Sampler(potential, move, tuner), start, conditions)

    def _field(self, potential: Potential, start: Values, position: Tensor) -> Any:
        if isinstance(self.surrogate, Surrogate):
            approximate = self.surrogate._attach(Split(potential, start))
            return lambda state: approximate(state.position, state.values).gradient
        field = self.surrogate and Frozen("The surrogate", self.surrogate, position.shape, position)
        return field and (lambda state: field(state.position))

    def _metric(
        self, potential: Potential, position: Tensor, values: Tensor, compile: bool
    ) -> Metric:
        matrix: geometry.Matrix
        if isinstance(self.metric, str):
            with intercepting(_refuse_black_box):
                potential.value(position, values)
            matrix = partial(_DERIVED[self.metric], potential)
        else:
            given = _checked_metric(self.metric, position)
            matrix = lambda position, values: given(position)  # noqa: E731
        value, contraction = (
            partial(geometry.value_of, matrix),
            partial(geometry.contraction, matrix),
        )
        try:
            Metric(value, contraction, isinstance(self.metric, str)).at(
                position, values, torch.ones_like(position)
            )
        except Abort as error:
            raise ValueError(f"At the starting point, {error}.") from None
        if compile:
            contraction = compiled_if_possible(
                contraction, position, values, value(position, values)
            )
            value = compiled_if_possible(value, position, values)
        return Metric(value, contraction, isinstance(self.metric, str))


def _checked_metric(metric: Callable[[Tensor], Tensor], position: Tensor) -> Frozen:
    size = len(position)
    frozen = Frozen("metric", metric, [(size, size), (size,)], position)
    matrix = frozen(position)
    if matrix.dim() == 2 and not torch.allclose(
        matrix, matrix.mT, atol=1e-6 * float(matrix.abs().max())
    ):
        raise ValueError("At the starting point, the metric is not symmetric.")
    return frozen


def _refuse_black_box(box: BlackBox, *inputs: Tensor) -> Tensor:
    raise ValueError(
        f"This metric needs higher derivatives, which the black box {box.name} does not have. "
        "Pass a metric of your own, or use GeometricInfHMC."
    )
