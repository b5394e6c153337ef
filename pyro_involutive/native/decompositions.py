"""ATen operations written in simpler ones, which the tracer then follows.

A rule takes the operation's arguments in schema order and returns its result, or None to leave
the call to torch. Torch's own table is not used: loading it takes longer than compiling a model.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .lowering import Rule, reduced_axes, registrar

DECOMPOSITIONS: dict[str, Rule] = {}
decomposes = registrar(DECOMPOSITIONS)

Axes = int | list[int] | None

# Gradients of views, and other ways to place one tensor in another.


def _embed(
    window: Callable[..., Tensor], grad: Tensor, shape: Sequence[int], *where: Any
) -> Tensor:
    result = grad.new_zeros(shape)
    window(result, *where).copy_(grad)
    return result


def _overwrite(window: Callable[..., Tensor], x: Tensor, source: Tensor, *where: Any) -> Tensor:
    result = x.clone()
    window(result, *where).copy_(source)
    return result


for _view in ("select", "slice", "diagonal"):
    decomposes(f"{_view}_backward")(partial(_embed, getattr(torch.ops.aten, _view)))
    decomposes(f"{_view}_scatter")(partial(_overwrite, getattr(torch.ops.aten, _view)))


@decomposes("diag_embed")
def _diag_embed(x: Tensor, offset: int, first: int, second: int) -> Tensor:
    shape = list(x.shape[:-1])
    for axis in sorted((first % (x.dim() + 1), second % (x.dim() + 1))):
        shape.insert(axis, x.size(-1) + abs(offset))
    return _embed(torch.diagonal, x, shape, offset, first, second)


@decomposes("constant_pad_nd")
def _pad(x: Tensor, widths: Sequence[int], value: float) -> Tensor:
    for axis, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True)):
        axis = x.dim() - 1 - axis
        x = x.narrow(axis, max(-before, 0), x.size(axis) + min(before, 0) + min(after, 0))
        left, right = (
            x.new_full((*x.shape[:axis], max(width, 0), *x.shape[axis + 1 :]), value)
            for width in (before, after)
        )
        x = torch.cat([left, x, right], axis)
    return x


def _triangle(keep: Callable[..., Tensor], x: Tensor, diagonal: int) -> Tensor:
    return x.masked_fill(~keep(torch.ones(x.shape[-2:], dtype=torch.bool), diagonal), 0)


decomposes("tril")(partial(_triangle, torch.tril))
decomposes("triu")(partial(_triangle, torch.triu))
decomposes("stack")(lambda parts, axis: torch.cat([part.unsqueeze(axis) for part in parts], axis))
decomposes("trace")(lambda x: x.diagonal().sum())

# Reductions.


def _count(x: Tensor, axes: Axes) -> int:
    return math.prod(x.size(axis) for axis in reduced_axes(x.dim(), axes))


@decomposes("mean.dim")
def _mean(x: Tensor, axes: Axes, keepdim: bool, dtype: torch.dtype | None) -> Tensor:
    return x.sum(axes, keepdim, dtype=dtype) / _count(x, axes)


@decomposes("var.correction")
def _var(x: Tensor, axes: Axes, correction: float | None, keepdim: bool) -> Tensor:
    freedom = max(_count(x, axes) - (1 if correction is None else correction), 0)
    return (x - x.mean(axes, True)).square().sum(axes, keepdim) / freedom


@decomposes("any.default", "any.dim", "_is_any_true")
def _any(x: Tensor, axis: int | None = None, keepdim: bool = False) -> Tensor:
    return (x != 0).sum(axis, keepdim) > 0


@decomposes("all.default", "all.dim", "_is_all_true")
def _all(x: Tensor, axis: int | None = None, keepdim: bool = False) -> Tensor:
    return (x == 0).sum(axis, keepdim) == 0


@decomposes("max.dim")
def _max(x: Tensor, axis: int, keepdim: bool) -> tuple[Tensor, Tensor] | None:
    if not x.dim():
        return None
    top = x.amax(axis, True)
    ranks = -torch.arange(x.size(axis)).view(-1, *[1] * (x.dim() - 1 - axis % x.dim()))
    index = -torch.where((x == top) | x.isnan(), ranks, -x.size(axis)).amax(axis, keepdim)
    return top if keepdim else top.squeeze(axis), index


@decomposes("min.dim")
def _min(x: Tensor, axis: int, keepdim: bool) -> tuple[Tensor, Tensor] | None:
    found = _max(-x, axis, keepdim) if x.is_floating_point() else None
    return found and (-found[0], found[1])


@decomposes("amin", "min.default")
def _amin(x: Tensor, axes: list[int] | tuple[()] = (), keepdim: bool = False) -> Tensor | None:
    return None if x.dtype == torch.bool else -(-x).amax(axes, keepdim)


@decomposes("linalg_vector_norm")
def _norm(x: Tensor, order: float, axes: Axes, keepdim: bool, dtype: Any) -> Tensor | None:
    if order == math.inf:
        return x.abs().amax(axes or (), keepdim)
    if order <= 0:
        return None
    return (x * x if order == 2 else x.abs() ** order).sum(axes, keepdim) ** (1 / order)


@decomposes("_cdist_forward")
def _distances(x: Tensor, y: Tensor, order: float, *mode: Any) -> Tensor | None:
    return _norm(x[..., None, :] - y[..., None, :, :], order, -1, False, None)


@decomposes("_cdist_backward")
def _distances_backward(grad: Tensor, x: Tensor, y: Tensor, order: float, sizes: Tensor) -> Any:
    weights = (grad / sizes).masked_fill(sizes == 0, 0)[..., None]
    return (weights * (x[..., None, :] - y[..., None, :, :])).sum(-2) if order == 2 else None


@decomposes("logsumexp")
def _logsumexp(x: Tensor, axes: list[int], keepdim: bool) -> Tensor:
    top = x.amax(axes, True)
    top = top.masked_fill(top.isinf(), 0)
    total = (x - top).exp().sum(axes, keepdim)
    return total.log() + top.reshape(total.shape)


@decomposes("_log_softmax")
def _log_softmax(x: Tensor, axis: int, widen: bool) -> Tensor:
    x = x - x.amax(axis, True)
    return x - x.exp().sum(axis, True).log()


@decomposes("_softmax")
def _softmax(x: Tensor, axis: int, widen: bool) -> Tensor:
    weights = (x - x.amax(axis, True)).exp()
    return weights / weights.sum(axis, True)


decomposes("mean.default")(lambda x, dtype: _mean(x, None, False, dtype))
decomposes("std.correction")(lambda *args: _var(*args).sqrt())
decomposes("_softmax_backward_data")(lambda g, y, axis, _: y * (g - (g * y).sum(axis, True)))
decomposes("_log_softmax_backward_data")(lambda g, y, axis, _: g - y.exp() * g.sum(axis, True))

# Elementwise functions, split so that a value and its gradient share their exponential.


def _decay(x: Tensor) -> Tensor:
    return (-x.abs()).exp()


def _log_sigmoid(x: Tensor) -> Tensor:
    return x.clamp(max=0) - _decay(x).log1p()


@decomposes("sigmoid")
def _sigmoid(x: Tensor) -> Tensor:
    x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
    return _decay(x).masked_fill(x >= 0, 1) / (1 + _decay(x))


@decomposes("softplus")
def _softplus(x: Tensor, beta: float, threshold: float) -> Tensor:
    return torch.where(x * beta > threshold, x, -_log_sigmoid(-(x * beta)) / beta)


@decomposes("softplus_backward")
def _softplus_backward(grad: Tensor, x: Tensor, beta: float, threshold: float) -> Tensor:
    return torch.where(x * beta > threshold, grad, grad * _sigmoid(x * beta))


@decomposes("logaddexp")
def _logaddexp(x: Tensor, y: Tensor) -> Tensor:
    return torch.where(x.isinf() & (x == y), x, torch.maximum(x, y) + _decay(x - y).log1p())


@decomposes("binary_cross_entropy_with_logits")
def _cross_entropy(x: Tensor, y: Tensor, weight: Any, positive: Any, mode: int) -> Tensor | None:
    plain = weight is None and positive is None and mode == 0
    return (1 - y) * x - _log_sigmoid(x) if plain else None


def _times_log(log: Callable[[Tensor], Tensor], x: Any, y: Any) -> Tensor | None:
    if not (isinstance(x, Tensor) and isinstance(y, Tensor)):
        return None
    return (x * log(y)).masked_fill((x == 0) & ~y.isnan(), 0)


@decomposes("nan_to_num")
def _nan_to_num(x: Tensor, nan: float | None, high: float | None, low: float | None) -> Tensor:
    if not x.is_floating_point():
        return x
    limit = torch.finfo(x.dtype).max
    result = x.masked_fill(x.isnan(), nan or 0)
    result = result.masked_fill(x == math.inf, limit if high is None else high)
    return result.masked_fill(x == -math.inf, -limit if low is None else low)


@decomposes("mvlgamma")
def _mvlgamma(x: Tensor, order: int) -> Tensor:
    terms = (x.unsqueeze(-1) - torch.arange(order, dtype=x.dtype) / 2).lgamma()
    return terms.sum(-1) + order * (order - 1) / 4 * math.log(math.pi)


decomposes("xlogy")(partial(_times_log, torch.log))
decomposes("special_xlog1py")(partial(_times_log, torch.log1p))
decomposes("log_sigmoid_forward")(lambda x: (_log_sigmoid(x), _decay(x)))
decomposes("log_sigmoid_backward")(lambda grad, x, buffer: grad * _sigmoid(-x))
decomposes("silu")(lambda x: x * x.sigmoid())
decomposes("silu_backward")(lambda grad, x: grad * x.sigmoid() * (1 + x * (1 - x.sigmoid())))
decomposes("logit")(lambda x, eps: (x / (1 - x)).log() if eps is None else None)
decomposes("logit_backward")(
    lambda gradient, x, eps: (
        torch.where((x < 0) | (x > 1), math.nan, gradient / (x * (1 - x))) if eps is None else None
    )
)
