"""The ATen operations that become C directly.

A rule takes the result that torch computed, for its shape and type, and then the operation's
arguments in schema order with views for tensors. It returns the views of the result, or None to
leave the call to torch.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from .arrays import Array, View
from .errors import INDEX_ERROR, LINALG_ERROR
from .graph import LOOKUP, Expr, Region, Shape, current_scope, dense_strides
from .pointwise import DIVIDE, MAXIMUM, MULTIPLY, Operand, add, elementwise, exactly, reduction
from .rounding import COMPARISONS

Rule = Callable[..., Any]
LOWERINGS: dict[str, Rule] = {}


def registrar(table: dict[str, Rule]) -> Callable[..., Callable[[Rule], Rule]]:
    """A decorator that files a rule under operations (`add`) or single overloads (`max.dim`)."""

    def register(*names: str) -> Callable[[Rule], Rule]:
        def decorate(rule: Rule) -> Rule:
            table.update(dict.fromkeys(names, rule))
            return rule

        return decorate

    return register


lowers = registrar(LOWERINGS)

C_FUNCTIONS = [
    *("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "sin", "cos", "tan"),
    *("asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc"),
    *("floor", "ceil", "trunc", "lgamma", "digamma"),
]
MAX_INDEXED = 2**28  # elements; constant indices are C ints
_LOGIC = {"and": "&", "or": "|", "xor": "^"}
_MINIMUM = "({0} < {1}) | ({0} != {0}) ? {0} : {1}"

FORMULAS = {
    **{name: name + "({0})" for name in C_FUNCTIONS},
    **{name: f"{{0}} {sign} {{1}} ? 1.0 : 0.0" for name, sign in COMPARISONS.items()},
    **{
        f"logical_{name}": f"({{0}} != 0) {s} ({{1}} != 0) ? 1.0 : 0.0"
        for name, s in _LOGIC.items()
    },
    **dict.fromkeys(("maximum", "clamp_min"), MAXIMUM),
    **dict.fromkeys(("minimum", "clamp_max"), _MINIMUM),
    **dict.fromkeys(("div.Tensor", "div.Scalar"), DIVIDE),
    **dict.fromkeys(("sign", "sgn"), "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : 0.0"),
    "mul": MULTIPLY,
    "neg": "-{0}",
    "abs": "fabs({0})",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / sqrt({0})",
    "round.default": "rint({0})",
    "atan2": "atan2({0}, {1})",
    "hypot": "hypot({0}, {1})",
    "isnan": "{0} != {0} ? 1.0 : 0.0",
    "isinf": "fabs({0}) == INFINITY ? 1.0 : 0.0",
    "logical_not": "{0} == 0 ? 1.0 : 0.0",
    "where.self": "{0} != 0 ? {1} : {2}",
    "masked_fill": "{1} != 0 ? {2} : {0}",
    "addcmul": "{0} + {3} * {1} * {2}",
    "addcdiv": "{0} + {3} * {1} / {2}",
    "lerp": "fabs({2}) < 0.5 ? {0} + {2} * ({1} - {0}) : {1} - ({1} - {0}) * (1 - {2})",
    "relu": "{0} < 0 ? 0.0 : {0}",
    "threshold_backward": "{1} <= {2} ? 0.0 : {0}",
    "leaky_relu": "{0} > 0 ? {0} : {0} * {1}",
    "leaky_relu_backward": "{1} > 0 ? {0} : {0} * {2}",
    "sigmoid_backward": "{0} * (1 - {1}) * {1}",
    "tanh_backward": "{0} * (1 - {1} * {1})",
}


def _formula(code: str, out: Tensor, *operands: Operand) -> View:
    return elementwise(code, *operands)


def _discontinuous(code: str, out: Tensor, *operands: Operand) -> View:
    """Tests for infinity and NaN do not depend on rounding, and are made of nearly every result."""
    is_special = any(not isinstance(x, View) and math.isinf(x) for x in operands)
    if is_special or (len(operands) == 2 and operands[0] == operands[1]):
        return elementwise(code, *operands)
    return elementwise(code, *map(exactly, operands))


def _on_booleans(code: str, out: Tensor, *operands: Operand) -> View | None:
    return elementwise(code, *operands) if out.dtype == torch.bool else None


LOWERINGS.update({name: partial(_formula, code) for name, code in FORMULAS.items()})
for _name in (*COMPARISONS, "floor", "ceil", "trunc", "round.default", "sign", "sgn"):
    LOWERINGS[_name] = partial(_discontinuous, FORMULAS[_name])
for _name in (*_LOGIC, "not"):
    LOWERINGS[f"bitwise_{_name}"] = partial(_on_booleans, FORMULAS[f"logical_{_name}"])


def _scaled(operand: Operand, factor: float) -> Operand:
    return operand if factor == 1 else elementwise(MULTIPLY, operand, factor)


@lowers("add")
def _add(out: Tensor, left: View, right: Operand, alpha: float) -> View:
    total = add(left, _scaled(right, alpha))
    return converted(total, torch.bool) if out.dtype == torch.bool else total


@lowers("sub")
def _sub(out: Tensor, left: Operand, right: Operand, alpha: float) -> View:
    return elementwise("{0} - {1}", left, _scaled(right, alpha))


@lowers("rsub")
def _rsub(out: Tensor, left: View, right: Operand, alpha: float) -> View:
    return _sub(out, right, left, alpha)


_POWERS = {
    0: "1.0",
    2: "{0} * {0}",
    3: "{0} * {0} * {0}",
    0.5: "sqrt({0})",
    -0.5: "1 / sqrt({0})",
    -1: "1 / {0}",
    -2: "1 / ({0} * {0})",
}


@lowers("pow")
def _pow(out: Tensor, base: Operand, exponent: Operand) -> Operand | None:
    if not isinstance(exponent, View) and (exponent == 1 or exponent in _POWERS):
        return base if exponent == 1 else elementwise(_POWERS[exponent], base)
    return elementwise("pow({0}, {1})", base, exponent) if out.is_floating_point() else None


@lowers("clamp")
def _clamp(out: Tensor, x: View, low: Operand | None, high: Operand | None) -> View:
    x = x if low is None else elementwise(MAXIMUM, x, low)
    return x if high is None else elementwise(_MINIMUM, x, high)


@lowers("polygamma.default")
def _polygamma(out: Tensor, order: int, x: View) -> View | None:
    return elementwise("trigamma({0})", x) if order == 1 else None


@lowers("remainder")
def _remainder(out: Tensor, x: Operand, y: Operand) -> View:
    rest = elementwise("fmod({0}, {1})", exactly(x), exactly(y))
    return elementwise("({0} != 0) & (({0} < 0) != ({1} < 0)) ? {0} + {1} : {0}", rest, y)


def converted(x: View, dtype: torch.dtype) -> View:
    if dtype.is_floating_point or x.dtype in (dtype, torch.bool):
        return x
    exactly(x)
    if dtype == torch.bool:
        return elementwise("{0} != 0 ? 1.0 : 0.0", x)
    return elementwise("fabs({0}) < 0x1p63 ? trunc({0}) + 0.0 : -0x1p63", x)


@lowers("clone", "_to_copy")
def _clone(out: Tensor, x: View, *options: Any) -> View:
    return converted(x, out.dtype)


@lowers("copy", "fill.Tensor")
def _copy(out: Tensor, target: View, source: View, *options: Any) -> View:
    return converted(source, out.dtype).expand(target.shape)


@lowers("zero", "fill.Scalar")
def _fill(out: Tensor, target: View, value: float = 0) -> View:
    return converted(elementwise(lambda number: number, value), out.dtype).expand(target.shape)


@lowers("cat")
def _cat(out: Tensor, parts: Sequence[View], axis: int) -> View:
    shape, strides = tuple(out.shape), dense_strides(out.shape)
    pieces: dict[Region, Expr] = {}
    offset = 0
    for part in parts:
        if part.numel:
            window = part._replace(strides=strides, offset=offset)
            pieces.update(zip(window.regions(), part.lanes(), strict=True))
            offset += part.shape[axis] * strides[axis]
    return View(Array(out.numel(), pieces), shape, strides)


def reduced_axes(rank: int, axes: int | Sequence[int] | None) -> list[int]:
    """The axes that torch's `dim` argument means."""
    axes = [axes] if isinstance(axes, int) else axes
    return sorted(axis % rank for axis in axes) if axes and rank else list(range(rank))


