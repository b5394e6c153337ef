"""NumPy, pandas, polars and xarray data that behave as they always do until they meet a tensor."""

import operator
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

TABLE_LIBRARIES = "pandas", "polars", "xarray"


class AmbiguousData(ValueError):
    """Data have no one reading as a tensor."""


def _library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def is_pandas(data: Any) -> bool:
    return _library_of(data) == "pandas" and hasattr(data, "__array__")


def has_labels(data: Any) -> bool:
    """Whether it is more than its numbers: it has a mask, or names for its rows or columns."""
    is_table = _library_of(data) in TABLE_LIBRARIES and hasattr(data, "__array__")
    return is_table or isinstance(data, np.ma.MaskedArray | np.recarray | Labelled)


def read(data: Any, name: str) -> tuple[Tensor, Tensor]:
    """The values in the order of their rows, and which of them are masked, NA or null."""
    data = data.held if isinstance(data, Labelled) else data
    is_polars = _library_of(data) == "polars"
    if (is_polars or is_pandas(data)) and len(data.shape) == 2:
        items = data.to_dict().items() if is_polars else data.items()
        columns = [read(column, f"{name}[{key!r}]") for key, column in items]
        values, masks = zip(*columns, strict=True)
        return torch.stack(values, 1), torch.stack(masks, 1)
    if is_polars and data.null_count():
        present = np.asarray(data.drop_nulls())
        is_null, data = np.asarray(data.is_null()), np.ma.masked_all(len(data), present.dtype)
        data.data.fill(0)
        data[~is_null] = present
    if is_pandas(data) and not isinstance(data.dtype, np.dtype):
        if not hasattr(data.dtype, "numpy_dtype"):
            raise AmbiguousData(
                f"{name} has type {data.dtype}, which does not say what numbers it stands for. "
                "Pass codes, such as `.cat.codes` or `pandas.factorize(...)[0]`."
            )
        numbers = data.to_numpy(data.dtype.numpy_dtype, na_value=data.dtype.numpy_dtype.type(0))
        data = np.ma.array(numbers, mask=np.asarray(data.isna()))
    is_masked = isinstance(data, np.ma.MaskedArray)  # NumPy takes a Series of pandas 2 for one too.
    array = np.array(data.data if is_masked else data, order="C")
    if array.dtype == object:  # They may all be numbers, as after a table has been transposed.
        array = np.array(array.tolist())
    if array.dtype.kind not in "fiubc":
        raise AmbiguousData(f"{name} holds values of type {array.dtype}, and not only numbers.")
    dtype = np.int64 if array.dtype.kind in "iu" else array.dtype.newbyteorder("=")
    gaps = np.array(np.broadcast_to(is_masked and data.mask, array.shape), order="C")
    return torch.tensor(array.astype(dtype, copy=False)), torch.tensor(gaps)


def complete(data: Any, name: str = "An array of the model") -> Tensor:
    values, gaps = read(data, name := getattr(data, "origin", name))
    if gaps.any():
        raise AmbiguousData(
            f"{name} has missing entries, and is used in a calculation. They can be left out only "
            "where it is passed as it is to obs=. Fill them in, or drop their rows."
        )
    return values


class MeetsTensors:
    """Torch hands this class every call that has one of its objects as an argument."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*as_tensors(args), **as_tensors(kwargs or {}))


class Array(MeetsTensors, np.ndarray):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(f"A NumPy array has no attribute {name!r}.")
        return getattr(complete(self), name)

    def __getitem__(self, index: Any) -> Any:
        return complete(self)[index] if _has_tensor(index) else super().__getitem__(index)


class Labelled(MeetsTensors):
    """Data that have labels, with the name by which the model got it."""

    def __init__(self, held: Any, origin: str) -> None:
        self.held, self.origin = held, origin

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "held":
            raise AttributeError(name)
        if hasattr(Tensor, name) and not hasattr(self.held, name):
            return getattr(complete(self), name)
        is_column = name in list(getattr(self.held, "columns", ()))
        return wrapped(getattr(self.held, name), self.origin + f"[{name!r}]" * is_column)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._through(self.held, args, kwargs)

    def __getitem__(self, index: Any) -> Any:
        if _has_tensor(index):
            return complete(self)[index]
        origin = f"{self.origin}[{index!r}]" if isinstance(index, str) else self.origin
        return wrapped(self.held[_each(_held, index)], origin)

    def __len__(self) -> int:
        return len(self.held)

    def __iter__(self) -> Any:
        return (wrapped(part, self.origin) for part in self.held)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.held, dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return self._through(getattr(ufunc, method), args, kwargs)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self._through(func, args, kwargs)

    def _through(self, fn: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        return wrapped(fn(*_each(_held, args), **_each(_held, kwargs)), self.origin)


def _operator(fn: Callable[..., Any], order: int) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if _has_tensor(operands):
            return fn(*as_tensors(operands[::order]))
        return operands[0]._through(fn, operands[::order], {})

    return method


for _name in "add sub mul truediv floordiv mod pow matmul and or xor".split():  # noqa: SIM905
    setattr(Labelled, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), -1))
    setattr(Labelled, f"__{_name}__", _operator(getattr(operator, f"__{_name}__"), 1))
for _name in "eq ne lt le gt ge neg abs invert contains".split():  # noqa: SIM905
    setattr(Labelled, f"__{_name}__", _operator(getattr(operator, _name), 1))


def is_table_function(x: Any) -> bool:
    """Whether it is a library such as pandas, or one of its functions such as `get_dummies`."""
    name = x.__name__ if isinstance(x, ModuleType) else getattr(x, "__module__", None) or ""
    return isinstance(x, ModuleType | FunctionType) and name.partition(".")[0] in TABLE_LIBRARIES


def wrapped(data: Any, name: str) -> Any:
    """Methods and helpers such as `.iloc` are wrapped too, for the data that they give."""
    if isinstance(data, tuple):
        return data if hasattr(data, "_fields") else tuple(wrapped(part, name) for part in data)
    is_helper = _library_of(data) in TABLE_LIBRARIES or callable(data)
    if has_labels(data) or (is_helper and not isinstance(data, type)):
        return data if isinstance(data, Labelled) else Labelled(data, name)
    return data.view(Array) if isinstance(data, np.ndarray) else data


def _each(fn: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _each(fn, part) for key, part in tree.items()}
    if type(tree) in (tuple, list):
        return type(tree)(_each(fn, part) for part in tree)
    return fn(tree)


def as_tensors(tree: Any) -> Any:
    return _each(lambda x: complete(x) if isinstance(x, MeetsTensors) else x, tree)


def _held(x: Any) -> Any:
    return x.held if isinstance(x, Labelled) else x


def _has_tensor(index: Any) -> bool:
    return any(isinstance(x, Tensor) for x in (index if isinstance(index, tuple) else (index,)))
