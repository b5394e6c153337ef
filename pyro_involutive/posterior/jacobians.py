"""Products of a Jacobian with many vectors at once."""

import torch
from torch import Tensor

from .potential import gradient_of


def pulled_back(
    outputs: Tensor, inputs: Tensor, rows: Tensor, create_graph: bool = False
) -> Tensor:
    """`rows @ J`, in one batched backward pass where the operations allow it."""

    def pull(row: Tensor) -> Tensor:
        return torch.autograd.grad(outputs, inputs, row, True, create_graph)[0]

    try:
        return torch.vmap(pull)(rows)
    except RuntimeError:  # A black box, or another custom function, has no rule for a batch.
        return torch.stack([pull(row) for row in rows])


def pushed_forward(outputs: Tensor, inputs: Tensor, rows: Tensor) -> Tensor:
    """`rows @ Jᵀ`. The Jacobian of a backward pass is Jᵀ."""
    cotangent = torch.zeros_like(outputs, requires_grad=True)
    return pulled_back(gradient_of(outputs @ cotangent, inputs, create_graph=True), cotangent, rows)