def _reduce(combine: str, out: Tensor, x: View, axes: Any = None, *options: Any) -> View:
    total = reduction(combine, converted(x, out.dtype), reduced_axes(len(x.shape), axes)).whole()
    if x.dtype == torch.int64 or x.dtype == torch.int32:
        exactly(total)
    return total._replace(shape=tuple(out.shape), strides=dense_strides(out.shape))


lowers("sum.dim_IntList")(partial(_reduce, "+"))
lowers("prod.dim_int")(partial(_reduce, "*"))
lowers("amax", "max.default")(partial(_reduce, "max"))
lowers("sum.default")(lambda out, x, dtype: _reduce("+", out, x))
lowers("prod.default")(lambda out, x, dtype: _reduce("*", out, x))


def _scan(multiply: bool, out: Tensor, x: View, axis: int, dtype: torch.dtype | None) -> View:
    x = converted(x, out.dtype)
    if x.numel <= 1:
        return x
    length, inner = x.shape[axis], dense_strides(x.shape)[axis]
    outer = x.numel // (length * inner)
    code = f"scan({{w[0]}}, {{r[0]}}, {outer}, {length}, {inner}, {multiply:d});"
    return View.of_routine(code, [x.stored()], x.shape)


lowers("cumsum")(partial(_scan, False))
lowers("cumprod")(partial(_scan, True))


