"""A run's draws as ArviZ data."""

import json
import math
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..posterior.state import Failure
from .segments import Columns
from .store import DOUBLE, Store

MAX_IN_MEMORY = 2**24  # bytes, if there is a checkpoint
MAX_JUDGED = 4000  # draws of each chain

Groups = dict[str, dict[str, np.ndarray]]


class Results(NamedTuple):
    groups: Groups
    judged: dict[str, np.ndarray]  # the posterior, thinned to a bounded size


def collect(store: Store, chains: Sequence[int], count: int) -> Results:
    """The first `count` draws of these chains. Many are mapped from a file of their own, which
    has no name, so that they need neither memory nor the checkpoint."""
    shape, stride = (len(chains), count, store.width), math.ceil(count / MAX_JUDGED)
    failure = _starts(store.columns)["sample_stats", "failure"]
    is_large = store.folder is not None and math.prod(shape) * DOUBLE.itemsize > MAX_IN_MEMORY
    file = tempfile.TemporaryFile(dir=store.folder) if is_large else None  # noqa: SIM115
    table = np.empty((0, 0, 0) if file else shape)
    diverging, thinned = np.empty(shape[:2], bool), []
    for index, chain in enumerate(chains):
        done = 0
        for rows in store.chunks(chain, count):
            if file:
                file.write(rows.data)
                thinned.append(rows[-done % stride :: stride].copy())
            else:
                table[index, done : done + len(rows)] = rows
            diverging[index, done : done + len(rows)] = rows[:, failure] == Failure.DIVERGENCE
            done += len(rows)
    few = np.concatenate(thinned).reshape(len(chains), -1, shape[2]) if file else table[:, ::stride]
    if file:
        with file:
            file.flush()
            table = np.asarray(np.memmap(file, DOUBLE, "c", shape=shape))
    groups, judged = _split(table, store.columns), _split(few, store.columns)
    reported = (name for name, x in judged["sample_stats"].items() if not np.isnan(x).all())
    groups["sample_stats"] = {name: groups["sample_stats"][name] for name in reported}
    groups["sample_stats"]["diverging"] = diverging
    return Results(groups, judged["posterior"])


def _starts(columns: Columns) -> dict[tuple[str, str], int]:
    ends = np.cumsum([0, *(math.prod(shape) for _, _, shape in columns)])
    return {(group, name): int(end) for (group, name, _), end in zip(columns, ends, strict=False)}


def _split(table: np.ndarray, columns: Columns) -> Groups:
    groups: Groups = defaultdict(dict)
    for (group, name, shape), start in zip(columns, _starts(columns).values(), strict=True):
        part = table[..., start : start + math.prod(shape)]
        groups[group][name] = part.reshape(*table.shape[:2], *shape)
    return dict(groups)


def to_arviz(groups: Groups, diagnostics: list[dict[str, Any]], seed: int) -> Any:
    """An `InferenceData` before ArviZ 1.0, and a `DataTree` from then on."""
    statistics, steps = groups["sample_stats"], [chain.get("step size") for chain in diagnostics]
    if None not in steps:
        shape = statistics["diverging"].shape
        statistics["step_size"] = np.broadcast_to(np.array(steps)[:, None], shape)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # It announces 1.0.
        import arviz  # It takes longer than most runs, so Pyro's driver should not wait for it.
    import xarray

    datasets = {group: _dataset(arrays) for group, arrays in groups.items()}
    datasets["posterior"].attrs.update(inference_library="pyro_involutive", seed=str(seed))
    datasets["sample_stats"].attrs["diagnostics"] = json.dumps(diagnostics, default=vars)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def _dataset(arrays: dict[str, np.ndarray]) -> Any:
    """ArviZ's `from_dict` would make an index of the draws for each array, as large as it."""
    import xarray

    def axes(name: str, x: np.ndarray) -> list[str]:
        return ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(x.ndim - 2))]

    dataset = xarray.Dataset({name: (axes(name, x), x) for name, x in arrays.items()})
    return dataset.assign_coords({axis: dataset.get_index(axis) for axis in dataset.dims})
