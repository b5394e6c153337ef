"""A model with its arrays replaced, wherever they are. The user's own objects are not changed."""

import copy
import dataclasses
import itertools
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import (
    AmbiguousData,
    Labelled,
    complete,
    has_labels,
    is_pandas,
    is_table_function,
    wrapped,
)
from .black_box import BlackBox
from .pyro_program import PyroProgram

MAX_DEPTH = 12
LIBRARIES = {*sys.stdlib_module_names, "pyro", "torch", "numpy", "scipy", "pandas", "gpytorch"}
LIBRARIES |= {"xarray", "polars", "linear_operator", __name__.partition(".")[0]}


def with_converted_data(program: PyroProgram) -> Iterator[PyroProgram]:
    """Nothing if the model has no arrays. Otherwise first with tensors in their place, and then,
    for code that also calls NumPy on them, with arrays that torch accepts."""
    for convert in (_to_tensor, wrapped):
        replacer = _Replacer(convert)
        code = getattr(program.fn, "__code__", None)
        names = itertools.chain(code.co_varnames[: code.co_argcount] if code else (), _numbered())
        args = tuple(replacer(x, name) for x, name in zip(program.args, names, strict=False))
        kwargs = {name: replacer(x, name) for name, x in program.kwargs.items()}
        fn = replacer(program.fn, "model")
        if not replacer.found:
            return
        _require_same_order(replacer.found)
        yield dataclasses.replace(program, fn=fn, args=args, kwargs=kwargs)


def _numbered() -> Iterator[str]:
    return (f"argument {number}" for number in itertools.count(1))


def _to_tensor(data: Any, name: str) -> Any:
    is_plain = not has_labels(data) and data.dtype.kind in "fiubc"
    if is_plain and data.dtype in (np.float32, np.float64, np.int64) and data.flags.writeable:
        with suppress(ValueError):  # Sharing the memory lets a change in place reach the model.
            return torch.from_numpy(data)
    return complete(data, name) if is_plain else wrapped(data, name)


def _require_same_order(found: dict[str, Any]) -> None:
    """Torch pairs rows by position and pandas by label, so the two must give the same pairs."""
    labels = {n: x.index for n, x in found.items() if is_pandas(x) and hasattr(x, "index")}
    for (first, a), (second, b) in itertools.combinations(labels.items(), 2):
        if len(a) == len(b) and not a.equals(b) and set(a) == set(b):
            raise AmbiguousData(
                f"{first} and {second} have the same row labels in different orders. Align them "
                "with `.sort_index()`, or pass `.to_numpy()` to pair the rows by position."
            )


class _Replacer:
    """Copies whatever leads to an array, and gives everything else back as it is."""

    def __init__(self, convert: Callable[[Any, str], Any]) -> None:
        self._convert, self._depth = convert, 0
        self._seen: dict[int, tuple[Any, Any]] = {}
        self.found: dict[str, Any] = {}

    def __call__(self, x: Any, name: str) -> Any:
        if is_table_function(x):  # It must get the tables themselves, and its results are data too.
            return Labelled(x, name)
        if isinstance(x, int | float | str | type | ModuleType | Tensor | BlackBox | None):
            return x
        if id(x) not in self._seen and self._depth < MAX_DEPTH:
            self._seen[id(x)], self._depth = (x, x), self._depth + 1  # This ends any cycle.
            self._seen[id(x)], self._depth = (x, self._replaced(x, name)), self._depth - 1
        return self._seen.get(id(x), (x, x))[1]

    def _replaced(self, x: Any, name: str) -> Any:
        if isinstance(x, np.ndarray) or has_labels(x):
            self.found[name] = x
            return self._convert(x, name)
        if isinstance(x, Mapping):
            changed = self._changed(parts := dict(x), lambda key: f"{name}[{key!r}]")
            x = parts if changed and not isinstance(x, dict) else x  # It may be read-only.
            return _updated(x, changed, lambda twin, key, part: twin.__setitem__(key, part))
        if isinstance(x, tuple | list):
            changed = self._changed(dict(enumerate(x)), lambda index: f"{name}[{index}]")
            items = (changed.get(index, part) for index, part in enumerate(x))
            return getattr(x, "_make", type(x))(items) if changed else x
        if isinstance(x, FunctionType):
            return self._function(x)
        if isinstance(x, MethodType):
            old = x.__func__, x.__self__
            return x if (new := self(old, name)) is old else MethodType(*new)
        if isinstance(x, partial):
            call = vars(partial)["func"].__get__(x), x.args, x.keywords  # Pyro overrides `func`.
            return x if (new := self(call, name)) is call else partial(new[0], *new[1], **new[2])
        attributes = dict(getattr(x, "__dict__", {}))
        if dataclasses.is_dataclass(x):
            attributes |= {f.name: getattr(x, f.name, None) for f in dataclasses.fields(x)}
        return _updated(x, self._changed(attributes, f"{name}.{{}}".format), object.__setattr__)

    def _changed(self, parts: dict[Any, Any], name_of: Callable[[Any], str]) -> dict[Any, Any]:
        new = {key: self(part, name_of(key)) for key, part in list(parts.items())}
        return {key: part for key, part in new.items() if part is not parts[key]}

    def _function(self, fn: FunctionType) -> FunctionType:
        """The same code with another closure, other defaults and other globals."""
        cells, contents = dict(zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True)), {}
        for name, cell in cells.items():
            with suppress(ValueError):  # The variable has no value yet.
                contents[name] = cell.cell_contents
        is_own = fn.__globals__.get("__name__", "").partition(".")[0] not in LIBRARIES
        used = sorted(_names(fn.__code__) & fn.__globals__.keys()) if is_own else []
        free = self._changed(contents, str)
        shared = self._changed({name: fn.__globals__[name] for name in used}, str)
        defaults = self(old := (fn.__defaults__, fn.__kwdefaults__), f"A default of {fn.__name__}")
        if not (free or shared) and defaults is old:
            return fn
        closure = tuple(CellType(free[n]) if n in free else cell for n, cell in cells.items())
        namespace = fn.__globals__ | shared if shared else fn.__globals__
        twin = FunctionType(fn.__code__, namespace, fn.__name__, defaults[0], closure)
        twin.__kwdefaults__ = defaults[1]
        return twin


def _updated(x: Any, changed: dict[Any, Any], put: Callable[[Any, Any, Any], None]) -> Any:
    twin = copy.copy(x) if changed else x
    for key, part in changed.items():
        put(twin, key, part)
    return twin


def _names(code: CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*inner)
