"""From a function and example arguments to the graph of what it computes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .assumptions import Assumptions
from .errors import Unsupported
from .graph import Buffer, Scope
from .guards import watching
from .memory import real_size
from .randomness import Seeds
from .tracer import Tracer
from .trees import leaves, tree_map


class Trace(NamedTuple):
    scope: Scope
    arguments: list[Buffer]
    results: list[Buffer]
    example: Any  # a result, for its structure, shapes and types
    is_single: bool  # whether some of it is computed in float32
    may_redo: bool  # whether a call that fails half way can be made again eagerly


def trace(
    fn: Callable[..., Any], args: tuple[Any, ...], assumed: Assumptions | None = None
) -> Trace:
    """Record `fn(*args)`. It leaves the random state as it was."""
    inputs = [Buffer(real_size(tensor)) for tensor in leaves(args)]
    if any(tensor.device.type != "cpu" for tensor in leaves(args)):
        raise Unsupported("its tensors are not on the CPU")
    with Scope().entered() as scope, torch.random.fork_rng(devices=[]):
        tracer = Tracer(assumed, Seeds(keeps_state=assumed is not None))
        stand_ins = tracer.stand_ins(args, inputs)
        try:
            with tracer.activated(), watching(tracer.on_exit, tracer.on_thread), tracer:
                result = fn(*stand_ins)
        except Exception as error:
            raise tracer.refusal or Unsupported(f"tracing it raised {error!r}") from error
        if tracer.refusal:
            raise tracer.refusal
        if tracer.is_random and tracer.has_assumptions and not assumed:
            raise Unsupported("it draws random numbers, and branches on values or may overflow")
        outputs = [Buffer(view.numel) for view in tracer.read(result)]
        tracer.deliver(result, outputs)
    example = tree_map(Tensor.detach, result)
    return Trace(
        scope, inputs, outputs, example, tracer.is_single, not (tracer.is_random or assumed)
    )
