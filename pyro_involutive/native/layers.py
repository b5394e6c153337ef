"""The layers of neural networks as decompositions: activations, norms and convolutions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from .decompositions import decomposes
from .indexing import positions, summed_at

MAX_WINDOWS = 2**22  # elements in all the windows of a convolution; torch is quicker with more

Mask = Sequence[bool]  # which gradients are wanted
Gradients = list[Tensor | None]

# Activations.


@decomposes("elu")
def _elu(x: Tensor, alpha: float, scale: float, rate: float) -> Tensor:
    return torch.where(x <= 0, (x * rate).expm1() * (alpha * scale), x * scale)


@decomposes("elu_backward")
def _elu_backward(
    grad: Tensor, alpha: float, scale: float, rate: float, is_result: bool, x: Tensor
) -> Tensor:
    below = x + alpha * scale if is_result else (x * rate).exp() * (alpha * scale)
    return torch.where(x <= 0, grad * rate * below, grad * scale)


def _gate(x: Tensor, approximate: str) -> tuple[Tensor, Tensor]:
    """The normal distribution function or its usual approximation, and the derivative."""
    if approximate == "none":
        return (1 + (x * 0.5**0.5).erf()) / 2, (x * x * -0.5).exp() * (2 * math.pi) ** -0.5
    bent = ((2 / math.pi) ** 0.5 * (x + 0.044715 * x**3)).tanh()
    return (1 + bent) / 2, (1 - bent**2) * (1 + 3 * 0.044715 * x**2) * (2 * math.pi) ** -0.5


@decomposes("gelu_backward")
def _gelu_backward(grad: Tensor, x: Tensor, approximate: str) -> Tensor:
    gate, slope = _gate(x, approximate)
    return grad * (gate + x * slope)


@decomposes("mish_backward")
def _mish_backward(grad: Tensor, x: Tensor) -> Tensor:
    gate = softplus(x, threshold=50).tanh()
    return grad * (gate + x * x.sigmoid() * (1 - gate**2))


@decomposes("glu")
def _glu(x: Tensor, axis: int) -> Tensor:
    value, gate = x.chunk(2, axis)
    return value * gate.sigmoid()


@decomposes("glu_backward")
def _glu_backward(grad: Tensor, x: Tensor, axis: int) -> Tensor:
    value, gate = x.chunk(2, axis)
    gate = gate.sigmoid()
    return torch.cat([grad * gate, grad * value * gate * (1 - gate)], axis)


@decomposes("hardswish_backward")
def _hardswish_backward(grad: Tensor, x: Tensor) -> Tensor:
    return torch.where(x < 3, grad * (x / 3 + 0.5), grad).masked_fill(x <= -3, 0)


@decomposes("_prelu_kernel_backward")
def _prelu_backward(grad: Tensor, x: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(x > 0, grad, slope * grad), (x * grad).masked_fill(x > 0, 0)


decomposes("celu")(lambda x, alpha: _elu(x, alpha, 1, 1 / alpha))
decomposes("gelu")(lambda x, approximate: x * _gate(x, approximate)[0])
decomposes("mish")(lambda x: x * softplus(x, threshold=50).tanh())
decomposes("hardtanh")(torch.clamp)
decomposes("hardtanh_backward")(lambda g, x, low, high: g.masked_fill((x <= low) | (x >= high), 0))
decomposes("hardswish")(lambda x: x * (x + 3).clamp(0, 6) / 6)
decomposes("_prelu_kernel")(lambda x, slope: torch.where(x > 0, x, slope * x))

# Norms. All standardise along some axes, and then scale and shift along others.


def _standardised(x: Tensor, axes: list[int], eps: float) -> tuple[Tensor, Tensor, Tensor]:
    mean = x.mean(axes, True)
    precision = ((x - mean).square().mean(axes, True) + eps).rsqrt()
    return (x - mean) * precision, mean, precision


def _through_standardising(grad: Tensor, z: Tensor, axes: list[int]) -> Tensor:
    return grad - grad.mean(axes, True) - z * (grad * z).mean(axes, True)


def _affine(z: Tensor, weight: Tensor | None, bias: Tensor | None, shape: Sequence[int]) -> Tensor:
    z = z if weight is None else z * weight.view(shape)
    return z if bias is None else z + bias.view(shape)


def _wanted(mask: Mask, *gradients: Tensor) -> Gradients:
    return [x if is_wanted else None for x, is_wanted in zip(gradients, mask, strict=True)]


def _by_channel(x: Tensor) -> tuple[list[int], list[int]]:
    """The shape that broadcasts along the channels, and all other axes."""
    return [-1, *[1] * (x.dim() - 2)], [0, *range(2, x.dim())]


@decomposes("native_layer_norm")
def _layer_norm(x: Tensor, shape: list[int], weight: Any, bias: Any, eps: float) -> Any:
    z, mean, precision = _standardised(x, list(range(-len(shape), 0)), eps)
    return _affine(z, weight, bias, shape), mean, precision


@decomposes("native_layer_norm_backward")
def _layer_norm_backward(grad: Tensor, x: Tensor, shape: list[int], *rest: Any) -> Gradients:
    mean, precision, weight, _, mask = rest
    z, axes = (x - mean) * precision, list(range(-len(shape), 0))
    inner = precision * _through_standardising(_affine(grad, weight, None, shape), z, axes)
    return _wanted(mask, inner, *(y.reshape(-1, *shape).sum(0) for y in (grad * z, grad)))


@decomposes("native_group_norm")
def _group_norm(x: Tensor, weight: Any, bias: Any, *rest: Any) -> Any:
    batch, _, _, groups, eps = rest
    z, mean, precision = _standardised(x.reshape(batch, groups, -1), [2], eps)
    result = _affine(z.reshape(x.shape), weight, bias, _by_channel(x)[0])
    return result, mean[..., 0], precision[..., 0]


@decomposes("native_group_norm_backward")
def _group_norm_backward(grad: Tensor, x: Tensor, *rest: Any) -> Gradients:
    mean, precision, weight, *_, mask = rest
    (shape, others), grouped = _by_channel(x), (*mean.shape, -1)
    z = (x.reshape(grouped) - mean[..., None]) * precision[..., None]
    inner = _through_standardising(_affine(grad, weight, None, shape).reshape(grouped), z, [2])
    sums = (y.sum(others) for y in (grad * z.reshape(x.shape), grad))
    return _wanted(mask, (precision[..., None] * inner).reshape(x.shape), *sums)


@decomposes("native_batch_norm")
def _batch_norm(x: Tensor, weight: Any, bias: Any, *rest: Any) -> Any:
    (mean, variance, is_training, _, eps), (shape, others) = rest, _by_channel(x)
    if not is_training:
        z = (x - mean.view(shape)) * (variance.view(shape) + eps).rsqrt()
        return _affine(z, weight, bias, shape), x.new_empty(0), x.new_empty(0)
    if mean is not None:  # It changes its running statistics.
        return None
    z, mean, precision = _standardised(x, others, eps)
    return _affine(z, weight, bias, shape), mean.flatten(), precision.flatten()


@decomposes("native_batch_norm_backward")
def _batch_norm_backward(grad: Tensor, x: Tensor, weight: Any, *rest: Any) -> Gradients:
    (running_mean, variance, mean, precision, is_training, eps, mask) = rest
    if not is_training:
        mean, precision = running_mean, (variance + eps).rsqrt()
    shape, others = _by_channel(x)
    z, inner = (x - mean.view(shape)) * precision.view(shape), _affine(grad, weight, None, shape)
    inner = _through_standardising(inner, z, others) if is_training else inner
    return _wanted(mask, precision.view(shape) * inner, (grad * z).sum(others), grad.sum(others))


# Convolutions and pooling, as operations on the windows of their input.


def _windows(x: Tensor, sizes: Sequence[int], steps: Sequence[int], gaps: Sequence[int]) -> Tensor:
    """From (batch, channel, *places) to (batch, channel, *places of windows, *within them)."""
    for axis, size in enumerate(sizes):
        gap = gaps[axis % len(gaps)]
        x = x.unfold(2 + axis, (size - 1) * gap + 1, steps[axis % len(steps)])[..., ::gap]
    return x


class _Convolution:
    """A product for each group, of weights by channel with `columns` by batch and place."""

    def __init__(self, x: Tensor, weight: Tensor, *options: Any) -> None:
        steps, margins, gaps, _, _, self.groups = options
        self.rank = rank = x.dim() - 2
        self.widths = [margins[axis % len(margins)] for axis in reversed(range(rank)) for _ in "ab"]
        self.padded, self._shape = pad(x, self.widths), (weight.shape[2:], steps, gaps)
        self.weights = weight.reshape(self.groups, len(weight) // self.groups, -1)
        self.is_supported = self.windows(self.padded).numel() <= MAX_WINDOWS

    def windows(self, x: Tensor) -> Tensor:
        within, places = range(2 + self.rank, 2 + 2 * self.rank), range(2, 2 + self.rank)
        return _windows(x, *self._shape).permute(1, *within, 0, *places)

    def columns(self, x: Tensor) -> Tensor:
        return self.windows(x).reshape(self.groups, self.weights.size(2), -1)


@decomposes("convolution")
def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Tensor | None:
    if options[3] or not (form := _Convolution(x, weight, *options)).is_supported:
        return None
    places = form.windows(form.padded).shape[1 + form.rank :]
    result = (form.weights @ form.columns(form.padded)).view(-1, *places).transpose(0, 1)
    return _affine(result, None, bias, _by_channel(x)[0])


@decomposes("convolution_backward")
def _convolve_backward(grad: Tensor, x: Tensor, weight: Tensor, *rest: Any) -> Gradients | None:
    _, *options, mask = rest
    if options[3] or not (form := _Convolution(x, weight, *options)).is_supported:
        return None
    rows = grad.transpose(0, 1).reshape(*form.weights.shape[:2], -1)
    inner = summed_at(form.padded, form.columns(positions(form.padded)), form.weights.mT @ rows)
    by_weight = (rows @ form.columns(form.padded).mT).view(weight.shape)
    inner = pad(inner, [-width for width in form.widths])
    return _wanted(mask, inner, by_weight, grad.sum(_by_channel(x)[1]))


def _pooled(x: Tensor, sizes: list[int], steps: list[int], *irregular: Any) -> Tensor | None:
    """The flat windows of a plain pooling in two dimensions."""
    if any(any(option) if isinstance(option, list) else option for option in irregular):
        return None
    windows = _windows(x.reshape(1, -1, *x.shape[-2:]), (sizes * 2)[-2:], steps or sizes, [1])
    return windows.reshape(*x.shape[:-2], *windows.shape[2:4], -1)


@decomposes("avg_pool2d")
def _average_pool(x: Tensor, sizes: list[int], steps: list[int], *rest: Any) -> Tensor | None:
    margins, rounds_up, _, divisor = rest
    windows = _pooled(x, sizes, steps, margins, rounds_up, divisor)
    return None if windows is None else windows.mean(-1)


@decomposes("avg_pool2d_backward")
def _average_pool_backward(grad: Tensor, x: Tensor, *rest: Any) -> Tensor | None:
    places = _pooled(positions(x), *rest[:4], rest[5])
    return None if places is None else summed_at(x, places, grad[..., None] / places.size(-1))


@decomposes("max_pool2d_with_indices")
def _max_pool(x: Tensor, sizes: list[int], steps: list[int], *rest: Any) -> Any:
    margins, gaps, rounds_up = rest
    options = sizes, steps, margins, [gap - 1 for gap in gaps], rounds_up
    places = _pooled(positions(x) % (x.size(-2) * x.size(-1)), *options)
    if places is None or (windows := _pooled(x, *options)) is None:
        return None
    top, within = windows.max(-1, True)
    return top[..., 0], places.gather(-1, within)[..., 0]


@decomposes("max_pool2d_with_indices_backward")
def _max_pool_backward(grad: Tensor, x: Tensor, *rest: Any) -> Tensor:
    zeros = x.new_zeros(x.shape).flatten(-2)
    return zeros.scatter_add(-1, rest[-1].flatten(-2), grad.flatten(-2)).view(x.shape)


def _padded(operation: Callable[..., Tensor], x: Tensor, widths: list[int]) -> Tensor:
    return torch.take(x, operation(positions(x).double(), widths).long())


def _padded_backward(operation: Callable[..., Tensor], grad: Tensor, x: Tensor, *how: Any) -> Any:
    return summed_at(x, operation(positions(x).double(), *how).long(), grad)


for _name in (f"{kind}_pad{rank}d" for kind in ("reflection", "replication") for rank in (1, 2, 3)):
    decomposes(_name)(partial(_padded, getattr(torch.ops.aten, _name)))
    decomposes(f"{_name}_backward")(partial(_padded_backward, getattr(torch.ops.aten, _name)))
