"""A traced function as a callable piece of machine code."""

import ctypes
import gc
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NoReturn

import torch
from scipy.linalg import cython_blas, cython_lapack
from torch import Tensor, UntypedStorage

from . import threads
from .active import active_tracer
from .assumptions import Assumptions
from .callbacks import Callback, pending, pointers
from .emit import Emitter
from .errors import (
    INDEX_ERROR,
    LINALG_ERROR,
    OTHER_PATH,
    WRONG_ASSUMPTION,
    Abort,
    OtherPath,
    Unsupported,
    status_of,
)
from .graph import current_scope
from .memory import as_doubles, from_doubles, real_shape, real_size
from .prelude import prelude
from .threads import POOL
from .toolchain import Library
from .tracer import Tracer
from .tracing import trace
from .trees import leaves, with_leaves

MANY_OBJECTS = 100_000


@contextmanager
def _without_collection() -> Iterator[None]:
    """A trace makes many objects that all stay alive, so looking for garbage only costs time.
    Those of a long one are then made old, which leaves them to the next full collection."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if gc.get_count()[0] > MANY_OBJECTS and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()


class Program:
    """`fn` compiled for arguments shaped like `args`. Raises `Unsupported` if it cannot be.

    Tensors that `fn` closes over are copied now, unless they are `live`. Called inside another
    trace, a program becomes a call from C to C. It has one workspace, so two threads cannot run it
    at once. With `assumed` it holds for one path of `fn`, and raises `OtherPath` off it.
    """

    @_without_collection()
    def __init__(
        self, fn: Callable[..., Any], *args: Any, assumed: Assumptions | None = None
    ) -> None:
        scope, inputs, outputs, self.example, self.is_single, may_redo = trace(fn, args, assumed)
        self._redo = Callback(
            "", lambda *x: fn(*with_leaves(args, x)), *map(leaves, (args, self.example))
        )
        self._shapes = [tensor.shape for tensor in leaves(args)]
        self._links, self._has_effects = scope.links, bool(scope.effects)
        emitter = Emitter(scope, inputs, outputs, scope.link(self._redo) if may_redo else None)
        self.source, self.work = emitter.source, emitter.work
        self._library = Library(emitter.source, prelude(emitter.source))
        if POOL in self._links:
            threads.library()
        self._workspace = emitter.workspace.filled()
        for constant in scope.constants.values():  # The graph may stay for a while.
            constant.data = None

    @property
    def callbacks(self) -> list[str]:
        """The operations that this program leaves to Python."""
        inner = (link.callbacks for link in self._links if isinstance(link, Program))
        own = {x.name for x in self._links if isinstance(x, Callback) and x is not self._redo}
        return sorted(own.union(*inner))

    def __call__(self, *args: Any) -> Any:
        inputs = self._inputs_of(args)
        if tracer := active_tracer():
            return self._record(tracer, args)
        outputs, (_, workspace, links) = self._new_outputs(), self._frame
        io = [*map(as_doubles, inputs), *outputs]
        if status := self._code.run_apart(
            workspace, _pointer_array([x.data_ptr() for x in io]), links
        ):
            _raise(status)
        return self._result_of(outputs)

    def as_in_a_batch(self, *args: Any) -> Any:
        """Give the result of a plain call by way of `repeat` and `run`, as chains get theirs.

        Comparisons with torch use this, so that they cover all the code that makes draws. The call
        is the second row of a batch whose first row is NaN, so that a wrong stride shows too.
        """
        inputs = [as_doubles(tensor) for tensor in self._inputs_of(args)]
        tables = [x.new_full((2, *x.shape), math.nan) for x in (*inputs, *self._new_outputs())]
        for table, tensor in zip(tables, inputs, strict=False):
            table[1] = tensor
        self._batch(tables, [table[0].numel() for table in tables])(1, 2)
        return self._result_of([table[1] for table in tables[len(inputs) :]])

    def load(self) -> None:
        """Wait for the compiler, which has been running since this program was made."""
        self._frame  # noqa: B018

    def relink(self, old: "Program", new: "Program") -> None:
        """Call `new` in place of `old`, which must have the same arguments and results."""
        index = self._links.index(old)
        self._links[index], self._frame[2][index] = new, _address(new)
        self.work += new.work - old.work

    def bind(self, args: Any, results: Any) -> Callable[[], None]:
        """The cheapest call: it reads `args` as they are then, and overwrites `results`.

        All are contiguous float64 tensors, and a result may be one of the arguments.
        """
        tensors = leaves((args, results))
        (entry, workspace, links), io = self._frame, _pointers_to(tensors)

        def run(_alive: tuple[Program, list[Tensor]] = (self, tensors)) -> None:
            if status := entry(workspace, io, links):
                _raise(status)

        return run

    def bind_many(self, args: Any, results: Any) -> Callable[[int], None]:
        """Like `bind`, for a given number of calls at once. A tensor with one axis more than the
        program expects has a row for each of them."""
        tensors = leaves((args, results))
        shapes = self._shapes + [real_shape(example) for example in leaves(self.example)]
        pairs = zip(tensors, shapes, strict=True)
        rows = [x if x.dim() > len(shape) else None for x, shape in pairs]
        most = min(len(x) for x in rows if x is not None)
        run_rows = self._batch(tensors, [0 if x is None else x[0].numel() for x in rows])

        def run(count: int) -> None:
            if not 0 <= count <= most:
                raise ValueError(f"There are rows for {most} calls, not for {count}.")
            run_rows(0, count)

        return run

    def _batch(self, tensors: list[Tensor], strides: list[int]) -> Callable[[int, int], None]:
        """Return a function that makes one call for each row in a range. `tensors` are the
        arguments and results, and `strides` the doubles from each one's row to its next."""
        (entry, workspace, links), repeat = self._frame, self._code.repeat
        size, steps = ctypes.c_int64(len(strides)), (ctypes.c_int64 * len(strides))(*strides)
        fixed = entry, workspace, _pointers_to(tensors), links, size, steps

        def run(first: int, end: int, _alive: Any = (self, tensors)) -> None:
            if status := repeat(*fixed, ctypes.c_int64(first), ctypes.c_int64(end)):
                _raise(status)

        return run

    def _inputs_of(self, args: Any) -> list[Tensor]:
        inputs = leaves(args)
        if [tensor.shape for tensor in inputs] != self._shapes:
            raise ValueError(f"This program was compiled for arguments of shapes {self._shapes}.")
        return inputs

    def _new_outputs(self) -> list[Tensor]:
        return [torch.empty(real_shape(x), dtype=torch.float64) for x in leaves(self.example)]

    def _result_of(self, outputs: list[Tensor]) -> Any:
        """Give the doubles that a call wrote the structure and the types of the traced result."""
        pairs = zip(outputs, (example.dtype for example in leaves(self.example)), strict=True)
        typed = [x if dtype is torch.float64 else from_doubles(x, dtype) for x, dtype in pairs]
        return with_leaves(self.example, typed)

    @cached_property
    def _code(self) -> ctypes.CDLL:
        return self._library.load()

    @cached_property
    def _frame(self) -> tuple[Any, ctypes.c_void_p, Any]:
        """The entry point, the workspace and the links, once the compiler is done."""
        links = _pointer_array([_address(link) for link in self._links])
        return self._code.run, ctypes.c_void_p(self._workspace.ctypes.data), links

    @cached_property
    def _frame_table(self) -> Any:
        """For calls from other programs, whose results never overlap their arguments."""
        parts = self._code.run_apart, *self._frame[1:]
        return _pointer_array([ctypes.cast(part, ctypes.c_void_p).value for part in parts])

    def _record(self, tracer: Tracer, args: Any) -> Any:
        scope = current_scope()
        reads = [view.stored() for view in tracer.read(args)]
        sizes = [real_size(example) for example in leaves(self.example)]
        code = (
            f"{{{{ void **f = links[{scope.link(self)}]; "
            f"TRY(((Entry)f[0])(f[1], ({pointers(len(reads), len(sizes))}), f[2])); }}}}"
        )
        buffers = scope.routine(
            code, reads, sizes, effect=self._has_effects, work=self.work, is_pure=False
        )
        return tracer.stand_ins(self.example, buffers)


