"""Position-dependent metrics G(q), and the Hamiltonian U + ½ log det G + ½ pᵀ G⁻¹ p."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import Abort, eigh_up_to_signs, require
from ..posterior import hessians
from ..posterior.potential import Potential
from ..posterior.state import Failure
from ..posterior.user_function import metric_function

SOFTNESS = 0.02  # the least eigenvalue of SoftAbs, in units of the posterior's own scale
NEARLY_EQUAL = 1e-6


def softabs(eigenvalues: Tensor) -> tuple[Tensor, Tensor]:
    """λ coth(λ / s) and its derivative, by their series near zero."""
    x = eigenvalues / SOFTNESS
    small = x.abs() < 1e-2
    safe = torch.where(small, 1, x)
    coth = 1 / safe.tanh()
    value = torch.where(small, 1 + x**2 / 3 - x**4 / 45, safe * coth)
    series = 2 * x / 3 - 4 * x**3 / 45 + 4 * x**5 / 315
    return SOFTNESS * value, torch.where(small, series, coth - safe * (coth**2 - 1))


def divided_differences(x: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """(f(xᵢ) - f(xⱼ)) / (xᵢ - xⱼ), which is f' where they meet. Autograd through `eigh` divides
    by zero there."""
    gaps = x[:, None] - x
    close = gaps.abs() <= NEARLY_EQUAL * (SOFTNESS + x.abs()[:, None] + x.abs())
    quotients = (values[:, None] - values) / torch.where(close, 1, gaps)
    return torch.where(close, (slopes[:, None] + slopes) / 2, quotients)


class LocalMetric(NamedTuple):
    """The metric at one position: S G S = axes diag(sizes) axesᵀ, with S = diag(sd)."""

    position: Tensor
    sd: Tensor
    axes: Tensor | None  # None for a diagonal metric
    eigenvalues: Tensor  # before SoftAbs
    sizes: Tensor
    slopes: Tensor

    def _to_axes(self, x: Tensor) -> Tensor:
        return x if self.axes is None else x @ self.axes

    def _from_axes(self, x: Tensor) -> Tensor:
        return x if self.axes is None else self.axes @ x

    def momentum(self, white: Tensor) -> Tensor:
        """A draw from N(0, G). The symmetric root does not depend on the signs of the axes."""
        return self._from_axes(self.sizes.sqrt() * self._to_axes(white)) / self.sd

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.sd * self._from_axes(self._to_axes(self.sd * momentum) / self.sizes)

    def kinetic_energy(self, momentum: Tensor) -> Tensor:
        return (self.sizes.log().sum() + momentum @ self.velocity(momentum)) / 2

    def momentum_norm(self, momentum: Tensor) -> Tensor:
        return (self._to_axes(self.sd * momentum) / self.sizes.sqrt()).abs().max()

    def position_norm(self, displacement: Tensor) -> Tensor:
        return (self._to_axes(displacement / self.sd) * self.sizes.sqrt()).abs().max()

    def sensitivity(self, momentum: Tensor) -> Tensor:
        """The derivative of the kinetic energy by the matrix from which the metric is made."""
        a = self._to_axes(self.sd * momentum) / self.sizes
        if self.axes is None:
            return self.sd**2 * self.slopes * (1 / self.sizes - a**2) / 2
        quotients = divided_differences(self.eigenvalues, self.sizes, self.slopes)
        inner = (self.slopes / self.sizes).diag() - quotients * a[:, None] * a
        return self.sd[:, None] * (self.axes @ inner @ self.axes.mT) * self.sd / 2


@dataclass(frozen=True)
class Metric:
    """A matrix M(q), or its diagonal, that is the metric either as it is or through SoftAbs."""

    matrix: Callable[[Tensor, Tensor], Tensor]  # of the position and the values
    contraction: Callable[[Tensor, Tensor, Tensor], Tensor]  # ∇ ⟨M(q), A⟩, never a d³ tensor
    is_soft: bool

    def at(self, position: Tensor, values: Tensor, sd: Tensor) -> LocalMetric:
        matrix = self.matrix(position, values)
        require(matrix.sum().isfinite(), Failure.NOT_FINITE, "the metric is not finite")
        if matrix.dim() == 1:
            eigenvalues, axes = sd**2 * matrix, None
        else:
            eigenvalues, axes = eigh_up_to_signs(sd[:, None] * matrix * sd)
        if self.is_soft:
            return LocalMetric(position, sd, axes, eigenvalues, *softabs(eigenvalues))
        require(eigenvalues > 0, Failure.LINEAR_ALGEBRA, "the metric is not positive definite")
        slopes = torch.ones_like(eigenvalues)
        return LocalMetric(position, sd, axes, eigenvalues, eigenvalues, slopes)

    def pull(self, metric: LocalMetric, values: Tensor, momentum: Tensor) -> Tensor:
        """∂K/∂q."""
        return self.contraction(metric.position, values, metric.sensitivity(momentum))


def metric_of(given: Any, potential: Potential, q: Tensor, values: Tensor, compiled: Any) -> Metric:
    """The metric for a name in `hessians.MATRICES` or a user's function, tested at the start q.
    Its two functions pass through `compiled(fn, *example)`."""
    if is_soft := isinstance(given, str):
        matrix = hessians.of_model(given, potential, q, values)
    else:
        function = metric_function(given, q)
        matrix = lambda position, values: function(position)  # noqa: E731
    value, contraction = partial(hessians.value_of, matrix), partial(hessians.contraction, matrix)
    try:
        Metric(value, contraction, is_soft).at(q, values, torch.ones_like(q))
    except Abort as error:
        raise ValueError(f"At the starting point, {error}.") from None
    contracted = compiled(contraction, q, values, value(q, values))
    return Metric(compiled(value, q, values), contracted, is_soft)
