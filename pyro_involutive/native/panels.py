"""The layout of a tall constant matrix, which `vectors.h` describes."""

import math

from torch import Tensor

from .graph import TILE, Buffer, Expr, Region

PANEL = 32


def in_panels(matrix: Tensor) -> tuple[Buffer, Region]:
    """With the region that stands for its rows. Zeros fill the last tile."""
    rows, columns = matrix.shape
    panels = matrix.new_zeros(math.ceil(rows / TILE) * TILE // PANEL, columns, PANEL)
    whole, rest = divmod(rows, PANEL)
    panels[:whole] = matrix[: rows - rest].unflatten(0, (whole, PANEL)).mT
    panels[whole : whole + 1, :, :rest] = matrix[rows - rest :].mT
    return Buffer(panels.numel(), data=panels.flatten()), Region((rows,), (columns,), 0)


def from_panels(rows: Expr) -> Tensor:
    assert rows.buffer and rows.buffer.data is not None and rows.region
    (count,), (columns,), _ = rows.region
    return rows.buffer.data.view(-1, columns, PANEL).mT.reshape(-1, columns)[:count]