def _pointers_to(tensors: Sequence[Tensor]) -> Any:
    if not all(tensor.dtype == torch.float64 and tensor.is_contiguous() for tensor in tensors):
        raise ValueError("Only contiguous float64 tensors can be bound.")
    return _pointer_array([tensor.data_ptr() for tensor in tensors])


def _pointer_array(addresses: Sequence[int | None]) -> Any:
    return (ctypes.c_void_p * len(addresses))(*addresses)


def _address(link: Program | Callback | UntypedStorage | str) -> int | None:
    if isinstance(link, Program):
        return ctypes.addressof(link._frame_table)
    if isinstance(link, UntypedStorage):
        return link.data_ptr()
    if isinstance(link, Callback):
        return ctypes.cast(link.pointer, ctypes.c_void_p).value
    if link == POOL:
        return ctypes.cast(threads.pool().parallel, ctypes.c_void_p).value
    if sys.byteorder != "little":
        raise Unsupported("BLAS is called in a way that needs a little-endian processor")
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[link]
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name(capsule))


def _raise(status: int) -> NoReturn:
    if status == OTHER_PATH:
        raise OtherPath
    if status == INDEX_ERROR:
        raise IndexError("An index is out of range. Pass compile=False to see the line.")
    if status == WRONG_ASSUMPTION:
        raise OverflowError("An integer is too large for compiled code. Pass compile=False.")
    if status == LINALG_ERROR:
        raise torch.linalg.LinAlgError("A matrix is singular or not positive definite.")
    error, pending.error = getattr(pending, "error", None), None
    raise error if error and status_of(error) == status else Abort(status, "A requirement failed.")
