"""The regression that stands in for the expensive part of a model."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from .failures import FailureClassifier

Architecture = Callable[[int, int], nn.Module]  # from the numbers of inputs and outputs

KNOTS = (-2.0, 0.0, 2.0, 4.0)


class Perceptron(nn.Module):
    """Smooth hidden layers beside a linear one. It starts out as the zero function.

    It has two wide layers if there are many inputs and several outputs. Otherwise it has four
    narrow ones, of which the last two are residual, so that with zero weights they change nothing.

    Each input first passes a curve of its own, since a simulator's response to one parameter often
    levels off, which dense layers learn slowly.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        width, depth = (64, 2) if inputs <= 16 or outputs == 1 else (256, 0)
        self.bends = nn.Parameter(torch.zeros(len(KNOTS), inputs))
        self.hidden = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.residual = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.last = nn.Linear(width + 2 * inputs, outputs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, x: Tensor) -> Tensor:
        hinges = (
            nn.functional.silu(x - knot) * bend
            for knot, bend in zip(KNOTS, self.bends, strict=True)
        )
        bent = sum(hinges, x)
        hidden = self.hidden(bent)
        for layer in self.residual:
            hidden = hidden + nn.functional.silu(layer(hidden))
        return self.last(torch.cat([hidden, bent, x], -1))


class Regression(nn.Module):
    """A linear fit, or for one output a quadratic one, plus a network for what that leaves.

    It reads a position of the given `size`, or if it `reads_calls` the inputs of a black box. These
    are whitened, perhaps projected, and pulled back into a ball around the training data. So far
    away the outputs level off, and the exact prior takes over.
    """

    logged: Tensor  # 1 for the inputs of a black box whose logarithm is read; empty for a position
    centre: Tensor
    projection: Tensor
    radius: Tensor
    intercept: Tensor
    slope: Tensor
    curvature: Tensor
    spread: Tensor
    logarithmic: Tensor  # 1 for the outputs that are modelled by their logarithm
    shift: Tensor  # which is added to those first, so that values too small to matter look alike

    def __init__(
        self,
        size: int,
        inputs: int,
        outputs: int,
        architecture: Architecture,
        reads_calls: bool = False,
    ) -> None:
        super().__init__()
        self.reads_calls = reads_calls
        shapes = {
            "logged": (size * reads_calls,),
            "centre": (size,),
            "projection": (inputs, size),
            "radius": (),
            "intercept": (outputs,),
            "slope": (inputs, outputs),
            "curvature": (inputs, inputs) if outputs == 1 else (0, 0),
            "spread": (outputs,),
            "logarithmic": (outputs,),
            "shift": (outputs,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.network = architecture(inputs, outputs)
        if not isinstance(self.network, nn.Module):
            raise TypeError("network(inputs, outputs) must return an nn.Module.")
        self.failures = FailureClassifier(inputs)
        self.double().eval()
        if (shape := self.network(self.slope.new_zeros(2, inputs)).shape) != (2, outputs):
            raise ValueError(
                f"The network must map {inputs} inputs to {outputs} outputs, not {shape[-1]}."
            )

    def reset(self, architecture: Architecture | None) -> None:
        """Become untrained again. The tensors stay the same, since compiled code reads them."""
        (inputs, size), outputs = self.projection.shape, len(self.intercept)
        blank = Regression(size, inputs, outputs, architecture or Perceptron, self.reads_calls)
        self.load_state_dict(blank.state_dict())

    def load(self, weights: dict[str, Tensor]) -> None:
        """Take stored weights. The parts that came with version 3 of the file may be absent, and
        zeros in their place change nothing."""
        later = ("shift", "failures.", "network.residual.")
        zeros = {key: 0 * x for key, x in self.state_dict().items() if key.startswith(later)}
        self.load_state_dict(zeros | weights)

    def in_logs(self, rows: Tensor) -> Tensor:
        """Replace the inputs that are `logged` by their logarithms."""
        if not self.reads_calls:
            return rows
        return torch.where(self.logged != 0, rows.clamp(min=1e-300).log(), rows)

    def features(self, rows: Tensor) -> Tensor:
        return (self.in_logs(rows) - self.centre) @ self.projection.mT

    def pulled_back(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features as the network reads them, and the factor by which each shrank."""
        x = self.features(rows)
        excess = (x.square().sum(1, keepdim=True) / self.radius**2).clamp(min=1).sqrt() - 1
        shrinkage = (1 + (2 * excess).tanh() / 2) / (1 + excess)
        return shrinkage * x, shrinkage

    def output_units(self, outputs: Tensor) -> Tensor:
        """Return the derivative of each output by what is fitted, which may be its logarithm."""
        return torch.where(self.logarithmic != 0, outputs + self.shift, 1)

    def polynomial(self, x: Tensor) -> Tensor:
        linear = self.intercept + x @ self.slope
        if not self.curvature.numel():
            return linear
        return linear + (x @ self.curvature * x).sum(-1, keepdim=True) / 2

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the outputs for one or several rows, all in one vector, and a potential.

        That potential is a Cauchy's tail outside the ball, and rises where solves have failed.
        """
        x, shrinkage = self.pulled_back(rows.reshape(-1, len(self.centre)))
        outputs = self.polynomial(x) + self.spread * self.network(x)
        is_log = self.logarithmic != 0
        outputs = torch.where(is_log, (outputs * self.logarithmic).exp() - self.shift, outputs)
        return outputs.flatten(), self.failures(x) - (x.size(1) + 1) * shrinkage.log().sum()
