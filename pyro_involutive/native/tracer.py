"""Run a torch function on real tensors and record what depends on its arguments."""

from __future__ import annotations

import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import _pop_mode, _push_mode
from torch.utils._python_dispatch import TorchDispatchMode

from ..caching import cached
from .active import ACTIVE, active_tracer
from .arrays import View
from .assumptions import Assumptions
from .callbacks import Callback, replaying
from .errors import WRONG_ASSUMPTION, Unsupported
from .graph import Buffer, Scope, current_scope
from .guards import callers_line, is_asked_by_library
from .lowering import CHECKS, fail_if_any
from .memory import Memory, overlaps, real_shape, real_size, storage_of
from .operations import (
    BLIND,
    COMPOSITE,
    TAKE_EMPTY,
    UNSET,
    ZEROS,
    Operation,
    describe,
    in_schema_order,
)
from .randomness import Seeds
from .recipes import MAX_ELEMENTS, Recipe, signature
from .rounding import COMPARISONS, may_overflow, overflows, single_operands, to_single
from .trees import Tree, leaves, tree_map, with_leaves

MAX_OPERATIONS, MAX_RECIPES = 100_000, 4096
TOO_LONG = f"it has more than {MAX_OPERATIONS:,} operations; vectorise the loop"
CLOSURE = "a black box closes over a latent value, which should be one of its arguments"

_EXACT_AS_DOUBLES = {torch.float64, torch.float32, torch.int64, torch.int32, torch.bool}
# The ways to read numbers out of a tensor, each with what it shows of them.
_READS_NUMBERS: dict[str, Callable[[Tensor], Tensor]] = {
    **dict.fromkeys(("item", "tolist", "__float__", "__index__"), lambda x: x),
    "__bool__": lambda x: x != 0,
    "__int__": lambda x: x.trunc() if x.is_floating_point() else x,
}
_SELECT = torch.ops.aten.select.int
_recipes: OrderedDict[tuple[Any, ...], Recipe | None] = OrderedDict()


