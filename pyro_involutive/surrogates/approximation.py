"""A model's potential with its expensive part replaced, and exact examples of that part."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import Abort, attempt, live
from ..posterior.black_box import BlackBox, intercepting
from ..posterior.density import Density, ModelRun
from ..posterior.layout import Values
from ..posterior.potential import Potential, gradient_of
from ..posterior.probes import probes
from ..posterior.pyro_program import Model
from .network import Regression

DIFFERENCE = 1e-6  # the relative step of a finite difference on an emulator
MAX_OUTPUTS = 10_000  # Every example keeps its outputs, so more would take too much memory.

Cheaper = Model | Sequence[Model] | None
Handler = Callable[..., Tensor]  # of a black box and its inputs
Shapes = Sequence[Sequence[int]]
# From a position and the values to the outputs, and a potential that holds a chain near the data.
Network = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Call(NamedTuple):
    """One call of a black box."""

    box: BlackBox
    inputs: Sequence[Tensor]
    output: Tensor


class Example(NamedTuple):
    """One exact evaluation."""

    position: Tensor
    potential: Tensor  # infinite if it failed
    outputs: Tensor
    cotangent: Tensor  # the derivative of the potential by the outputs
    slope: Tensor  # cotangent @ the Jacobian of the outputs, or zeros if there is no gradient
    inputs: Tensor  # a sum over the inputs of the black boxes, which shows whether they change


class ModelSplit:
    """Divides a model into a cheap part that stays exact and outputs that are to be learned.

    The outputs are those of its black boxes. With none, or with a `cheaper` model, the one output
    is the potential less the prior's or the cheaper model's. Each of the `levels` is a cheaper way
    to the same outputs, so if their black boxes give other shapes, the output is the potential too.
    The same holds for boxes with over `MAX_OUTPUTS` outputs. `earlier` is the number of outputs of
    a stored surrogate, which raises that limit so that the surrogate still fits its model.
    """

    def __init__(
        self, exact: Potential, start: Values, cheaper: Cheaper = None, earlier: int | None = None
    ) -> None:
        self.exact, self.start = exact, start
        self.values = exact.density.layout.pack(start)
        self.position = exact.position_of(self.values)
        self.cheaper = _with_model(exact, cheaper, start) if callable(cheaper) else None
        models = [] if cheaper is None or callable(cheaper) else cheaper
        self.levels = [_with_model(exact, model, start) for model in models]
        self.shapes: Shapes = []
        self.calls: list[Call] = []  # those of the exact model at the start
        if self.cheaper is None:
            runs = [self._solved(x, self.position, self.values)[1] for x in (exact, *self.levels)]
            self.calls = [call._replace(output=call.output.detach()) for call in runs[0]]
            shapes = [[list(call.output.shape) for call in calls] for calls in runs]
            are_few = sum(map(math.prod, shapes[0])) <= max(MAX_OUTPUTS, earlier or 0)
            if are_few and all(other == shapes[0] for other in shapes):
                self.shapes = shapes[0]

    @property
    def outputs(self) -> int:
        return sum(map(math.prod, self.shapes)) or 1

    def approximate(self, learned: Network | None, position: Tensor, values: Tensor) -> Tensor:
        if learned is None:
            return self._base(position, values)
        outputs, tail = learned(position, values)
        return self._given(outputs, position, values)[0] + tail

    def example(self, with_gradient: bool, position: Tensor, values: Tensor) -> Example:
        def compute() -> Example:
            with torch.set_grad_enabled(with_gradient or bool(self.shapes)):
                x = position.detach().requires_grad_(with_gradient)
                potential, calls, inputs = self._solved(self.exact, x, values)
                solved = [call.output for call in calls]
                if self.shapes:
                    outputs = torch.cat([y.reshape(-1) for y in solved])
                    cotangent = torch.cat([gradient_of(potential, y).reshape(-1) for y in solved])
                else:
                    outputs = (potential - self._base(x, values)).reshape(1)
                    cotangent = torch.ones_like(outputs)
                slope = gradient_of(outputs @ cotangent, x)
            parts = potential, outputs, cotangent, slope, inputs
            return Example(position, *(part.detach() for part in parts))

        return attempt(compute, self.failed(position))[1]

    def example_from(self, position: Tensor, outputs: Tensor, values: Tensor) -> Example:
        """Without a solve, and so without a slope."""

        def compute() -> Example:
            with torch.enable_grad():
                potential, inputs = self._given(
                    y := outputs.detach().requires_grad_(), position, values
                )
                cotangent = gradient_of(potential, y)
            return Example(position, potential.detach(), outputs, cotangent, 0 * position, inputs)

        return attempt(compute, self.failed(position))[1]

    def level_outputs(self, level: int, position: Tensor, values: Tensor) -> Tensor:
        potential, calls, _ = self._solved(self.levels[level], position.detach(), values)
        if self.shapes:
            return torch.cat([call.output.detach().reshape(-1) for call in calls])
        return (potential - self._base(position, values)).detach().reshape(1)

    def call_inputs(self, position: Tensor, values: Tensor) -> Tensor:
        """Return a row with the inputs of each call, without a solve."""
        rows, answer = [], self.as_at_the_start()

        def record(box: BlackBox, *inputs: Tensor) -> Tensor:
            rows.append(torch.cat([x.double().reshape(-1) for x in inputs]))
            return answer(box, *inputs)

        with intercepting(record):
            self.exact.run(position, values)
        return torch.stack(rows)

    def why_not_one_function(self) -> str:
        """Say why one network cannot map the inputs of each call to its output, if it cannot."""
        if self.cheaper is not None or self.levels:
            return "there is a cheaper model"
        if not self.shapes:
            return f"it has over {MAX_OUTPUTS:,} outputs" if self.calls else "it calls none"
        kinds = [(x.box.fn, [y.shape for y in (*x.inputs, x.output)]) for x in self.calls]
        if any(kind != kinds[0] for kind in kinds):
            return "its calls differ in their functions or their shapes"
        with torch.enable_grad():
            outputs = self.first_outputs().requires_grad_()
            is_chained = gradient_of(self._given(outputs, self.position, self.values)[1], outputs)
        return "the output of one call is an input of another" if is_chained.any() else ""

    def first_outputs(self) -> Tensor:
        """Return the outputs of the black boxes at the start, in one vector."""
        return torch.cat([call.output.reshape(-1) for call in self.calls]).double()

    def as_at_the_start(self) -> Handler:
        """Return a handler that answers the calls of one run with the outputs at the start."""
        outputs = (call.output for call in self.calls)
        return lambda box, *inputs: next(outputs).clone()

    def noise(self, examples: Example) -> float:
        """Return the typical error in the potentials of some examples that the solvers cause."""
        if not (self.shapes and examples.outputs.numel()):
            return 0.0
        sizes = (call.box.tolerance * torch.ones_like(call.output).flatten() for call in self.calls)
        errors = torch.cat(list(sizes)) * examples.outputs * examples.cotangent
        return float(errors.norm(dim=-1).median())

    def values_at(self, position: Tensor) -> Values:
        """Return the values of all sites. The model is run no further than the position needs."""
        density = self.exact.density
        names = [name for name in density.names if density.moved(name) in self.exact.charts]
        with torch.no_grad():
            return self.start | self.exact.run(position, self.values, until=names).values

    def solver_inputs(self, outputs: Tensor) -> Tensor:
        """Which coordinates the outputs may depend on."""
        if not self.shapes:
            return torch.ones_like(self.position, dtype=torch.bool)
        is_used = torch.zeros_like(self.position, dtype=torch.bool)
        for offset in (0 * self.position, *0.1 * probes(self.position, 2)):
            with torch.enable_grad(), suppress(Abort, torch.linalg.LinAlgError):
                x = (self.position + offset).requires_grad_()
                is_used |= gradient_of(self._given(outputs, x, self.values)[1], x) != 0
        return is_used if is_used.any() else ~is_used

    def shaped(self, outputs: Tensor) -> Iterator[Tensor]:
        """Split the flat outputs into the result of each call of a black box."""
        return map(torch.reshape, outputs.split(list(map(math.prod, self.shapes))), self.shapes)

    def failed(self, position: Tensor) -> Example:
        zeros, infinity = position.new_zeros(self.outputs), position.new_full((), math.inf)
        return Example(position, infinity, zeros, zeros, 0 * position, infinity)

    def _given(self, outputs: Tensor, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the potential if these were the outputs, and the sum over the inputs."""
        sums = [position.new_zeros(())]
        if not self.shapes:
            return self._base(position, values) + outputs[0], sums[0]
        parts = self.shaped(outputs)

        def answer(box: BlackBox, *inputs: Tensor) -> Tensor:
            sums.extend(map(_summary, inputs))
            return next(parts)

        with intercepting(answer):
            return self.exact.value(position, values), torch.stack(sums).sum()

    def _solved(
        self, model: Potential, position: Tensor, values: Tensor
    ) -> tuple[Tensor, list[Call], Tensor]:
        calls, sums = [], [position.new_zeros(())]

        def solve(box: BlackBox, *inputs: Tensor) -> Tensor:
            box = box if model is self.exact else box.uncounted()
            y = box.solve(*(x if position.requires_grad else x.detach() for x in inputs))
            y = y if y.requires_grad or self.cheaper else y.detach().requires_grad_()
            calls.append(Call(box, [x.detach() for x in inputs], y))
            sums.extend(map(_summary, inputs))
            return y.clone()

        with intercepting(solve):
            return model.value(position, values), calls, torch.stack(sums).sum()

    def _base(self, position: Tensor, values: Tensor) -> Tensor:
        if self.cheaper is not None:
            with intercepting(_uncounted):
                return self.cheaper.value(position, values)
        density: Density = self.exact.density
        given, coordinates = density.layout.unpack(values), self.exact.layout.unpack(position)
        with intercepting(self.as_at_the_start()):  # A site may be sampled after a call.
            return -density.log_prior(given, coordinates, self.exact.charts)


