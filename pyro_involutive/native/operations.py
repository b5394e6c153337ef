"""What the tracer needs to know of an ATen operation."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch._ops import OpOverload

from . import indexing, layers, linalg, lu, ordering  # noqa: F401 (they add rules to the tables)
from .decompositions import DECOMPOSITIONS
from .fourier import ON_COMPLEX
from .lowering import LOWERINGS, Rule

COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
TAKE_EMPTY = {"cat", "native_batch_norm_backward"}  # Other rules expect no empty operand.
ZEROS = {"zeros", "zeros_like", "new_zeros", "zero"}
UNSET = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
# These look at the shape and the type of their arguments, and not at the values.
BLIND = ZEROS | UNSET | {"ones_like", "new_ones", "full_like", "new_full", "is_same_size"}


class Operation(NamedTuple):
    """One overload. Those that work in place go by their pure name."""

    name: str
    mutated: tuple[int, ...]
    is_composite: bool
    is_view: bool
    is_random: bool
    lowering: Rule | None
    decomposition: Rule | None
    on_complex: Rule | None

    @property
    def has_recipes(self) -> bool:
        return not self.mutated and (self.lowering or self.decomposition) is not None


@cache
def describe(func: OpOverload) -> Operation:
    name = func._schema.name.removeprefix("aten::")
    name = name if name.endswith("__") else name.removesuffix("_")
    overload = f"{name}.{func._overloadname}"
    arguments = enumerate(func._schema.arguments)
    return Operation(
        name,
        tuple(index for index, arg in arguments if arg.alias_info and arg.alias_info.is_write),
        torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), COMPOSITE),
        func.is_view
        or torch.Tag.inplace_view in func.tags
        or name.startswith(("_unsafe_view", "unsafe_split")),
        torch.Tag.nondeterministic_seeded in func.tags,
        LOWERINGS.get(overload, LOWERINGS.get(name)),
        DECOMPOSITIONS.get(overload, DECOMPOSITIONS.get(name)),
        ON_COMPLEX.get(overload, ON_COMPLEX.get(name)),
    )


def in_schema_order(func: OpOverload, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    rest = func._schema.arguments[len(args) :]
    return [*args, *(kwargs.get(argument.name, argument.default_value) for argument in rest)]
