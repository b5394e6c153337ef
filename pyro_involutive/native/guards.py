"""Catch values that leave torch during a trace, where they would be frozen."""

import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

# Methods that hand out a tensor's contents without passing through the dispatcher. They are
# replaced on the class: a function mode is suspended in `torch.tensor([x])` and in backward passes.
_EXITS = [
    "item",
    "numpy",
    "tolist",
    "data_ptr",
    "untyped_storage",
    "apply_",
    "map_",
    "map2_",
    "__bool__",
    "__float__",
    "__int__",
    "__index__",
    "__complex__",
    "__dlpack__",
]
_lock = threading.RLock()


@contextmanager
def watching_exits(report: Callable[[Tensor, str], None]) -> Iterator[None]:
    """Call `report(tensor, method)` whenever this thread reads a tensor's contents."""
    thread = threading.get_ident()

    def watched(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
            if threading.get_ident() == thread:
                report(tensor, name)
            return method(tensor, *args, **kwargs)

        return wrapper

    with _lock:
        own = {name: vars(Tensor)[name] for name in _EXITS if name in vars(Tensor)}
        for name in _EXITS:
            setattr(Tensor, name, watched(name, getattr(Tensor, name)))
        try:
            yield
        finally:
            for name in _EXITS:
                if name in own:
                    setattr(Tensor, name, own[name])
                else:
                    delattr(Tensor, name)


def callers_line() -> str:
    """The innermost line of the caller's own code, or failing that of any library but torch."""
    ours = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))
    installed = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    frames = traceback.extract_stack()
    start = max(
        i
        for i, frame in enumerate(frames)
        if frame.name == "trace" and frame.filename.startswith(ours)
    )
    frames = [frame for frame in frames[start:] if not frame.filename.startswith(ours)]  # type: ignore[assignment]
    own = [frame for frame in frames if not frame.filename.startswith(installed)] or frames
    return f" at {own[-1].filename}:{own[-1].lineno}: `{own[-1].line}`" if own else ""