def _uncounted(box: BlackBox, *inputs: Tensor) -> Tensor:
    return box.uncounted().solve(*inputs)


def _with_model(exact: Potential, model: Model, start: Values) -> Potential:
    density = replace(exact.density, program=replace(exact.density.program, fn=model))
    return Potential(density, exact.charts, start, gradient=True)


def _summary(x: Tensor) -> Tensor:
    weights = 2 + torch.arange(x.numel(), dtype=torch.float64, device=x.device).sin()
    return x.double().reshape(-1) @ weights


class SurrogatePotential(Potential):
    """Ũ. It leaves the values as they are, since only the exact potential's are ever used."""

    subject, sets_values = "the surrogate", False

    def __init__(self, split: ModelSplit, learned: Network | None) -> None:
        super().__init__(split.exact.density, split.exact.charts, split.start, gradient=True)
        self.split, self.learned = split, learned

    def evaluate(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            potential = self.split.approximate(self.learned, position, values)
            return potential.detach(), gradient_of(potential, position), values

    def for_analysis(self, position: Tensor) -> Potential:
        """Return a potential whose structure the learner of coordinates can read.

        A network has no structure to read, so the black boxes answer with its tangent. Where it
        stands for the potential as a whole, the model itself shows the structure.
        """
        split, centre = self.split, position.detach()
        if split.cheaper is not None:
            return _Answered(split.cheaper, split.start, lambda position: _uncounted)
        if self.learned is None or not split.shapes:
            return _Answered(split.exact, split.start, lambda position: split.as_at_the_start())
        steps = DIFFERENCE * (1 + centre.abs())
        outputs, *near = (
            self.learned(x, split.values)[0] for x in (centre, *centre + steps.diag())
        )
        slopes = (torch.stack(near, 1) - outputs[:, None]) / steps
        (used,) = slopes.any(0).nonzero(as_tuple=True)

        def tangent(position: Tensor) -> Handler:
            parts = split.shaped(outputs + slopes[:, used] @ (position - centre)[used])
            return lambda box, *inputs: next(parts)

        return _Answered(split.exact, split.start, tangent)

    def start_among(self, positions: Tensor | None) -> Values:
        """Return the values at the first of these where it is finite, or else the split's."""
        valid = (
            x
            for x in (() if positions is None else positions)
            if not self(x, self.split.values).failure
        )
        return next(map(self.split.values_at, valid), self.split.start)


class _Answered(Potential):
    """A model whose calls of black boxes go to the handler that `answer` gives for the position."""

    def __init__(
        self, model: Potential, start: Values, answer: Callable[[Tensor], Handler]
    ) -> None:
        super().__init__(model.density, model.charts, start, gradient=True)
        self._answer = answer

    def run(self, position: Tensor, values: Tensor, until: Collection[str] = ()) -> ModelRun:
        with intercepting(self._answer(position)):
            return super().run(position, values, until)


class LevelPotential(SurrogatePotential):
    """That of a cheaper level, with a learned correction of its outputs, and without a gradient."""

    def __init__(self, split: ModelSplit, level: int, correction: Regression) -> None:
        super().__init__(split, None)
        self._level, self._correction, self.has_gradient = level, correction, False

    def evaluate(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.no_grad():
            outputs = self.split.level_outputs(self._level, position, values)
            corrected = outputs + self._correction(position)[0], position.new_zeros(())
            return (
                self.split.approximate(lambda *_: corrected, position, values),
                0 * position,
                values,
            )


class TemperedPotential(Potential):
    """Ũ divided by a temperature that can change without compiling again."""

    subject, sets_values = "the surrogate", False

    def __init__(self, approximate: SurrogatePotential, start: Values) -> None:
        super().__init__(approximate.density, approximate.charts, start, gradient=True)
        self.approximate = approximate
        self.temperature = live(approximate.split.values.new_ones(()))

    def evaluate(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        potential, gradient, values = self.approximate.evaluate(position, values)
        return potential / self.temperature, gradient / self.temperature, values

    def for_analysis(self, position: Tensor) -> Potential:
        return self.approximate.for_analysis(position)
