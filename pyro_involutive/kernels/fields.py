"""Users' callables and modules as deterministic float64 functions."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..target.precision import Promotion

Shape = tuple[int, ...]


class Frozen:
    """A user's function of tensors. A module is copied and put in evaluation mode, which turns
    off dropout and batch statistics and leaves the user's own module as it was."""

    def __init__(
        self, name: str, fn: Callable[..., Any], shape: Shape | list[Shape], *example: Tensor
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
        allowed = [tuple(option) for option in (shape if isinstance(shape, list) else [shape])]
        if not any(_fits(first.shape, option) for option in allowed):
            raise ValueError(
                f"{name} must return shape {' or '.join(map(str, allowed))} for a flat vector of "
                f"{example[0].numel()} values, but it returned shape {tuple(first.shape)}."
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


def _fits(shape: Shape, pattern: Shape) -> bool:
    """-1 in the pattern stands for any length."""
    return len(shape) == len(pattern) and all(
        n in (m, -1) for m, n in zip(shape, pattern, strict=True)
    )
