"""The regression from a position to the expensive part of a model."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

Architecture = Callable[[int, int], nn.Module]  # from the numbers of inputs and outputs

KNOTS = (-2.0, 0.0, 2.0, 4.0)


class Perceptron(nn.Module):
    """Two smooth hidden layers beside a linear one. It starts out as the zero function.

    Each input first passes a curve of its own, since a simulator's response to one parameter often
    levels off, which dense layers learn slowly.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        width = 64 if inputs <= 16 or outputs == 1 else 256
        self.bends = nn.Parameter(torch.zeros(len(KNOTS), inputs))
        self.hidden = nn.Sequential(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.last = nn.Linear(width + 2 * inputs, outputs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, x: Tensor) -> Tensor:
        hinges = (
            nn.functional.silu(x - knot) * bend
            for knot, bend in zip(KNOTS, self.bends, strict=True)
        )
        bent = sum(hinges, x)
        return self.last(torch.cat([self.hidden(bent), bent, x], -1))


class Regression(nn.Module):
    """A linear fit, or for one output a quadratic one, plus a network for what that leaves.

    Positions are whitened, perhaps projected, and pulled back into a ball around the training
    data. So far away the outputs level off, and the exact prior takes over.
    """

    centre: Tensor
    projection: Tensor
    radius: Tensor
    intercept: Tensor
    slope: Tensor
    curvature: Tensor
    spread: Tensor
    logarithmic: Tensor  # 1 for the outputs that are modelled by their logarithm

    def __init__(self, size: int, inputs: int, outputs: int, architecture: Architecture) -> None:
        super().__init__()
        shapes = {
            "centre": (size,),
            "projection": (inputs, size),
            "radius": (),
            "intercept": (outputs,),
            "slope": (inputs, outputs),
            "curvature": (inputs, inputs) if outputs == 1 else (0, 0),
            "spread": (outputs,),
            "logarithmic": (outputs,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.network = architecture(inputs, outputs)
        if not isinstance(self.network, nn.Module):
            raise TypeError("network(inputs, outputs) must return an nn.Module.")
        self.double().eval()
        if (shape := self.network(self.slope.mT).shape) != (outputs, outputs):
            raise ValueError(
                f"The network must map {inputs} inputs to {outputs} outputs, not {shape[-1]}."
            )

    def features(self, positions: Tensor) -> Tensor:
        return (positions - self.centre) @ self.projection.mT

    def polynomial(self, x: Tensor) -> Tensor:
        linear = self.intercept + x @ self.slope
        if not self.curvature.numel():
            return linear
        return linear + (x @ self.curvature * x).sum(-1, keepdim=True) / 2

    def forward(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs, and a potential that is zero in the ball and a Cauchy's tail outside."""
        x = self.features(position)
        excess = (x.square().sum() / self.radius**2).clamp(min=1).sqrt() - 1
        shrinkage = (1 + (2 * excess).tanh() / 2) / (1 + excess)
        x = (shrinkage * x)[None]
        outputs = (self.polynomial(x) + self.spread * self.network(x))[0]
        is_log = self.logarithmic != 0
        outputs = torch.where(is_log, (outputs * self.logarithmic).exp(), outputs)
        return outputs, -(x.size(1) + 1) * shrinkage.log()
