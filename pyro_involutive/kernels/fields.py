"""Users' callables and modules as deterministic float64 functions."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..target.precision import Promotion


class Frozen:
    """A user's function of tensors. A module is copied and put in evaluation mode, which turns
    off dropout and batch statistics and leaves the user's own module as it was."""

    def __init__(
        self, name: str, fn: Callable[..., Any], shape: tuple[int, ...], *example: Tensor
    ) -> None:
        if isinstance(fn, nn.Module):
            fn = copy.deepcopy(fn).to(example[0].device, torch.float64).eval().requires_grad_(False)
        self.fn = fn
        self._as_batch = False
        random_state = torch.get_rng_state()
        try:
            first = self(*example)
        except (ValueError, IndexError, RuntimeError):
            if not isinstance(fn, nn.Module):
                raise
            self._as_batch = True  # Layers such as BatchNorm1d insist on a batch axis.
            first = self(*example)
        if first.dim() != len(shape) or any(
            n not in (m, -1) for m, n in zip(first.shape, shape, strict=True)
        ):
            raise ValueError(
                f"{name} must return shape {tuple(shape)} for a flat vector of {example[0].numel()} "
                f"values, but it returned shape {tuple(first.shape)}."
            )
        if not first.isfinite().all():
            raise ValueError(f"{name} is not finite at the starting point.")
        if not (
            torch.equal(first, self(*example)) and torch.equal(random_state, torch.get_rng_state())
        ):
            raise ValueError(
                f"{name} is random or keeps state, so trajectories would not reverse and the "
                "posterior would be wrong. Turn off dropout and batch statistics."
            )

    def __call__(self, *args: Tensor) -> Tensor:
        with torch.enable_grad(), Promotion():
            if self._as_batch:
                result = self.fn(*(arg[None] for arg in args))[0]
            else:
                result = self.fn(*(arg.clone() for arg in args))
        result = torch.as_tensor(result, dtype=torch.float64, device=args[0].device)
        return result if any(arg.requires_grad for arg in args) else result.detach()
