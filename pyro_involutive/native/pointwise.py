"""Elementwise arithmetic and reductions on views."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection
from functools import partial, reduce

import numpy as np
import torch

from .arrays import Array, View, lanes_of
from .graph import (
    LITERALS,
    ONE,
    SCALAR,
    ZERO,
    Buffer,
    Expr,
    Region,
    Store,
    current_scope,
    dense_strides,
)

ADD, MULTIPLY, DIVIDE = "{0} + {1}", "{0} * {1}", "{0} / {1}"
SUBTRACT, NEGATE, SQUARE = "{0} - {1}", "-{0}", "{0} * {0}"
TIMES_RECIPROCAL = "{1} * {0}"  # a division by a scalar in a loop, unless it must be exact
MAXIMUM = "({0} > {1}) | ({0} != {0}) ? {0} : {1}"
_SCALINGS = (MULTIPLY, TIMES_RECIPROCAL, NEGATE)

Operand = View | float


def number(value: float) -> Expr:
    """A Python number. It may be data, so only the plainest few become source text."""
    value = float(value)
    is_plain = value in LITERALS and value.hex() != "-0x0.0p+0"
    return LITERALS[value] if is_plain else stored_number(value)


def stored_number(value: float) -> Expr:
    scope, key = current_scope(), value.hex()
    if key not in scope.numbers:
        scope.numbers[key] = Buffer(1, data=torch.tensor([value], dtype=torch.float64))
    return scope.load(scope.numbers[key], SCALAR)


def compute(code: str, *args: Expr) -> Expr:
    """The expression `code` of `args`, with whatever a loop would repeat moved out of it."""
    scope = current_scope()
    if code == ADD and ZERO in args:
        return args[args[0] is ZERO]
    if code == MULTIPLY and ONE in args:
        return args[args[0] is ONE]
    if code == DIVIDE and args[0].domain and not args[1].domain:
        return scope.apply(TIMES_RECIPROCAL, args[0], scope.apply(DIVIDE, ONE, args[1]))
    for arg in args:
        if len(arg.domain) > 1:
            return _on_fewer_axes(code, args) or scope.apply(code, *args)
    return scope.apply(code, *args)


def exactly(operand: Operand) -> Operand:
    """Undo the shortcuts that change the rounding of `operand`. A comparison or a rounding to an
    integer calls for that, since it turns an error in the last digit into a large one."""
    make_exact(operand.lanes() if isinstance(operand, View) else [])
    return operand


def make_exact(pending: list[Expr]) -> None:
    buffers: set[Buffer] = set()
    while pending:
        if (value := pending.pop()).is_exact:
            continue
        value.is_exact = True
        if value.code == TIMES_RECIPROCAL:
            value.code, value.args = DIVIDE, (value.args[0], value.args[1].args[1])
        pending.extend(value.args)
        sources = [value.buffer] if value.buffer else []
        while sources:
            if (buffer := sources.pop()) not in buffers:
                buffers.add(buffer)
                for writer in buffer.writers:
                    if isinstance(writer, Store):
                        pending.append(writer.value)
                    elif writer.body is None:
                        sources.extend(writer.reads)


def _on_fewer_axes(code: str, args: tuple[Expr, ...]) -> Expr | None:
    """Compute once along an axis on which every operand is broadcast, if there is one."""
    regions = [arg.region for arg in args if arg.region and arg.domain]
    if not regions or len(regions) < sum(bool(arg.domain) for arg in args):
        return None
    domain, scope = regions[0].shape, current_scope()
    axes = [axis for axis in range(len(domain)) if any(r.strides[axis] for r in regions)]
    if len(axes) == len(domain):
        return None
    small = Region.dense(tuple(domain[axis] for axis in axes))

    def narrowed(arg: Expr) -> Expr:
        if not (arg.buffer and arg.region and arg.domain):
            return arg
        strides = tuple(arg.region.strides[axis] for axis in axes)
        return scope.load(arg.buffer, Region(small.shape, strides, arg.region.offset))

    result = Array(math.prod(small.shape), {small: scope.apply(code, *map(narrowed, args))})
    steps = dict(zip(axes, small.strides, strict=True))
    return result.read(Region(domain, tuple(steps.get(axis, 0) for axis in range(len(domain))), 0))


def elementwise(code: str | Callable[..., Expr], *operands: Operand) -> View:
    shapes = {operand.shape for operand in operands if isinstance(operand, View)}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    count = len(lanes_of(shape).indices)
    columns = [
        operand.expand(shape).lanes() if isinstance(operand, View) else [number(operand)] * count
        for operand in operands
    ]
    formula = partial(compute, code) if isinstance(code, str) else code
    return View.of_lanes(shape, [formula(*lane) for lane in zip(*columns, strict=True)])


def add(left: Operand, right: Operand) -> View:
    """Addition that skips zeros, so that the gradient of `x[t]` costs one element and not all."""
    if isinstance(left, View) and isinstance(right, View) and left.shape == right.shape != ():
        terms = sorted((left, right), key=lambda term: (bool(term.array.base), term.array.covered))
        sparse, dense = (term.array for term in terms)
        mostly_zero = sparse.base is None and 2 * sparse.covered < sparse.size
        if mostly_zero and left.is_whole and right.is_whole:
            sums = {at: compute(ADD, dense.read(at), sparse.read(at)) for at in sparse.pieces}
            return terms[1]._replace(array=dense.written(sums))
    return elementwise(ADD, left, right)


_REDUCTIONS = {"+": (ADD, 0.0), "*": (MULTIPLY, 1.0), "max": (MAXIMUM, -math.inf)}


def reduction(combine: str, view: View, axes: Collection[int]) -> View:
    """Reduce over `axes`, which stay with length one."""
    code, neutral = _REDUCTIONS[combine]
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(view.shape))
    if view.numel == 0:
        return elementwise(lambda value: value, neutral).expand(shape)
    strides = tuple(0 if axis in axes else step for axis, step in enumerate(dense_strides(shape)))
    terms = defaultdict(list)
    for target, value in zip(lanes_of(view.shape).regions(strides), view.lanes(), strict=True):
        terms[target].append(value)
    pieces = {}
    for target, values in terms.items():
        kept = [axis for axis, stride in enumerate(target.strides) if stride]
        region = Region(
            tuple(target.shape[axis] for axis in kept),
            tuple(target.strides[axis] for axis in kept),
            target.offset,
        )
        value = reduce(partial(compute, code), values)
        pieces[region] = value if region == target else _reduce_loop(combine, value, target)
    return View(Array(math.prod(shape), pieces), shape, dense_strides(shape))


def _is_affine(value: Expr) -> bool:
    """Whether a sum of these values follows from that of one operand, the others being scalars.
    An offset is left in the sum where it may cancel a large part of each term."""
    varying = [arg for arg in value.args if arg.domain]
    if len(varying) != 1 or value.code not in (*_SCALINGS, ADD, SUBTRACT):
        return False
    term = varying[0]
    while value.code not in _SCALINGS and _is_affine(term):
        term = next(arg for arg in term.args if arg.domain)
    is_square = term.code == SQUARE or (term.code == MULTIPLY and term.args[0] is term.args[1])
    return value.code in _SCALINGS or is_square or term.code.startswith(("log", "fabs("))


def _reduce_loop(combine: str, value: Expr, target: Region) -> Expr:
    """Reduce `value` along the loops in which `target` has stride zero."""
    scope = current_scope()
    result = Region.dense(tuple(n for n, s in zip(target.shape, target.strides, strict=True) if s))
    size = math.prod(result.shape)
    if combine == "+" and not value.domain:
        return compute(MULTIPLY, value, number(math.prod(target.shape) // size))
    if combine == "+" and _is_affine(value):
        terms = (
            _reduce_loop("+", x, target) if x.domain or value.code in (ADD, SUBTRACT) else x
            for x in value.args
        )
        if value.code == TIMES_RECIPROCAL:
            return compute(DIVIDE, next(terms), value.args[1].args[1])
        return compute(value.code, *terms)
    steps = iter(result.strides)
    region = Region(target.shape, tuple(next(steps) if s else 0 for s in target.strides), 0)
    total = scope.load(scope.reduce(size, region, value, combine), result)
    if combine != "max":
        return total
    nans = _reduce_loop("+", compute("{0} != {0} ? 1.0 : 0.0", value), target)  # C's max drops them
    return compute("{0} != 0 ? NAN : {1}", nans, total)
