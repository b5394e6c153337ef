"""Adam in the eigenbasis of Shampoo's preconditioner (SOAP, arXiv:2409.11321).

A surrogate must be accurate to a fraction of the noise. Plain Adam stalls well short of that.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.95, 0.99
REFRESH_PERIOD = 25
MAX_ROTATED = 1024  # the longest axis whose eigenbasis is worth its cost


class _Weight:
    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        self.mean, self.square = torch.zeros_like(parameter), torch.zeros_like(parameter)
        sizes = enumerate(parameter.shape if parameter.dim() == 2 else ())
        self.moments = {axis: parameter.new_zeros(n, n) for axis, n in sizes if n <= MAX_ROTATED}
        self.bases: dict[int, Tensor] = {}

    def rotated(self, x: Tensor, back: bool = False) -> Tensor:
        for axis, basis in self.bases.items():
            basis = basis.mT if back else basis
            x = x @ basis if axis else basis.mT @ x
        return x

    def refresh(self) -> None:
        """The eigenvalues come sorted, so the second moments still roughly match their axes."""
        mean = self.rotated(self.mean, back=True)
        self.bases = {
            axis: torch.linalg.eigh(moment.double())[1].to(moment)
            for axis, moment in self.moments.items()
        }
        self.mean = self.rotated(mean)

    def step(self, gradient: Tensor, rate: float, time: int) -> None:
        for axis, moment in self.moments.items():
            rows = gradient.mT if axis else gradient
            moment.addmm_(rows, rows.mT, beta=MEMORY)
        if time % REFRESH_PERIOD == 1:
            self.refresh()
        gradient = self.rotated(gradient)
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        self.square.lerp_(gradient.square(), 1 - MEMORY)
        direction = self.mean / ((self.square / (1 - MEMORY**time)).sqrt() + 1e-10)
        self.parameter.sub_(self.rotated(direction, back=True), alpha=rate / (1 - MOMENTUM**time))


class Soap:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._weights, self._time = [_Weight(parameter) for parameter in parameters], 0

    def descend(self, loss: Tensor, rate: float) -> None:
        parameters = [weight.parameter for weight in self._weights]
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        size = float(torch.stack([gradient.norm() for gradient in gradients]).norm())
        if not size < torch.inf:
            return
        self._time += 1
        with torch.no_grad():
            for weight, gradient in zip(self._weights, gradients, strict=True):
                weight.step(gradient / max(size, 1.0), rate, self._time)
