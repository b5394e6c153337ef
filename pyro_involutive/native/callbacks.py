"""Calls from compiled code back into Python."""

import ctypes
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .arrays import View
from .errors import WRONG_ASSUMPTION, Abort, status_of
from .graph import Buffer, current_scope
from .memory import as_doubles, from_doubles, real_shape
from .pointwise import exactly
from .trees import leaves, tree_map

_SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_void_p))

# An exception cannot cross C, so it waits here for the Python caller.
pending = threading.local()


class Callback:
    """A function of tensors that compiled code calls with pointers to doubles."""

    def __init__(
        self, name: str, fn: Callable[..., Any], inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> None:
        self.name, self._fn = name, fn
        self._dtypes = [tensor.dtype for tensor in inputs]
        self._shapes = [real_shape(tensor) for tensor in (*inputs, *outputs)]
        self._windows: dict[tuple[int, int], Tensor] = {}
        self.pointer = _SIGNATURE(self._call)

    def record(self, inputs: Sequence[View], effect: bool, is_pure: bool) -> list[View]:
        scope, shapes = current_scope(), self._shapes[len(inputs) :]
        code = f"TRY(((Callback)links[{scope.link(self)}])({pointers(len(inputs), len(shapes))}));"
        reads = [view.stored() for view in inputs if exactly(view)]  # It may round or compare them.
        writes = [Buffer(math.prod(shape), scope) for shape in shapes]
        scope.routine(code, reads, writes=writes, effect=effect, is_pure=is_pure)
        return list(map(View.of_buffer, writes, shapes))

    def _window(self, index: int, address: int) -> Tensor:
        if (index, address) not in self._windows:
            shape = self._shapes[index]
            if 0 in shape:
                return torch.empty(shape, dtype=torch.float64)
            if len(self._windows) > 16 * len(self._shapes):
                self._windows.clear()
            memory = (ctypes.c_double * math.prod(shape)).from_address(address)
            self._windows[index, address] = torch.frombuffer(memory, dtype=torch.float64).view(
                shape
            )
        return self._windows[index, address]

    def _call(self, addresses: Any) -> int:
        try:
            windows = [self._window(index, addresses[index]) for index in range(len(self._shapes))]
            results = leaves(self._fn(*map(from_doubles, windows, self._dtypes)))
            for window, result in zip(windows[len(self._dtypes) :], results, strict=True):
                if real_shape(result) != window.shape:
                    raise ValueError(
                        f"{self.name} returned shape {tuple(result.shape)}, "
                        f"but {tuple(window.shape)} when it was first called."
                    )
                window.copy_(as_doubles(result))
        except BaseException as error:
            pending.error = error
            return status_of(error)
        return 0


def replaying(
    operation: Callable[..., Any], call: Any, is_traced: Callable[[Tensor], bool]
) -> Callable[..., Any]:
    """An ATen call as a function of its traced tensors. They get the strides and the gradient mode
    of the trace, on which the meaning of some results depends, such as the factors from `det`."""
    hole, has_grad = torch.empty(0), torch.is_grad_enabled()
    strides = [None if x.is_contiguous() else x.stride() for x in leaves(call) if is_traced(x)]
    template = tree_map(lambda x: hole if is_traced(x) else x.detach().clone(), call)

    def replay(*values: Tensor) -> Any:
        supplied = map(_with_strides, values, strides)
        args, kwargs = tree_map(lambda x: next(supplied) if x is hole else x, template)
        with torch.set_grad_enabled(has_grad):
            result = operation(*args, **kwargs)
        if any(x.dtype == torch.int64 and (x.double().abs() > 2**53).any() for x in leaves(result)):
            raise Abort(WRONG_ASSUMPTION, "an integer is too large for a double")
        return result

    return replay


def _with_strides(x: Tensor, strides: tuple[int, ...] | None) -> Tensor:
    if strides is None:
        return x
    result = x.new_empty_strided(x.shape, strides)
    distinct = tuple(slice(None) if stride else slice(1) for stride in strides)
    result[distinct] = x[distinct]
    return result


def pointers(reads: int, writes: int) -> str:
    """The code of a routine's buffers as one C array."""
    names = [f"{{r[{i}]}}" for i in range(reads)] + [f"{{w[{i}]}}" for i in range(writes)]
    return "(double *[]){{" + ", ".join([*names, "0"]) + "}}"
