"""A user's table of past runs of a black box, as a guide to the search and as training data."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..native import Abort
from ..search.modes import tolerance
from .approximation import Call, Example, ModelSplit
from .evaluation import stacked
from .inputs import CallInputs, varying_columns
from .network import Perceptron, Regression
from .solves import Solves
from .task import Task
from .training import fit, set_coordinates

MIN_ROWS = 20
CHECKS = 8  # new solves, by which the table is compared with the black box
MAX_REFERENCES = 256  # typical rows, from which the distance of a table's row is measured


class Table(NamedTuple):
    """The flat inputs and outputs of the runs that did not fail, with a row for each."""

    inputs: Tensor
    outputs: Tensor

    @staticmethod
    def read(solves: Any, split: ModelSplit) -> "Table":
        """Check the user's pair of inputs and outputs against the model's black box."""
        if not (isinstance(solves, tuple | list) and len(solves) == 2):
            raise TypeError("solves must be a pair (inputs, outputs), with a row for each run.")
        if reason := split.why_not_one_function():
            raise ValueError(
                f"solves= needs a model whose one black box is emulated, but {reason}."
            )
        (inputs, outputs), call = solves, split.calls[0]
        arguments = [inputs] if len(call.inputs) == 1 and not _is_one_tuple(inputs) else inputs
        if not isinstance(arguments, tuple | list) or len(arguments) != len(call.inputs):
            raise ValueError(
                f"The black box {call.box.name} takes {len(call.inputs)} arguments, so the inputs "
                "in solves must be a tuple with as many arrays."
            )
        outputs = _column(outputs, call.output, "outputs", call.box.name)
        columns = [
            _column(x, like, "inputs", call.box.name)
            for x, like in zip(arguments, call.inputs, strict=True)
        ]
        if other := {len(x) for x in columns} - {len(outputs)}:
            raise ValueError(
                f"solves has {min(other)} rows of inputs, but {len(outputs)} of outputs."
            )
        rows = torch.cat([*columns, outputs], 1)
        rows = rows[rows.isfinite().all(1)].unique(dim=0)
        if len(rows) < MIN_ROWS:
            raise ValueError(
                f"solves has {len(rows)} distinct rows without a NaN or an infinity, and needs "
                f"{MIN_ROWS}."
            )
        return Table(rows[:, : -outputs.size(1)], rows[:, -outputs.size(1) :])

    def as_level(self, task: Task, calls: CallInputs) -> Solves:
        """Fit a network to the whole table, and return it as a free stand-in for the solver."""
        split, order = task.split, torch.randperm(len(self.inputs))
        held_out, kept = (Table(*(x[i] for x in self)) for i in (order[:CHECKS], order[CHECKS:]))
        regression = kept._fitted(task, calls)
        self._require_agreement(split.calls[0], regression, held_out)
        scored = task.compiled(
            split.example_from, split.position, split.first_outputs(), split.values
        )

        def evaluate(positions: Tensor) -> Example:
            outputs = regression(calls.at(positions))[0].view(len(positions), -1)
            return stacked([scored(*x, split.values) for x in zip(positions, outputs, strict=True)])

        return Solves(evaluate)

    def near(self, rows: Example) -> Example:
        """Return the runs whose outputs resemble those of the likelier `rows`, as further rows.

        A run has no potential, since it does not say what the model's other parameters were. So it
        takes the cotangent of the nearest row, and that row's potential plus its distance from it.
        """
        likely = rows.potential.argsort()[: min(len(rows.potential) // 2, MAX_REFERENCES)]
        weights = rows.cotangent[likely].square().mean(0).sqrt()
        distances = torch.cdist(self.outputs * weights, rows.outputs[likely] * weights)
        distances, nearest = distances.min(1)
        is_near = distances**2 / 2 < tolerance(self.inputs.size(1))
        inputs, nearest = self.inputs[is_near], likely[nearest[is_near]]
        potential = rows.potential[nearest] + distances[is_near] ** 2 / 2
        cotangent = rows.cotangent[nearest]
        return Example(
            inputs, potential, self.outputs[is_near], cotangent, 0 * inputs, 0 * potential
        )

    def _fitted(self, task: Task, calls: CallInputs) -> Regression:
        """Return a regression on all the rows, which weighs each output by its spread."""
        basis, architecture = varying_columns(self.inputs), task.training.network or Perceptron
        sizes = self.inputs.size(1), len(basis), self.outputs.size(1)
        regression = Regression(*sizes, architecture, True).to(basis.device).requires_grad_(False)
        set_coordinates(regression, self.inputs, basis, calls.positive)
        zeros, weights = 0 * self.inputs[:, 0], self._weights().expand_as(self.outputs)
        rows = Example(self.inputs, zeros, self.outputs, weights, 0 * self.inputs, zeros)
        with torch.no_grad():
            fit(regression, rows, False, True, False)
        return regression

    def _weights(self) -> Tensor:
        """Return the inverse of each output's typical deviation, or zero if it has none."""
        deviations = (self.outputs - self.outputs.median(0).values).abs().median(0).values
        return torch.where(deviations > 0, 1 / deviations, 0)

    def _require_agreement(self, call: Call, regression: Regression, held_out: "Table") -> None:
        """Solve between some held-out rows and their neighbours, and raise an error if the network
        is far worse there than at those rows. So no run of the table is repeated."""
        distances = torch.cdist(
            regression.features(held_out.inputs), regression.features(self.inputs)
        )
        neighbours = self.inputs[distances.topk(2, largest=False).indices[:, 1]]
        weights = self._weights()

        def error(inputs: Tensor, outputs: Tensor) -> float:
            return float(((regression(inputs)[0] - outputs) * weights).abs().mean())

        errors = []
        for between in (held_out.inputs + neighbours) / 2:
            parts = zip(between.split([x.numel() for x in call.inputs]), call.inputs, strict=True)
            with suppress(Abort), torch.no_grad():
                outputs = call.box.solve(*(x.view(like.shape).to(like) for x, like in parts))
                errors.append(error(between, outputs.flatten()))
        own = max(map(error, *held_out))
        if (found := np.nanmedian(errors or [0.0])) > max(3 * own, 0.1):
            raise ValueError(
                f"The table in solves does not fit the black box {call.box.name}. Between its "
                f"rows, the box's outputs differ from the table's by {found:.2g} times their "
                f"spread, where {own:.2g} at most was expected. Check the order and the units of "
                "the columns: the inputs are those that the box receives."
            )


def _is_one_tuple(inputs: Any) -> bool:
    return isinstance(inputs, tuple) and len(inputs) == 1


def _column(given: Sequence[Any], like: Tensor, kind: str, box: str) -> Tensor:
    """Return one array of the table with flat rows, each of which must have the size of `like`."""
    try:
        array = np.array(given.numpy(force=True) if isinstance(given, Tensor) else given, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The {kind} in solves are not an array of numbers: {error}") from None
    if not array.ndim or array.shape[1:] not in (like.shape, (like.numel(),)):
        raise ValueError(
            f"The {kind} in solves have shape {array.shape}, but those of the black box {box} have "
            f"shape {tuple(like.shape)}. The table needs that shape after an axis for its runs."
        )
    return torch.tensor(array, device=like.device).reshape(len(array), like.numel())
