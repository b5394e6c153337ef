"""Run a torch function on real tensors and record what depends on its arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from . import indexing, linalg  # noqa: F401 (they add rules to the two tables)
from .arrays import View
from .callbacks import Callback
from .decompositions import DECOMPOSITIONS
from .errors import Unsupported
from .graph import Buffer, Scope, current_scope
from .guards import callers_line, watching_exits
from .lowering import CHECKS, LOWERINGS, Rule
from .memory import Memory, real_shape, real_size, storage_of
from .trees import Tree, leaves, tree_map, with_leaves

MAX_OPERATIONS = 100_000

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_ZEROS = {"zeros", "zeros_like", "new_zeros", "zero"}
_UNSET = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_BLIND = _ZEROS | _UNSET | {"ones_like", "new_ones", "full_like", "new_full", "is_same_size"}
_EXACT_AS_DOUBLES = {torch.float64, torch.float32, torch.int64, torch.int32, torch.bool}


class Operation(NamedTuple):
    """What the tracer needs to know of an ATen overload. In-place ones go by their pure name."""

    name: str
    mutated: tuple[int, ...]
    is_composite: bool
    is_view: bool
    is_random: bool
    lowering: Rule | None
    decomposition: Rule | None


@cache
def _describe(func: OpOverload) -> Operation:
    name = func._schema.name.removeprefix("aten::")
    name = name if name.endswith("__") else name.removesuffix("_")
    overload = f"{name}.{func._overloadname}"
    arguments = enumerate(func._schema.arguments)
    return Operation(
        name,
        tuple(index for index, arg in arguments if arg.alias_info and arg.alias_info.is_write),
        torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE),
        func.is_view
        or torch.Tag.inplace_view in func.tags
        or name.startswith(("_unsafe_view", "unsafe_split")),
        torch.Tag.nondeterministic_seeded in func.tags,
        LOWERINGS.get(overload, LOWERINGS.get(name)),
        DECOMPOSITIONS.get(overload, DECOMPOSITIONS.get(name)),
    )


def _in_schema_order(func: OpOverload, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    rest = func._schema.arguments[len(args) :]
    return [*args, *(kwargs.get(argument.name, argument.default_value) for argument in rest)]


class Tracer(TorchDispatchMode):
    """Sees every ATen call, backward passes included. Calls on constants just run."""

    def __init__(self) -> None:
        super().__init__()
        self.memory = Memory()
        self.refusal: Unsupported | None = None
        self._operations = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports TorchDynamo, which takes longer than most traces.

    def __torch_dispatch__(
        self, func: OpOverload, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        try:
            return self._dispatch(func, _describe(func), args, kwargs or {})
        except Unsupported as error:
            if error is self.refusal:
                raise
            self.refuse(str(error))

    def refuse(self, reason: str) -> NoReturn:
        """Stop tracing. The reason is kept, in case the traced code swallows the exception."""
        self.refusal = self.refusal or Unsupported(reason + callers_line())
        raise self.refusal

    def check_exit(self, tensor: Tensor, method: str) -> None:
        if active_tracer() is self and self.memory.is_traced(tensor):
            self.refuse(f"a value leaves torch through `{method}`")

    @contextmanager
    def paused(self) -> Iterator[None]:
        token = _active.set(None)
        try:
            with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
                yield
        finally:
            _active.reset(token)

    def read(self, tree: Any) -> list[View]:
        with self.paused():
            return [self.memory.read(tensor) for tensor in leaves(tree)]

    def stand_ins(self, examples: Tree, buffers: Sequence[Buffer]) -> Tree:
        """Copies of `examples` that stand for the contents of `buffers`."""
        with self.paused():
            copies = [
                x.detach().clone(memory_format=torch.contiguous_format) for x in leaves(examples)
            ]
            for copy, buffer in zip(copies, buffers, strict=True):
                self.memory.write(copy, View.of_buffer(buffer, real_shape(copy)))
        return with_leaves(examples, copies)

    def deliver(self, results: Any, targets: Sequence[Buffer]) -> None:
        """End the current scope by copying `results` to `targets`, which it may have read."""
        scope = current_scope()
        for view, target in zip(self.read(results), targets, strict=True):
            source = view.stored()
            if source is not target and view.numel:
                if source.scope is not scope:
                    source = View.of_lanes(view.shape, view.lanes()).stored()
                scope.results.append((target, source))

    def _dispatch(self, func: OpOverload, op: Operation, args: Sequence[Any], kwargs: Any) -> Any:
        if op.is_composite and not (op.lowering or op.decomposition):
            with self:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        traced = op.is_random or any(map(self.memory.is_traced, leaves((args, kwargs))))
        if op.is_view:
            result = func(*args, **kwargs)
            if traced and any(self._is_no_view(x, args[0]) for x in leaves(result)):
                self.refuse(f"`{func}` copies or reinterprets a tensor")
            return result
        if not traced or (op.name in _BLIND and not op.mutated):
            return self._run_constant(func, op, args, kwargs)
        self._operations += 1
        if self._operations > MAX_OPERATIONS:
            self.refuse(f"it has more than {MAX_OPERATIONS:,} operations; vectorise the loop")
        if op.name in CHECKS:
            return CHECKS[op.name](*tree_map(self.memory.read, list(args)))
        if op.mutated not in ((), (0,)):
            self.refuse(f"`{func}` writes to an `out` argument")
        if not op.mutated:
            result, views = self._record(func, func, op, args, kwargs)
            for tensor, view in zip(leaves(result), views, strict=True):
                self.memory.write(tensor, view)
            return result

        def on_copy(target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
            return func(target.clone(), *args, **kwargs)

        result, (view,) = self._record(on_copy, func, op, args, kwargs)
        self.memory.write(args[0], view)
        return args[0].copy_(result)

    def _is_no_view(self, result: Tensor, source: Tensor) -> bool:
        retyped = result.dtype.to_real() != source.dtype.to_real()
        return retyped or (result.numel() > 0 and not self.memory.is_traced(result))

    def _run_constant(
        self, func: OpOverload, op: Operation, args: Sequence[Any], kwargs: Any
    ) -> Any:
        result = func(*args, **kwargs)
        if op.mutated:
            arguments = _in_schema_order(func, args, kwargs)
            for tensor in leaves([arguments[index] for index in op.mutated]):
                self.memory.forget_constant(tensor)
        elif op.name in _ZEROS | _UNSET and result.layout == torch.strided:
            self.memory.mark_zero(result.zero_())
        return result

    def _record(
        self,
        run: Callable[..., Any],
        func: OpOverload,
        op: Operation,
        args: Sequence[Any],
        kwargs: Any,
    ) -> tuple[Any, list[View]]:
        """The result of a pure call and its views: lowered, decomposed, or left to torch."""
        result = run(*args, **kwargs)
        inputs, outputs = leaves((args, kwargs)), leaves(result)
        if not outputs:
            self.refuse("a value leaves torch through `item` or a comparison")
        if any(
            storage_of(output) is storage_of(x)
            for output in outputs
            for x in inputs
            if x.layout == torch.strided
        ):
            self.refuse(f"`{func}` returns an undeclared view")
        arguments = _in_schema_order(func, args, kwargs)
        if torch.Tag.dynamic_output_shape in func.tags and self._shape_may_vary(op, arguments):
            self.refuse(f"the shape of `{func}` depends on values")
        if all(tensor.dtype in _EXACT_AS_DOUBLES for tensor in inputs + outputs):
            if not any(tensor.numel() for tensor in outputs):
                return result, self.read(outputs)
            if op.lowering:
                views = op.lowering(result, *tree_map(self.memory.read, arguments))
                if views is not None:
                    return result, [views] if isinstance(views, View) else views
            if op.decomposition and all(tensor.numel() for tensor in inputs):
                with self:
                    parts = op.decomposition(*arguments)
                if parts is not None:
                    return result, self.read(parts)
        return result, self._call_back(run, str(func), (args, kwargs), outputs, op.is_random)

    def _shape_may_vary(self, op: Operation, arguments: Sequence[Any]) -> bool:
        if op.name != "index":
            return True
        masks = (
            index for index in leaves(arguments[1]) if index.dtype in (torch.bool, torch.uint8)
        )
        return any(map(self.memory.is_traced, masks))

    def _call_back(
        self, run: Callable[..., Any], name: str, call: Any, outputs: list[Tensor], effect: bool
    ) -> list[View]:
        inputs = [tensor for tensor in leaves(call) if self.memory.is_traced(tensor)]
        if any(tensor.is_neg() for tensor in inputs) or any(
            x.layout != torch.strided for x in outputs
        ):
            self.refuse(f"`{name}` uses a sparse or lazily negated tensor")
        conjugated = [tensor.is_conj() for tensor in inputs]
        hole = torch.empty(0)
        template = tree_map(
            lambda x: hole if self.memory.is_traced(x) else x.detach().clone(), call
        )

        def replay(*values: Tensor) -> Any:
            supplied = (x.conj() if flag else x for x, flag in zip(values, conjugated, strict=True))
            args, kwargs = tree_map(lambda x: next(supplied) if x is hole else x, template)
            return run(*args, **kwargs)

        return Callback(name, replay, inputs, outputs).record(self.read(inputs), effect)


_active: ContextVar[Tracer | None] = ContextVar("tracer", default=None)
active_tracer = _active.get


class Trace(NamedTuple):
    scope: Scope
    io: list[Buffer]  # the arguments, then the results
    example: Any  # a result, for its structure, shapes and types


def trace(fn: Callable[..., Any], args: tuple[Any, ...]) -> Trace:
    """Record `fn(*args)`. It leaves the random state as it was."""
    tracer = Tracer()
    inputs = [Buffer(real_size(tensor)) for tensor in leaves(args)]
    if any(tensor.device.type != "cpu" for tensor in leaves(args)):
        raise Unsupported("its tensors are not on the CPU")
    with Scope().entered() as scope, torch.random.fork_rng(devices=[]):
        stand_ins = tracer.stand_ins(args, inputs)
        token = _active.set(tracer)
        try:
            with watching_exits(tracer.check_exit), tracer:
                result = fn(*stand_ins)
        except Exception as error:
            raise tracer.refusal or Unsupported(f"tracing it raised {error!r}") from error
        finally:
            _active.reset(token)
        if tracer.refusal:
            raise tracer.refusal
        outputs = [Buffer(view.numel) for view in tracer.read(result)]
        tracer.deliver(result, outputs)
    return Trace(scope, inputs + outputs, tree_map(Tensor.detach, result))