class Tracer(TorchDispatchMode):
    """Sees every ATen call, backward passes included. Calls on constants just run."""

    def __init__(self, assumed: Assumptions | None, seeds: Seeds) -> None:
        super().__init__()
        self.memory, self.assumed = Memory(), assumed
        self.refusal: Unsupported | None = None
        self.is_random = self.is_single = self.has_assumptions = False
        self._operations = self._depth = 0
        self._seen: set[tuple[Any, ...]] = set()
        self._is_opaque, self._seeds = False, seeds

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports TorchDynamo, which takes longer than most traces.

    def __torch_dispatch__(
        self, func: OpOverload, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        try:
            if not self._is_opaque:
                return self._dispatch(func, describe(func), args, kwargs or {})
            if any(self.memory.depends(x, is_here=False) for x in leaves((args, kwargs))):
                self.refuse(CLOSURE)
            return func(*args, **(kwargs or {}))
        except Unsupported as error:
            if error is self.refusal:
                raise
            self.refuse(str(error))

    def refuse(self, reason: str) -> NoReturn:
        """Stop tracing. The reason is kept, in case the traced code swallows the exception."""
        self.refusal = self.refusal or Unsupported(reason + callers_line())
        raise self.refusal

    def on_exit(self, tensor: Tensor, method: str) -> Any:
        """Refuse a value that leaves torch, unless it is only the outcome of a library's check, or
        the trace is of one path."""
        is_here = active_tracer() is self
        if not (is_here or self._is_opaque) or not self.memory.depends(tensor, is_here):
            return None
        if self._is_opaque:
            self.refuse(CLOSURE)
        if self.assumed and method in _READS_NUMBERS:
            with _without_function_modes():
                numbers = _READS_NUMBERS[method](tensor.detach())
            constant = self._as_constant(numbers)
            with self.paused():
                return getattr(constant, method)()
        if method != "__bool__" or not is_asked_by_library(sys._getframe()):
            self.refuse(f"a value leaves torch through `{method}`")
        return self._assume(tensor)

    def on_thread(self) -> None:
        if active_tracer() is self:
            self.refuse("it hands work to another thread")

    def run_opaque(self, fn: Callable[..., Tree], args: Sequence[Tensor]) -> Tree:
        """Run `fn` on copies of `args`, and see that it reads no other traced tensor."""
        with self.paused():
            copies = [arg.detach().clone() for arg in args]
        token, self._is_opaque = ACTIVE.set(None), True
        try:
            with _without_function_modes():
                return fn(*copies)
        finally:
            self._is_opaque = False
            ACTIVE.reset(token)

    @contextmanager
    def activated(self) -> Iterator[None]:
        token = ACTIVE.set(self)
        try:
            yield
        finally:
            ACTIVE.reset(token)

    @contextmanager
    def paused(self) -> Iterator[None]:
        token = ACTIVE.set(None)
        try:
            with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
                yield
        finally:
            ACTIVE.reset(token)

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
                return func._op_dk(COMPOSITE, *args, **kwargs)
        if op.is_view:
            return self._view(func, args, kwargs)
        if op.has_recipes and (result := self._by_recipe(func, op, args, kwargs)) is not None:
            return result
        traced = any(map(self.memory.is_traced, leaves((args, kwargs))))
        if op.is_random and self._seeds.is_fixed(generator := _generator(args, kwargs)):
            if traced:
                self.refuse("it seeds a generator and draws with parameters that vary")
            result = func(*args, **kwargs)
            self._seeds.note_fixed_draw(generator)
            return result
        traced |= op.is_random
        if not traced or (op.name in BLIND and not op.mutated):
            result = func(*args, **kwargs)
            if not op.mutated and op.name in ZEROS | UNSET and result.layout == torch.strided:
                self.memory.mark_zero(result.zero_())
            return result
        self._count()
        if op.name in CHECKS:
            return CHECKS[op.name](*tree_map(self.memory.read, list(args)))
        if op.name == "_local_scalar_dense" and self.assumed:
            return func(self._as_constant(args[0]))
        if op.name == "_local_scalar_dense" and args[0].dtype == torch.bool:
            return self.on_exit(args[0], "__bool__")
        if self.assumed and torch.Tag.dynamic_output_shape in func.tags:
            args = tree_map(self._as_constant_if_mask, args)
            if not any(map(self.memory.is_traced, leaves((args, kwargs)))):
                return func(*args, **kwargs)
        if op.name == "equal" and is_asked_by_library(sys._getframe()):
            with self:
                is_equal = args[0].shape == args[1].shape and (args[0] == args[1]).all()
            return is_equal if is_equal is False else self._assume(is_equal)
        if op.mutated not in ((), (0,)):
            self.refuse(f"`{func}` writes to an `out` argument")
        if not op.mutated:
            result, views = self._record(func, func, op, args, kwargs)
            for tensor, view in zip(leaves(result), views, strict=True):
                self.memory.write(tensor, view)
            return result

        if any(overlaps(args[0], other) for other in leaves((args[1:], kwargs))):
            self.refuse(f"`{func}` overwrites a part of what it reads")

        def on_copy(target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
            return func(target.clone(), *args, **kwargs)

        result, (view,) = self._record(on_copy, func, op, args, kwargs)
        self.memory.write(args[0], view)
        return args[0].copy_(result)

    def _count(self) -> None:
        self._operations += not self._depth
        if self._operations > MAX_OPERATIONS:
            self.refuse(TOO_LONG)

    def _view(self, func: OpOverload, args: Sequence[Any], kwargs: Any) -> Any:
        if func is _SELECT:  # It is the commonest, and nothing can go wrong with it.
            return func(*args, **kwargs)
        traced = any(map(self.memory.is_traced, leaves((args, kwargs))))
        result = func(*args, **kwargs)
        if traced and any(self._is_no_view(x, args[0]) for x in leaves(result)):
            self.refuse(f"`{func}` copies or reinterprets a tensor")
        return result

    def _by_recipe(self, func: OpOverload, op: Operation, args: Sequence[Any], kwargs: Any) -> Any:
        """Learning a recipe costs as much as following the rule, so a first call uses none. That
        is the first of this trace, or else the source would depend on earlier ones."""
        tensors: list[Tensor] = []
        shapes = signature((args, *kwargs.values()) if kwargs else args, tensors)
        if shapes is None or (op.name in COMPARISONS and args[0] is args[1]):
            return None
        key = (func, shapes, *kwargs, self._depth > 0, torch.get_default_dtype())
        if key not in self._seen:
            self._seen.add(key)
            return None
        if (lanes := self.memory.lanes(tensors)) is None:
            return None
        recipe = cached(_recipes, key, lambda: self._recipe(func, op, (args, kwargs)), MAX_RECIPES)
        if recipe is None:
            return None
        self._count()
        result = func(*args, **kwargs)
        self.memory.write_lanes(leaves(result), recipe(lanes))
        return result

    def _recipe(self, func: OpOverload, op: Operation, call: Any) -> Recipe | None:
        """From a trace of the call alone, on operands of which nothing is known."""
        tracer = Tracer(None, self._seeds)
        tracer._depth = self._depth
        with Scope().entered() as scope, tracer.activated(), suppress(Unsupported):
            call = tracer.stand_ins(call, [Buffer(real_size(x)) for x in leaves(call)])
            result, views = tracer._record(func, func, op, *call)
            is_small = all(
                0 < x.numel() <= MAX_ELEMENTS and not x.is_complex() for x in leaves(result)
            )
            if is_small and not (scope.effects or tracer.is_single):
                operands = [lane for view in tracer.read(call) for lane in view.lanes()]
                return Recipe.of(operands, [lane for view in views for lane in view.lanes()])
        return None

    def _assume(self, condition: Tensor) -> bool:
        """The truth of `condition` now. Where that changes, the call is redone eagerly."""
        with self.paused():
            answer = torch._C.TensorBase.__bool__(condition)
        with self:
            differs = (condition == 0) if answer else (condition != 0)
        self._redo_if(self.read(differs)[0])
        return answer

    def _as_constant(self, tensor: Tensor) -> Tensor:
        assert self.assumed is not None
        with self.paused():
            constant = tensor.detach().clone()
            try:
                self.assumed.add(self.memory.read(tensor), constant, self.memory.read(constant))
            except Unsupported as error:
                self.refuse(str(error))
        return constant

    def _as_constant_if_mask(self, x: Tensor) -> Tensor:
        return self._as_constant(x) if x.dtype == torch.bool and self.memory.is_traced(x) else x

    def _redo_if(self, flags: View) -> None:
        self.has_assumptions = True
        fail_if_any(flags, WRONG_ASSUMPTION)

    def _is_no_view(self, result: Tensor, source: Tensor) -> bool:
        retyped = result.dtype.to_real() != source.dtype.to_real()
        return retyped or (result.numel() > 0 and not self.memory.is_traced(result))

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
        arguments = in_schema_order(func, args, kwargs)
        if torch.Tag.dynamic_output_shape in func.tags and self._shape_may_vary(op, arguments):
            self.refuse(f"the shape of `{func}` depends on values")
        dtypes, rule = {tensor.dtype for tensor in inputs + outputs}, None
        if dtypes <= _EXACT_AS_DOUBLES:
            if not any(tensor.numel() for tensor in outputs):
                return result, self.read(outputs)
            if op.lowering and (views := self._lowered(op, result, arguments)) is not None:
                return result, views
            rule = op.decomposition
        elif dtypes <= {torch.float64, torch.complex128}:
            rule = op.on_complex
        if rule and (op.name in TAKE_EMPTY or all(tensor.numel() for tensor in inputs)):
            self._depth, parts = self._depth + 1, None
            with self, suppress(RuntimeError, IndexError):  # Torch takes what the rule does not.
                parts = rule(*arguments)
            self._depth -= 1
            if parts is not None:
                return result, self.read(parts)
        return result, self._call_back(run, str(func), (args, kwargs), outputs, op.is_random)

    def _lowered(self, op: Operation, result: Any, arguments: list[Any]) -> list[View] | None:
        """Compiled code has only doubles, so it rounds as float32 does and watches for overflow."""
        assert op.lowering is not None
        operands = single_operands(
            op.name, result, arguments, tree_map(self.memory.read, arguments)
        )
        if (found := op.lowering(result, *operands)) is None:
            return None
        views = [found] if isinstance(found, View) else list(found)
        for index, output in enumerate(leaves(result)):
            if output.dtype == torch.float32:
                views[index], self.is_single = to_single(views[index]), True
            elif not self._depth and may_overflow(op.name, output.dtype):
                self._redo_if(overflows(views[index], output.dtype))
        return views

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
        if any(x.layout != torch.strided for x in outputs):
            self.refuse(f"`{name}` makes a sparse tensor")
        inputs = [tensor for tensor in leaves(call) if self.memory.is_traced(tensor)]
        replay = replaying(run, call, self.memory.is_traced)
        self.is_random |= effect
        return Callback(name, replay, inputs, outputs).record(self.read(inputs), effect, True)


@contextmanager
def _without_function_modes() -> Iterator[None]:
    """A callback runs outside those of the traced code, and may enter its own."""
    modes = [_pop_mode() for _ in range(torch._C._len_torch_function_stack())]
    try:
        yield
    finally:
        for mode in reversed(modes):
            _push_mode(mode)


def _generator(args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    return next((x for x in (*args, *kwargs.values()) if isinstance(x, torch.Generator)), None)
