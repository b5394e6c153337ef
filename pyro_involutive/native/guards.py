"""Catch the ways in which a value can escape a trace, where it would be frozen."""

import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .trees import leaves

# Methods that hand out a tensor's contents without passing through the dispatcher. They are
# replaced on the class: a function mode is suspended in `torch.tensor([x])` and in backward passes.
_EXITS = [
    *("item", "numpy", "tolist", "data_ptr", "untyped_storage", "apply_", "map_", "map2_"),
    *("__bool__", "__float__", "__int__", "__index__", "__complex__", "__dlpack__"),
]
# Functions whose C++ code reads the memory of their integer arguments, apart from the first.
_READERS = {"tensor_split", "_pack_padded_sequence", "_pad_packed_sequence", "ctc_loss"}
_THREAD_STARTS = [(threading.Thread, "start"), (ThreadPoolExecutor, "submit")]
_LIBRARIES = ("torch", "pyro", "gpytorch", "linear_operator", "botorch", "sbi")
_lock = threading.RLock()

# Gets a tensor and the way in which it is read. It may answer in the tensor's place.
OnExit = Callable[[Tensor, str], Any]


@contextmanager
def watching(on_exit: OnExit, on_thread: Callable[[], None]) -> Iterator[None]:
    """Report each read of a tensor's contents, and each start of work in another thread."""

    def read(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def watched(tensor: Tensor, *args: Any, **kwargs: Any) -> Any:
            answer = on_exit(tensor, name)
            return method(tensor, *args, **kwargs) if answer is None else answer

        return watched

    def start(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*args: Any, **kwargs: Any) -> Any:
            on_thread()
            return method(*args, **kwargs)

        return watched

    with _lock, ExitStack() as stack:
        for name in _EXITS:
            stack.enter_context(_replacing(Tensor, name, read))
        for owner, name in _THREAD_STARTS:
            stack.enter_context(_replacing(owner, name, start))
        with _Readers(on_exit):
            yield


@contextmanager
def _replacing(owner: type, name: str, wrap: Callable[..., Any]) -> Iterator[None]:
    own = vars(owner).get(name)
    setattr(owner, name, wrap(name, getattr(owner, name)))
    try:
        yield
    finally:
        delattr(owner, name) if own is None else setattr(owner, name, own)


class _Readers(TorchFunctionMode):
    def __init__(self, on_exit: OnExit) -> None:
        super().__init__()
        self._on_exit = on_exit

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) in _READERS:
            for tensor in leaves((args[1:], kwargs)):
                if not tensor.is_floating_point():
                    self._on_exit(tensor, name)
        return func(*args, **(kwargs or {}))


def is_asked_by_library(frame: FrameType | None) -> bool:
    """Whether the code that wants a truth value belongs to one of the `_LIBRARIES`. Their
    branches on values are checks, which nearly always go the same way."""
    while frame is not None:
        module = frame.f_globals.get("__name__", "")
        is_hook = frame.f_code.co_name in ("__torch_function__", "__torch_dispatch__")
        if not (is_hook or module.startswith(f"{__package__}.") or module == "torch.overrides"):
            return module.partition(".")[0] in _LIBRARIES and module != "torch._ops"
        frame = frame.f_back
    return False


def callers_line() -> str:
    """The innermost line of the caller's own code, or failing that of any library but torch."""
    ours = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))
    installed = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    stack = traceback.extract_stack()
    starts = [i for i, x in enumerate(stack) if x.name == "trace" and x.filename.startswith(ours)]
    frames = [
        frame for frame in stack[max(starts, default=0) :] if not frame.filename.startswith(ours)
    ]
    own = [frame for frame in frames if not frame.filename.startswith(installed)] or frames
    if not own:
        return ""
    frame = next((frame for frame in reversed(own) if frame.line), own[-1])  # It may lack source.
    return f" at {frame.filename}:{frame.lineno}" + (f": `{frame.line}`" if frame.line else "")
