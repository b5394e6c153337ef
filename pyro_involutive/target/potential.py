"""The exact potential on the flat vector of the sites that a kernel moves."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from ..native import attempt
from .density import Density
from .layout import Layout, Values
from .state import Failure, State
from .supports import Chart


class Potential:
    """Sites with a chart make up the position. The others are held at the `values` passed in."""

    def __init__(
        self, density: Density, charts: Mapping[str, Chart], start: Values, gradient: bool
    ) -> None:
        self.density, self.charts, self.has_gradient = density, charts, gradient
        self.layout = Layout({name: x.shape for name, x in density.locate(start, charts).items()})

    def __call__(self, position: Tensor, values: Tensor) -> State:
        blank = (values.new_full((), math.inf), torch.zeros_like(position), values)
        failure, (potential, gradient, values) = attempt(
            lambda: self.evaluate(position, values), blank
        )
        finite = (potential + gradient.sum()).isfinite()
        cause = torch.where(potential == math.inf, Failure.OUTSIDE_SUPPORT, Failure.NOT_FINITE)
        failure = torch.where(finite | (failure != 0), failure, cause)
        return State(position, potential, torch.where(finite, gradient, 0), values, failure)

    def position_of(self, values: Tensor) -> Tensor:
        located = self.density.locate(self.density.layout.unpack(values), self.charts)
        return self.layout.pack(located).to(values.device).detach()

    def evaluate(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The potential, its gradient and the values. Unlike a call, this may raise `Abort`."""
        with torch.set_grad_enabled(self.has_gradient):
            position = position.detach().requires_grad_(self.has_gradient)
            potential, placed = self.differentiable(position, values)
            gradient = gradient_of(potential, position)
        return potential.detach(), gradient, self.density.layout.pack(placed).detach()

    def differentiable(self, position: Tensor, values: Tensor) -> tuple[Tensor, Values]:
        given, coordinates = self.density.layout.unpack(values), self.layout.unpack(position)
        log_density, placed = self.density.evaluate(given, coordinates, self.charts)
        return -log_density, placed


def gradient_of(scalar: Tensor, x: Tensor, create_graph: bool = False) -> Tensor:
    """The gradient, which is zero where autograd sees no dependence. The graph is kept."""
    if not (scalar.requires_grad and x.requires_grad):
        return torch.zeros_like(x)
    options = {"retain_graph": True, "create_graph": create_graph, "materialize_grads": True}
    return torch.autograd.grad(scalar, x, **options)[0]  # type: ignore[arg-type]
