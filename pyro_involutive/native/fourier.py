"""Complex arithmetic and Fourier transforms, in real operations.

A rule is a decomposition that gives a complex result as real pairs on a last axis.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .decompositions import DECOMPOSITIONS
from .lowering import Rule, reduced_axes, registrar

# Small transforms are products with a matrix. Beyond these sizes a callback to torch is quicker.
RADIX, MAX_PRIME, MAX_ELEMENTS = 16, 256, 2**15

ON_COMPLEX: dict[str, Rule] = {
    name: DECOMPOSITIONS[name] for name in ("select_backward", "slice_backward", "constant_pad_nd")
}
on_complex = registrar(ON_COMPLEX)


def _parts(z: Any) -> tuple[Any, Any]:
    """The imaginary part of a real operand is None."""
    if not isinstance(z, Tensor):
        return (z.real, z.imag) if isinstance(z, complex) else (z, None)
    if not z.is_complex():
        return z.double(), None
    real, imaginary = torch.view_as_real(z.conj() if z.is_conj() else z).unbind(-1)
    return real, -imaginary if z.is_conj() else imaginary


def _joined(real: Tensor, imaginary: Any) -> Tensor:
    imaginary = torch.as_tensor(0.0 if imaginary is None else imaginary, dtype=real.dtype)
    return torch.stack(torch.broadcast_tensors(real, imaginary), -1)


@on_complex("mul")
def _multiply(z: Tensor, w: Any) -> Tensor:
    (a, b), (c, d) = _parts(z), _parts(w)
    if b is None or d is None:
        return _joined(a * c, a * d if b is None else b * c)
    return _joined(a * c - b * d, a * d + b * c)


@on_complex("div.Tensor", "div.Scalar")
def _divide(z: Tensor, w: Any) -> Tensor | None:
    (a, b), (c, d) = _parts(z), _parts(w)
    return _joined(a / c, b / c) if d is None else None


@on_complex("add")
def _add(z: Tensor, w: Any, alpha: float) -> Tensor | None:
    (a, b), (c, d) = _parts(z), _parts(w)
    if isinstance(alpha, complex):
        return None
    return _joined(a + alpha * c, b if d is None else alpha * d + (0 if b is None else b))


@on_complex("copy")
def _copy(target: Tensor, source: Tensor, *options: Any) -> Tensor | None:
    return _joined(*_parts(source)).expand(*target.shape, 2) if target.is_complex() else None


@on_complex("_to_copy")
def _convert(z: Tensor, dtype: torch.dtype | None, *options: Any) -> Tensor | None:
    return _joined(*_parts(z)) if dtype in (None, torch.complex128) else None


@on_complex("sum.dim_IntList", "sum.default")
def _sum(z: Tensor, axes: Any = None, keepdim: bool = False, *options: Any) -> Tensor | None:
    axes = reduced_axes(z.dim(), axes if isinstance(axes, list) else None)
    return _joined(*(x.sum(axes, keepdim) for x in _parts(z))) if z.is_complex() else None


@on_complex("sgn")
def _direction(z: Tensor) -> Tensor:
    size = torch.hypot(*_parts(z))
    return _joined(*((part / size).masked_fill(size == 0, 0) for part in _parts(z)))


@on_complex("exp")
def _exp(z: Tensor) -> Tensor:
    size, angle = _parts(z)
    return size.exp()[..., None] * _joined(angle.cos(), angle.sin())


@on_complex("cat")
def _cat(parts: Sequence[Tensor], axis: int) -> Tensor:
    return torch.cat([_joined(*_parts(z)) for z in parts], axis % parts[0].dim())


on_complex("sub")(lambda z, w, alpha: _add(z, w, -alpha))
on_complex("neg")(lambda z: -_joined(*_parts(z)))
on_complex("abs")(lambda z: torch.hypot(*_parts(z)))
on_complex("clone")(lambda z, memory_format: _joined(*_parts(z)))
on_complex("complex")(_joined)


def _roots(rows: int, columns: int, order: int, sign: int) -> tuple[Tensor, Tensor]:
    """The root of unity of this order, to the power of the row times the column."""
    powers = torch.arange(rows)[:, None] * torch.arange(columns) % order
    angles = powers.double() * (sign * 2 * math.pi / order)
    return angles.cos(), angles.sin()


def _first_factor(length: int) -> int:
    factors = [k for k in range(2, min(length, MAX_PRIME) + 1) if length % k == 0] or [length]
    return max((k for k in factors if k <= RADIX), default=factors[0])


def _along_rows(planes: Tensor, sign: int) -> Tensor | None:
    """Cooley and Tukey's recursion along the middle axis of real and imaginary planes."""
    _, length, width = planes.shape
    if (first := _first_factor(length)) > MAX_PRIME:
        return None
    (cos, sin), rest = _roots(first, first, first, sign), length // first
    matrix = torch.cat([torch.cat([cos, -sin], 1), torch.cat([sin, cos], 1)])
    planes = (matrix @ planes.reshape(2 * first, -1)).view(2, first, rest, width)
    if rest == 1:
        return planes[:, :, 0]
    (a, b), (cos, sin) = planes, (x[..., None] for x in _roots(first, rest, length, sign))
    turned = torch.stack([(a * cos - b * sin).transpose(0, 1), (a * sin + b * cos).transpose(0, 1)])
    result = _along_rows(turned.reshape(2, rest, -1), sign)
    return None if result is None else result.reshape(2, length, width)


def _transform(pairs: Tensor, axes: Sequence[int], scaling: int, sign: int) -> Tensor | None:
    """`scaling` is twice the power of the length that divides the result."""
    if (length := math.prod(pairs.size(axis) for axis in axes)) > MAX_ELEMENTS:
        return None
    planes = pairs.movedim(-1, 0)
    for axis in axes:
        moved = planes.movedim(1 + axis, 1)
        if (result := _along_rows(moved.reshape(2, moved.size(1), -1), sign)) is None:
            return None
        planes = result.reshape(moved.shape).movedim(1, 1 + axis)
    return (planes * length ** (-scaling / 2)).movedim(0, -1)


@on_complex("_fft_c2c")
def _complex_to_complex(z: Tensor, axes: list[int], scaling: int, forward: bool) -> Tensor | None:
    return _transform(_joined(*_parts(z)), axes, scaling, -1 if forward else 1)


@on_complex("_fft_r2c")
def _real_to_complex(x: Tensor, axes: list[int], scaling: int, onesided: bool) -> Tensor | None:
    if (pairs := _complex_to_complex(x, axes, scaling, True)) is None or not onesided:
        return pairs
    return pairs.narrow(axes[-1], 0, x.size(axes[-1]) // 2 + 1)


@on_complex("_fft_c2r")
def _complex_to_real(z: Tensor, axes: list[int], scaling: int, length: int) -> Tensor | None:
    """Each wave that has a mirror image stands for that too."""
    pairs = _joined(*_parts(z)).narrow(axes[-1], 0, length // 2 + 1).movedim(axes[-1], -1)
    counts = 1 + (2 * torch.arange(length // 2 + 1) % length != 0).double()
    padded = torch.nn.functional.pad(pairs * counts, (0, length - len(counts)))
    result = _transform(padded.movedim(-1, axes[-1]), axes, scaling, 1)
    return None if result is None else result[..., 0]
