"""A potential that also gives a few rows B with Bᵀ B close to the Hessian of Φ."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .density import Density, ModelRun
from .fisher import fisher_terms
from .layout import Values
from .potential import Potential, gradient_of
from .probes import probes
from .supports import Chart

MAX_ROWS = 24
OVERSAMPLING = 8

Residuals = Callable[[ModelRun], Tensor]  # a vector whose Jacobian is B


def gauss_newton(run: ModelRun) -> Tensor:
    terms = [x * information.detach().sqrt() for x, information in fisher_terms(run.trace)]
    if not terms:
        raise ValueError("Gauss-Newton curvature needs an observed site that depends on the field.")
    return torch.cat(terms)


class CurvedPotential(Potential):
    """Its gradient is the matrix [DΦ; B]. Each row costs a backward pass, so many residuals are
    mixed into the few combinations that matter most at the start."""

    def __init__(
        self, density: Density, charts: Mapping[str, Chart], start: Values, residuals: Residuals
    ) -> None:
        super().__init__(density, charts, start, gradient=True)
        self._residuals = residuals
        values = density.layout.pack(start)
        with torch.enable_grad():
            position = self.position_of(values).requires_grad_()
            vector = self._vector(self.run(position, values))
            sketch = probes(vector, min(len(vector), OVERSAMPLING * MAX_ROWS))
            basis = torch.linalg.qr(sketch.mT)[0].mT
            rows = torch.stack([gradient_of(weights @ vector, position) for weights in basis])
        leading = torch.linalg.svd(rows, full_matrices=False)[0][:, :MAX_ROWS]
        self._mixture = leading.mT @ basis

    def derivatives(self, run: ModelRun, potential: Tensor, position: Tensor) -> Tensor:
        vector = self._vector(run)
        scalars = [potential, *(weights @ vector for weights in self._mixture)]
        return torch.stack([gradient_of(scalar, position) for scalar in scalars])

    def no_derivatives(self, position: Tensor) -> Tensor:
        return position.new_zeros(1 + len(self._mixture), len(position))

    def _vector(self, run: ModelRun) -> Tensor:
        with self.density.program.numerics():
            return self._residuals(run)
