"""Run float32 code on float64 latents.

A float32 log density of 1e8 moves in steps of 8, which no sampler survives. So latents are always
float64, and whatever meets one is promoted.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..native import leaves, tree_map

_IN_PLACE = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__"}
_TO_NUMPY = {"numpy", "__array__"}


class Promotion(TorchFunctionMode):
    """Gives the floating-point arguments of each torch call one type.

    That is float64 if they differ, or for an in-place call the type of its target. With
    `detach_numpy`, NumPy may read tensors that require a gradient.
    """

    def __init__(self, detach_numpy: bool = False) -> None:
        super().__init__()
        self.detach_numpy, self.has_promoted = detach_numpy, False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if self.detach_numpy and name in _TO_NUMPY:
            return func(args[0].detach(), *args[1:], **kwargs)
        dtypes = {tensor.dtype for tensor in leaves((args, kwargs))}
        if torch.float32 in dtypes and torch.float64 in dtypes and "out" not in kwargs:
            self.has_promoted = True
            in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
            dtype = args[0].dtype if in_place and isinstance(args[0], Tensor) else torch.float64
            if dtype.is_floating_point:
                args, kwargs = tree_map(
                    lambda x: x.to(dtype) if x.is_floating_point() else x, (args, kwargs)
                )
        return func(*args, **kwargs)


def default_is_single() -> bool:
    """Whether tensors made on the fly are float32. If not, `Promotion` is often needless."""
    return torch.get_default_dtype() != torch.float64
