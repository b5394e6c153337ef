"""The Jacobian of a user's map between dicts of tensors."""

from collections.abc import Sequence

import torch
from torch import Tensor


def jacobian(
    outputs: Tensor, inputs: Sequence[Tensor], rows: Sequence[int] | None = None
) -> Tensor:
    """The given rows of d outputs / d inputs, by one backward pass each."""
    width = sum(x.numel() for x in inputs)
    rows = range(len(outputs)) if rows is None else rows
    if not (outputs.requires_grad and rows and width):
        return outputs.new_zeros(len(rows), width)
    gradients = (
        torch.autograd.grad(outputs[row], inputs, retain_graph=True, materialize_grads=True)
        for row in rows
    )
    return torch.stack([torch.cat([part.reshape(-1) for part in parts]) for parts in gradients])


def log_abs_det(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """log |det d outputs / d inputs|."""
    with torch.enable_grad():
        flat = torch.cat([output.reshape(-1) for output in outputs])
        return torch.linalg.slogdet(jacobian(flat, inputs))[1]
