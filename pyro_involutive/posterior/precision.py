"""Run float32 code on float64 latents.

A float32 log density of 1e8 moves in steps of 8, which no sampler survives. So continuous latents
are always float64, and whatever meets one is promoted.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..native import leaves, tree_map
from .arrays import MeetsTensors, as_tensors, complete, has_labels
from .derivatives import INCOMPLETE_GAMMAS, incomplete_gamma

# `__set__` is how `weight.data = value` arrives.
_IN_PLACE = {
    "__set__",
    "__setitem__",
    "__iadd__",
    "__isub__",
    "__imul__",
    "__itruediv__",
    "__ipow__",
}
_SPECIAL = {"numpy", "__array__", "tensor", "as_tensor"}
_PRODUCTS = {"matmul", "__matmul__", "__rmatmul__", "mm", "mv", "dot", "einsum", "linear"}
_BOTH = {torch.float32, torch.float64}
_COMMON = {"add", "sub", "mul", "div", "pow", "__rsub__", "__rdiv__", "__rtruediv__", "__getitem__"}
_QUERIES = {"__get__", "size", "dim", "numel", "__len__", "is_floating_point"}

# What happens when NumPy reads a tensor: as usual, without its gradient, or an error.
NumpyRule = Literal["allow", "detach", "forbid"]


class Promotion(TorchFunctionMode):
    """Gives the floating-point arguments of each torch call one type.

    That is float64 if they differ or if it `widens`, or for an in-place call the type of its
    target. With `copies` it also copies tensors from `torch.inference_mode`, for autograd.
    As it sees every call, it also supplies the derivative of the incomplete gamma function.
    """

    def __init__(
        self, numpy: NumpyRule = "allow", widens: bool = False, copies: bool = True
    ) -> None:
        super().__init__()
        self.numpy, self.widens, self.is_thorough = numpy, widens, copies or widens
        self.was_needed = self.has_copied = self.has_differentiated = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        # Every torch call of an eager model passes here, so the usual ones take a short way.
        if name in _QUERIES:
            return func(*args, **kwargs)
        if name in _COMMON and not (kwargs or self.widens) and len(args) == 2:
            x, y = args
            if type(x) is Tensor and not (self.is_thorough and x.is_inference()):
                if type(y) is float or type(y) is int:
                    return func(x, y)
                if type(y) is Tensor and not (self.is_thorough and y.is_inference()):
                    if x.dtype is not y.dtype and {x.dtype, y.dtype} == _BOTH:
                        x, y, self.was_needed = x.double(), y.double(), True
                    return func(x, y)
        if types and any(issubclass(kind, MeetsTensors) for kind in types):
            args, kwargs = as_tensors((args, kwargs))
        if name in _SPECIAL and args:
            args = self._first_argument(name, args[0]), *args[1:]
        tensors = leaves((args, kwargs) if kwargs else args)
        if self.is_thorough and any(x.is_inference() for x in tensors):
            self.was_needed = self.has_copied = True
            args, kwargs = tree_map(lambda x: x.clone() if x.is_inference() else x, (args, kwargs))
        if (len(tensors) > 1 or self.widens) and "out" not in kwargs:
            if name in _PRODUCTS and any(x.is_floating_point() for x in tensors):
                tensors = leaves(args := tree_map(self._as_float, args))
            dtypes = {x.dtype for x in tensors}
            if torch.float32 in dtypes and (self.widens or torch.float64 in dtypes):
                self.was_needed, dtype = True, _common_type(name, args)
                cast = partial(_cast, dtype)
                args, kwargs = tree_map(cast, args), kwargs and tree_map(cast, kwargs)
        if name in INCOMPLETE_GAMMAS and not kwargs:
            self.was_needed = self.has_differentiated = True
            return incomplete_gamma(func, *args)
        return func(*args, **kwargs)

    def _as_float(self, x: Tensor) -> Tensor:
        """NumPy multiplies a design matrix of integers by floats, and torch refuses to."""
        if x.is_floating_point() or x.is_complex():
            return x
        self.was_needed = True
        return x.double()

    def _first_argument(self, name: str, x: Any) -> Any:
        if has_labels(x):  # `torch.tensor` would drop a mask, and look a Series up by label.
            self.was_needed = True
            return complete(x, f"The argument of torch.{name}").numpy()
        if name == "__array__" and self.numpy == "forbid":
            raise TypeError("A tensor meets an array.")
        return x.detach() if name in ("numpy", "__array__") and self.numpy == "detach" else x


def _common_type(name: str, args: Sequence[Any]) -> torch.dtype:
    in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
    return args[0].dtype if in_place and isinstance(args[0], Tensor) else torch.float64


def _cast(dtype: torch.dtype, x: Tensor) -> Tensor:
    return x.to(dtype) if x.dtype is not dtype and x.dtype in _BOTH and dtype in _BOTH else x


def default_is_single() -> bool:
    """Whether tensors made on the fly are float32. If not, `Promotion` is often needless."""
    return torch.get_default_dtype() != torch.float64
