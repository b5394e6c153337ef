"""Named tensors as one flat vector."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

Values = dict[str, Tensor]


class Layout:
    """Sites in the order of their names, each flattened in row-major order."""

    def __init__(self, shapes: Mapping[str, Sequence[int]]) -> None:
        self.shapes = {name: tuple(shapes[name]) for name in sorted(shapes)}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.size, self._text = sum(self.sizes), str(self.shapes)

    def __str__(self) -> str:
        return self._text

    def pack(self, values: Mapping[str, Tensor]) -> Tensor:
        parts = [values[name].flatten().double() for name in self.shapes]
        return torch.cat(parts) if parts else torch.zeros(0, dtype=torch.float64)

    def unpack(self, flat: Tensor) -> Values:
        parts = zip(self.shapes.items(), flat.split_with_sizes(self.sizes), strict=True)
        return {name: x if len(shape) == 1 else x.view(shape) for (name, shape), x in parts}

    def pack_rows(self, rows: Mapping[str, Tensor]) -> Tensor:
        parts = zip(self.shapes, self.sizes, strict=True)
        return torch.cat([rows[name].reshape(len(rows[name]), size) for name, size in parts], 1)

    def unpack_rows(self, rows: Tensor) -> Values:
        parts = zip(self.shapes.items(), rows.split_with_sizes(self.sizes, -1), strict=True)
        return {name: x.view(rows.shape[:-1] + shape) for (name, shape), x in parts}

    def sites_where(self, mask: Tensor) -> list[str]:
        return [name for name, part in self.unpack(mask).items() if part.any()]


class Packed(NamedTuple):
    """Values as one float64 vector, which nobody changes."""

    layout: Layout
    flat: Tensor

    @staticmethod
    def of(values: Mapping[str, Tensor]) -> "Packed":
        return Packed(layout := layout_of(values), layout.pack(values).detach())

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        """In new tensors."""
        return self.layout.unpack(self.flat.to(dtype, copy=True))


def quoted(names: Sequence[str]) -> str:
    """Site names for a message."""
    shown = ", ".join(f'"{name}"' for name in names[:5])
    return shown + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def layout_of(values: Mapping[str, Tensor]) -> Layout:
    """The same object for the same names and shapes, as long as it has been used recently."""
    return _layout(tuple([(name, x.shape) for name, x in values.items()]))


@lru_cache(maxsize=1024)
def _layout(shapes: tuple[tuple[str, torch.Size], ...]) -> Layout:
    return Layout(dict(shapes))