def _in_range(offsets: View, size: int) -> View:
    """Offsets from 0 to `size` - 1, for which compiled code fails unless they are valid."""
    known = offsets.array.base.data if offsets.array.base and not offsets.array.pieces else None
    if known is not None and bool((known >= 0).all()):
        return offsets  # Torch has just used these very numbers.
    offsets = elementwise("{0} < 0 ? {0} + {1} : {0}", offsets, size)
    outside = elementwise("({0} >= 0) & ({0} < {1}) ? 0.0 : 1.0", offsets, size)
    fail_if_any(outside, INDEX_ERROR)
    return elementwise(FORMULAS["masked_fill"], offsets, outside, 0)


@lowers("take")
def _take(out: Tensor, source: View, offsets: View) -> View | None:
    if source.numel > MAX_INDEXED:
        return None
    lookup = partial(current_scope().apply, LOOKUP, buffer=source.stored())
    return elementwise(lookup, _in_range(offsets, source.numel))


@lowers("put")
def _put(out: Tensor, base: View, offsets: View, values: View, accumulate: bool) -> View:
    offsets = _in_range(offsets, base.numel)
    is_fused = accumulate and offsets.shape == values.shape and base.numel <= MAX_INDEXED
    if is_fused and all(x.is_constant and x.domain for x in offsets.lanes()):
        result = add(base, _scattered(offsets, values, base.shape))
    else:
        code = f"put({{w[0]}}, {{r[1]}}, {{r[2]}}, {offsets.numel}, {accumulate:d});"
        reads = [view.stored() for view in (base, offsets, values)]
        (written,) = current_scope().routine(code, reads, [base.numel], updates=1)
        result = View.of_buffer(written, base.shape)
    return converted(result, torch.bool) if out.dtype == torch.bool else result


def _scattered(offsets: View, values: View, shape: Shape) -> View:
    """The sum of the values at each of these constant offsets, within the loop that makes them."""
    scope, parts = current_scope(), []
    for index, value in zip(offsets.lanes(), values.lanes(), strict=True):
        nowhere = Region(index.domain, (0,) * len(index.domain), 0)
        parts.append(
            View.of_buffer(scope.reduce(math.prod(shape), nowhere, value, "+", index), shape)
        )
    return reduce(add, parts)


def fail_if_any(flags: View, status: int) -> None:
    count = reduction("+", elementwise("fabs({0})", flags), range(len(flags.shape)))
    current_scope().routine(f"if (*{{r[0]}} != 0) return {status};", [count.stored()], effect=True)


# Operations that return nothing and may raise. Tracing records them without running them.
CHECKS: dict[str, Rule] = {
    "_linalg_check_errors": lambda info, *details: fail_if_any(info, LINALG_ERROR),
    "_assert_async": lambda ok, *details: fail_if_any(elementwise("1 - {0}", ok), INDEX_ERROR),
}
