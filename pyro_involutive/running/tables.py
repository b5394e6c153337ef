"""Draws as rows of doubles, and a table of such rows as one array for each site."""

import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

CHUNK = 2**22  # bytes that are read or computed at a time
MAX_IN_MEMORY = 2**24  # bytes, if there is a folder for larger tables
DOUBLE = np.dtype("<f8")

Key = tuple[str, str]  # an ArviZ group and a site
Shapes = dict[Key, tuple[int, ...]]
Columns = list[list[Any]]  # the group, name and shape of each part of a row
Groups = dict[str, dict[str, np.ndarray]]  # for each group and site, an array by chain and draw


def steady_shapes(runs: Sequence[Mapping[Key, Tensor]]) -> tuple[Shapes, list[str]]:
    """Return the shapes that are the same in all runs of a model, and the other sites' names."""
    shapes = {
        key: tuple(value.shape)
        for key, value in runs[0].items()
        if all(key in run and run[key].shape == value.shape for run in runs)
    }
    return shapes, sorted({name for run in runs for _, name in run.keys() - shapes})


def as_row(values: Mapping[Key, Tensor], shapes: Shapes, like: Tensor) -> Tensor:
    """Flatten values into one row, with NaN for any that are absent or have another shape."""
    parts = (
        values[key]
        if key in values and values[key].shape == shape
        else like.new_full(shape, math.nan)
        for key, shape in shapes.items()
    )
    return torch.cat([part.reshape(-1).to(like) for part in parts])


def width_of(columns: Columns) -> int:
    return sum(math.prod(shape) for _, _, shape in columns)


def places_of(columns: Columns) -> dict[Key, slice]:
    """Return the part of a row that each site takes."""
    ends = np.cumsum([0, *(math.prod(shape) for _, _, shape in columns)]).tolist()
    return {(group, name): slice(*ends[i : i + 2]) for i, (group, name, _) in enumerate(columns)}


def to_groups(
    chunks: Callable[[], Iterator[np.ndarray]],
    size: tuple[int, int],
    columns: Columns,
    counts: Collection[Key],
    folder: Path | None,
) -> Groups:
    """Gather rows into arrays, which are all views of one table.

    Args:
        chunks: Yields all rows, chain by chain and a few at a time. It is called several times.
        size: The number of chains, and of rows in each.
        columns: What a row holds.
        counts: The sites that become integers, unless some of their values are absent.
        folder: Where a large table is kept, in a file without a name, so that it needs no memory.
    """
    places, shape = places_of(columns), (*size, width_of(columns))
    integers = {key for key in counts if key in places}
    for rows in chunks() if integers else ():
        integers = {key for key in integers if _are_whole(rows[:, places[key]])}

    def converted() -> Iterator[np.ndarray]:
        """Integers take the place of their doubles, so that they need no array of their own."""
        for rows in chunks():
            rows = rows.copy()
            for key in integers:
                rows.view(np.int64)[:, places[key]] = rows[:, places[key]].astype(np.int64)
            yield rows

    if folder is not None and math.prod(shape) * DOUBLE.itemsize > MAX_IN_MEMORY:
        # If the disk has no room for a second copy, memory has to do.
        with suppress(OSError), tempfile.TemporaryFile(dir=folder) as file:
            for rows in converted():
                file.write(rows.data)
            file.flush()
            return split(np.asarray(np.memmap(file, DOUBLE, "c", shape=shape)), columns, integers)
    table, done = np.empty((math.prod(size), shape[-1])), 0
    for rows in converted():
        table[done : done + len(rows)] = rows
        done += len(rows)
    return split(table.reshape(shape), columns, integers)


def split(table: np.ndarray, columns: Columns, integers: Collection[Key] = ()) -> Groups:
    """Return views of a table by chain and draw, in which the `integers` are stored as int64."""
    groups: Groups = defaultdict(dict)
    for (group, name, shape), place in zip(columns, places_of(columns).values(), strict=True):
        part = (table.view(np.int64) if (group, name) in integers else table)[..., place]
        groups[group][name] = part.reshape(*table.shape[:2], *shape)
    return dict(groups)


def _are_whole(values: np.ndarray) -> bool:
    return bool(((values == np.round(values)) & (np.abs(values) < 2.0**63)).all())
