"""Control flow that is plain Python when eager and C when traced.

The functions passed in must be pure, and what they return must keep its shapes.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .active import active_tracer
from .callbacks import Callback
from .errors import Abort, status_of
from .graph import Buffer, Scope, current_scope
from .lowering import fail_if_any
from .tracer import Tracer
from .trees import Tree, leaves, tree_map

_WHILE, _WHEN = "while (FLAG != 0) TRY(BODY);", "if (FLAG != 0) TRY(BODY);"
_ATTEMPT = "{ int s = BODY; if (s < 0) return s; if (s) { DEFAULTS FLAG = s; } }"


def while_loop(
    proceed: Callable[[Tree], Tensor], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """Apply `step` to `state` for as long as `proceed(state)`."""
    tracer = active_tracer()
    if tracer is None:
        while proceed(state):
            state = step(state)
        return state

    def body(carried: tuple[Tensor, Tree]) -> tuple[Tensor, Tree]:
        state = step(carried[1])
        return proceed(state), state

    return _nested(tracer, _WHILE, body, (proceed(state), state))[1]


def when(condition: Tensor, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute() if condition else otherwise`."""
    tracer = active_tracer()
    if tracer is None:
        return compute() if condition else otherwise
    return _nested(tracer, _WHEN, lambda start: (start[0], compute()), (condition, otherwise))[1]


def attempt(compute: Callable[[], Tree], otherwise: Tree) -> tuple[Tensor, Tree]:
    """`(0, compute())`, or `(code, otherwise)` after an `Abort` or a failed factorisation."""
    tracer = active_tracer()
    success = leaves(otherwise)[0].new_zeros((), dtype=torch.float64)
    if tracer is None:
        try:
            return success, compute()
        except (Abort, torch.linalg.LinAlgError) as error:
            return success + status_of(error), otherwise
    return _nested(tracer, _ATTEMPT, lambda _: (success, compute()), (success, otherwise))


def require(condition: Tensor, code: int, message: str | Callable[[], str]) -> None:
    """Abort the innermost `attempt` with `code` unless `condition` holds everywhere."""
    tracer = active_tracer()
    if tracer is not None and (tracer.memory.is_traced(condition) or not condition.all()):
        fail_if_any(tracer.read(~condition)[0], code)
    elif not condition.all():
        raise Abort(code, message if isinstance(message, str) else message())


def _nested(tracer: Tracer, code: str, body: Callable[[Tree], Tree], defaults: Tree) -> Tree:
    """Trace `body` in a scope of its own, which reads and writes one set of buffers.

    In `code`, FLAG is the first of them and BODY runs it. They are filled with `defaults` where it
    says DEFAULTS, or else before it.
    """
    outer = current_scope()
    initial = [view.stored() for view in tracer.read(defaults)]
    carried = [Buffer(buffer.size, outer) for buffer in initial]
    with Scope(outer).entered() as inner:
        result = tree_map(_alike, defaults, body(tracer.stand_ins(defaults, carried)))
        tracer.deliver(result, carried)
    copies = " ".join(f"COPY({{w[{i}]}}, {{r[{i}]}}, {b.size});" for i, b in enumerate(carried))
    updates, is_once = 0 if "DEFAULTS" in code else len(carried), code == _WHEN
    code = code.replace("{", "{{").replace("}", "}}")
    code = code.replace("DEFAULTS", copies).replace("FLAG", "*{w[0]}").replace("BODY", "{body}")
    outer.routine(
        code, initial, writes=carried, body=inner, updates=updates, runs_body_once=is_once
    )
    return tracer.stand_ins(result, carried)


def _alike(before: Tensor, after: Tensor) -> Tensor:
    if before.shape != after.shape:
        raise ValueError(f"A carried tensor changed shape from {before.shape} to {after.shape}.")
    return after


def opaque(
    fn: Callable[..., Tree], *args: Tensor, name: str = "a function", is_pure: bool = False
) -> Tree:
    """`fn(*args)`, which stays a Python call in compiled code and so may leave torch.

    It gets detached tensors, and tracing stops if it closes over one that is traced. With
    `is_pure`, compiled code may use an earlier result for the same arguments.
    """
    tracer = active_tracer()
    if tracer is None:
        return fn(*(arg.detach() for arg in args))
    result = tracer.run_opaque(fn, args)
    if not any(map(tracer.memory.is_traced, args)):
        return result
    waits = not is_pure and tracer.assumed is not None  # until the path is known to be right
    views = Callback(name, fn, args, leaves(result)).record(tracer.read(args), waits, is_pure)
    return tracer.stand_ins(result, [view.stored() for view in views])


def seldom_changes(argument: Tensor) -> None:
    """Let compiled code keep what follows from this argument alone, until the elements that it has
    read of it change."""
    if tracer := active_tracer():
        buffer = tracer.read(argument)[0].array.base
        if buffer and buffer.scope is None and buffer.link is None and buffer.data is None:
            buffer.seldom_changes = True


def row_of(tables: Tree, index: Tensor) -> Tree:
    """Return one row of each tensor in a tree. The index may be a float."""
    if active_tracer() is None:
        return tree_map(lambda table: table[int(index)], tables)
    return tree_map(lambda table: table.index_select(0, index.long()[None])[0], tables)


def with_row(tables: Tree, index: Tensor, rows: Tree) -> Tree:
    """Return copies of the tensors in a tree, with one row of each replaced."""
    return tree_map(lambda x, row: x.index_copy(0, index.long()[None], row[None]), tables, rows)


def select(condition: Tensor, if_true: Tree, if_false: Tree) -> Tree:
    """One of two trees that have both been computed, by a scalar `condition`."""
    if active_tracer() is None:
        return if_true if condition else if_false
    return tree_map(lambda a, b: torch.where(condition, a, b), if_true, if_false)
