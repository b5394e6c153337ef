"""The exact potential on the flat vector of the sites that a kernel moves."""

import math
from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from ..native import attempt, seldom_changes
from .density import Density, ModelRun
from .layout import Layout, Values
from .state import Failure, State
from .supports import Chart

_nodes_made = torch._C._autograd._get_sequence_nr


class Potential:
    """Sites with a chart make up the position. The others are held at the `values` passed in."""

    subject = "the model"  # for messages
    sets_values = True  # whether the values in its states are those of their positions
    operations = 0  # in the last evaluation and its gradient, roughly, as far as autograd knows

    def __init__(
        self, density: Density, charts: Mapping[str, Chart], start: Values, gradient: bool
    ) -> None:
        self.density, self.charts, self.has_gradient = density, charts, gradient
        self.layout = Layout({name: x.shape for name, x in density.locate(start, charts).items()})

    def __call__(self, position: Tensor, values: Tensor) -> State:
        if self.charts:
            seldom_changes(values)  # So a covariance is factorised when its hyperparameters move.
        blank = (values.new_full((), math.inf), self.no_derivatives(position), values)
        failure, (potential, gradient, values) = attempt(
            lambda: self.evaluate(position, values), blank
        )
        finite = (potential + gradient.sum()).isfinite()
        cause = torch.where(potential == math.inf, Failure.OUTSIDE_SUPPORT, Failure.NOT_FINITE)
        failure = torch.where(finite | (failure != 0), failure, cause)
        gradient, zero = torch.where(finite, gradient, 0), values.new_zeros(())
        return State(position, potential, gradient, values, failure, zero)

    def state_at(self, values: Values) -> State:
        flat = self.density.layout.pack(values)
        return self(self.position_of(flat), flat)

    def position_of(self, values: Tensor) -> Tensor:
        located = self.density.locate(self.density.layout.unpack(values), self.charts)
        return self.layout.pack(located).to(values.device).detach()

    def position_near(self, values: Tensor, old: State) -> Tensor:
        """The position of `values`. At the edge of a support many coordinates round to one value,
        so those of `old` stay wherever they still give it."""
        position = self.position_of(values)
        if not any(map(self.density.keeps_edge_mass, self.charts)):
            return position
        is_same = position == self.position_of(old.values)
        return torch.where(is_same, old.position, position)

    def evaluate(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The potential, its gradient and the values. Unlike a call, this may raise `Abort`."""
        with torch.set_grad_enabled(self.has_gradient):
            position, before = position.detach().requires_grad_(self.has_gradient), _nodes_made()
            run = self.run(position, values)
            potential = -self.density.log_density(run)
            self.operations = 2 * (_nodes_made() - before)
            gradient = self.derivatives(run, potential, position)
        return potential.detach(), gradient, self.density.layout.pack(run.values).detach()

    def run(self, position: Tensor, values: Tensor, until: Collection[str] = ()) -> ModelRun:
        given, coordinates = self.density.layout.unpack(values), self.layout.unpack(position)
        return self.density.run(given, coordinates, self.charts, until)

    def for_analysis(self, position: Tensor) -> "Potential":
        """Return a potential whose `run` shows the structure of this one near a position."""
        return self

    def value(self, position: Tensor, values: Tensor) -> Tensor:
        """The potential alone, with its autograd history."""
        return -self.density.log_density(self.run(position, values))

    def differentiable_gradient(self, position: Tensor, values: Tensor) -> Tensor:
        """The gradient, with an autograd history if `position` has one."""
        tracked = position.requires_grad
        with torch.enable_grad():
            position = position if tracked else position.detach().requires_grad_()
            return gradient_of(self.value(position, values), position, create_graph=tracked)

    def derivatives(self, run: ModelRun, potential: Tensor, position: Tensor) -> Tensor:
        """What the state keeps as its gradient. Subclasses add rows of curvature."""
        return gradient_of(potential, position)

    def no_derivatives(self, position: Tensor) -> Tensor:
        return torch.zeros_like(position)


def gradient_of(scalar: Tensor, x: Tensor, create_graph: bool = False) -> Tensor:
    """The gradient, which is zero where autograd sees no dependence. The graph is kept."""
    if not (scalar.requires_grad and x.requires_grad):
        return torch.zeros_like(x)
    return torch.autograd.grad(
        scalar, x, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )[0]
