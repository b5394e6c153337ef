"""Users' callables and modules as deterministic float64 functions."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .precision import Promotion

Shape = tuple[int, ...]


class UserFunction:
    """A user's function of tensors. A module is copied and put in evaluation mode, which turns
    off dropout and batch statistics and leaves the user's own module as it was."""

    def __init__(
        self, name: str, fn: Callable[..., Any], shape: Shape | list[Shape], *example: Tensor
    ) -> None:
        if isinstance(fn, nn.Module):
            fn = copy.deepcopy(fn).to(example[0].device, torch.float64).eval().requires_grad_(False)
        self.fn, self._as_batch, random_state = fn, False, torch.get_rng_state()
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
        repeats = torch.equal(first, self(*example))
        if not (repeats and torch.equal(random_state, torch.get_rng_state())):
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


def odd_velocity(velocity: Callable[..., Any], like: Tensor) -> Callable[[Tensor], Tensor]:
    """Refuse a velocity that is plainly not odd, and make any other odd everywhere."""
    probe = torch.arange(1, len(like) + 1).to(like).sin() * 2
    function = UserFunction("velocity", velocity, like.shape, probe)
    if not torch.allclose(function(-probe), -function(probe), rtol=1e-5, atol=1e-7):
        raise ValueError("velocity must be odd, f(-v) = -f(v), or trajectories do not reverse.")
    return lambda momentum: (function(momentum) - function(-momentum)) / 2


def metric_function(metric: Callable[..., Any], position: Tensor) -> UserFunction:
    function = UserFunction("metric", metric, [(len(position),) * 2, position.shape], position)
    matrix = function(position)
    tolerance = 1e-6 * float(matrix.abs().max())
    if matrix.dim() == 2 and not torch.allclose(matrix, matrix.mT, atol=tolerance):
        raise ValueError("At the starting point, the metric is not symmetric.")
    return function


def _fits(shape: Shape, pattern: Shape) -> bool:
    """-1 in the pattern stands for any length."""
    pairs = zip(shape, pattern, strict=False)
    return len(shape) == len(pattern) and all(wanted in (size, -1) for size, wanted in pairs)
