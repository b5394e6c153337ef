"""The Jacobian determinant of a user's map."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from ..native import active_tracer
from ..posterior.probes import probes

MAX_TRACED = 128  # values; each costs a backward pass
MIN_PRUNED = 4


def log_abs_det(outputs: Sequence[Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """log |det d outputs / d inputs|, at one backward pass per value that is really transformed."""
    with torch.enable_grad():
        flat = torch.cat([output.reshape(-1) for output in outputs])
    if not flat.requires_grad:
        return flat.new_full((), -torch.inf)

    def pull_back(weights: Tensor) -> Tensor:
        with torch.enable_grad():
            parts = torch.autograd.grad(
                flat @ weights, inputs, retain_graph=True, materialize_grads=True
            )
        return torch.cat([part.reshape(-1) for part in parts])

    indices = torch.arange(len(flat), device=flat.device)
    rows = columns = indices
    if tracer := active_tracer():
        if len(flat) > MAX_TRACED:
            tracer.refuse(
                f"which of its {len(flat)} values the map transforms is known only at run time"
            )
    elif len(flat) > MIN_PRUNED:
        rows, columns = _without_copies(pull_back, flat.detach())
    if len(rows) != len(columns):
        return flat.new_full((), -torch.inf)
    if not len(rows):
        return flat.new_zeros(())
    matrix = torch.stack([pull_back((indices == row).to(flat))[columns] for row in rows])
    return torch.linalg.slogdet(matrix)[1]


def _without_copies(pull_back: Callable[[Tensor], Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    """The rows and columns that are left without the inputs that merely become an output.

    Give each output a weight of its own. An input whose gradient is exactly one of the weights has
    a unit column, which can be struck out with that weight's row.
    """
    weights = _increasing_weights(len(like), like.device)
    gradient = pull_back(weights)
    nearest = gradient.nan_to_num(0.0).clamp(0, len(like) - 1).long()
    copied = weights[nearest] == gradient
    kept = torch.ones_like(copied).index_fill(0, nearest[copied], False)
    return kept.nonzero()[:, 0], (~copied).nonzero()[:, 0]


@lru_cache(maxsize=16)
def _increasing_weights(count: int, device: torch.device) -> Tensor:
    """Weight i lies between i and i + 1, at a place that no arithmetic hits by chance."""
    indices = torch.arange(count, dtype=torch.float64, device=device)
    return indices + probes(indices)[0].sigmoid()
