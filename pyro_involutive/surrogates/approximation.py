"""A model's potential with its expensive part replaced, and exact examples of that part."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import attempt, live
from ..posterior.black_box import BlackBox, intercepting
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential, gradient_of

Shapes = Sequence[Sequence[int]]
Network = Callable[[Tensor], tuple[Tensor, Tensor]]  # a `Regression`


class Example(NamedTuple):
    """One exact evaluation."""

    position: Tensor
    potential: Tensor  # infinite if it failed
    outputs: Tensor
    cotangent: Tensor  # the derivative of the potential by the outputs
    slope: Tensor  # cotangent @ the Jacobian of the outputs, or zeros if there is no gradient


class ModelSplit:
    """Divides a model into a cheap part that stays exact and outputs that are to be learned.

    The outputs are those of its black boxes. With none, or with a `cheaper` model, the one output
    is the potential less the prior's or the cheaper model's.
    """

    def __init__(
        self, exact: Potential, start: Values, cheaper: Callable[..., Any] | None = None
    ) -> None:
        self.exact, self.start, self.cheaper = exact, start, None
        self.values = exact.density.layout.pack(start)
        self.position = exact.position_of(self.values)
        self.shapes: Shapes = []
        if cheaper is None:
            self.shapes = [list(y.shape) for y in self._solved(self.position, self.values)[1]]
        else:
            density = replace(exact.density, program=replace(exact.density.program, fn=cheaper))
            self.cheaper = Potential(density, exact.charts, start, gradient=True)

    @property
    def outputs(self) -> int:
        return sum(map(math.prod, self.shapes)) or 1

    def approximate(self, learned: Network | None, position: Tensor, values: Tensor) -> Tensor:
        if learned is None:
            return self._base(position, values)
        outputs, tail = learned(position)
        if not self.shapes:
            return self._base(position, values) + outputs[0] + tail
        sizes = [math.prod(shape) for shape in self.shapes]
        parts = zip(outputs.split(sizes), self.shapes, strict=True)
        with intercepting(lambda *call: torch.reshape(*next(parts))):
            return self.exact.value(position, values) + tail

    def example(self, with_gradient: bool, position: Tensor, values: Tensor) -> Example:
        def compute() -> Example:
            with torch.set_grad_enabled(with_gradient or bool(self.shapes)):
                x = position.detach().requires_grad_(with_gradient)
                potential, solved = self._solved(x, values)
                if self.shapes:
                    outputs = torch.cat([y.reshape(-1) for y in solved])
                    cotangent = torch.cat([gradient_of(potential, y).reshape(-1) for y in solved])
                else:
                    outputs = (potential - self._base(x, values)).reshape(1)
                    cotangent = torch.ones_like(outputs)
                slope = gradient_of(outputs @ cotangent, x)
            return Example(position, potential.detach(), outputs.detach(), cotangent, slope)

        nothing = position.new_zeros(self.outputs)
        failed = Example(position, position.new_full((), math.inf), nothing, nothing, 0 * position)
        return attempt(compute, failed)[1]

    def _solved(self, position: Tensor, values: Tensor) -> tuple[Tensor, list[Tensor]]:
        solved = []

        def solve(box: BlackBox, *inputs: Tensor) -> Tensor:
            y = box.solve(*(x if position.requires_grad else x.detach() for x in inputs))
            solved.append(y if y.requires_grad or self.cheaper else y.detach().requires_grad_())
            return solved[-1].clone()

        with intercepting(solve):
            return self.exact.value(position, values), solved

    def _base(self, position: Tensor, values: Tensor) -> Tensor:
        if self.cheaper is not None:
            with intercepting(lambda box, *inputs: box.uncounted().solve(*inputs)):
                return self.cheaper.value(position, values)
        density: Density = self.exact.density
        given, coordinates = density.layout.unpack(values), self.exact.layout.unpack(position)
        return -density.log_prior(given, coordinates, self.exact.charts)


class SurrogatePotential(Potential):
    """Ũ. It leaves the values as they are, since only the exact potential's are ever used."""

    subject = "the surrogate"

    def __init__(self, split: ModelSplit, learned: Network | None) -> None:
        super().__init__(split.exact.density, split.exact.charts, split.start, gradient=True)
        self.split, self.learned = split, learned

    def evaluate(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            potential = self.split.approximate(self.learned, position, values)
            return potential.detach(), gradient_of(potential, position), values


class TemperedPotential(Potential):
    """Ũ divided by a temperature that can change without compiling again."""

    subject = "the surrogate"

    def __init__(self, approximate: SurrogatePotential, start: Values) -> None:
        super().__init__(approximate.density, approximate.charts, start, gradient=True)
        self.approximate = approximate
        self.temperature = live(approximate.split.values.new_ones(()))

    def evaluate(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        potential, gradient, values = self.approximate.evaluate(position, values)
        return potential / self.temperature, gradient / self.temperature, values
