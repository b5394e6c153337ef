"""A run's draws as arrays, and those as ArviZ data."""

import json
import math
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..chains.convergence import Record
from ..chains.tails import BATCH, Tails
from ..posterior.state import Failure
from .labels import Description, Labels
from .segments import Columns
from .store import DOUBLE, Store

MAX_IN_MEMORY = 2**24  # bytes, if there is a checkpoint
MAX_JUDGED = 4000  # draws of each chain
COUNTS = {("sample_stats", name) for name in ("failure", "n_steps", "tree_depth")}

Key = tuple[str, str]
Groups = dict[str, dict[str, np.ndarray]]


class Results(NamedTuple):
    groups: Groups
    record: Record  # what the warnings need of them, at a bounded size


def collect(store: Store, chains: Sequence[int], count: int, discrete: Collection[str]) -> Results:
    """The first `count` draws of these chains. Many are mapped from a file of their own, which
    has no name, so that they need neither memory nor the checkpoint."""
    shape, places = (len(chains), count, store.width), _places(store.columns)
    stride, thinned, diverging = math.ceil(count / MAX_JUDGED), [], np.empty(shape[:2], bool)
    has_gaps, is_reported = np.zeros((2, store.width), bool)
    for index, done, rows in _chunks(store, chains, count):
        thinned.append(rows[-done % stride :: stride].copy())
        failures = rows[:, places["sample_stats", "failure"].start]
        diverging[index, done : done + len(rows)] = failures == Failure.DIVERGENCE
        has_gaps |= (gaps := np.isnan(rows)).any(0)
        is_reported |= ~gaps.all(0)
    counted = COUNTS | {("posterior", name) for name in discrete}
    integers = [key for key in counted & places.keys() if not has_gaps[places[key]].any()]

    def chunks() -> Iterator[tuple[int, int, np.ndarray]]:
        """Integers take the place of their doubles, so that they need no array of their own."""
        for index, done, rows in _chunks(store, chains, count):
            rows = rows.copy()
            for key in integers:
                rows.view(np.int64)[:, places[key]] = rows[:, places[key]].astype(np.int64)
            yield index, done, rows

    table = None
    if store.folder is not None and math.prod(shape) * DOUBLE.itemsize > MAX_IN_MEMORY:
        # If the disk has no room for a second copy, memory has to do.
        with suppress(OSError), tempfile.TemporaryFile(dir=store.folder) as file:
            for _, _, rows in chunks():
                file.write(rows.data)
            file.flush()
            table = np.asarray(np.memmap(file, DOUBLE, "c", shape=shape))
    if table is None:
        table = np.empty(shape)
        for index, done, rows in chunks():
            table[index, done : done + len(rows)] = rows
    groups = _split(table, store.columns, integers)
    statistics = groups["sample_stats"].items()
    reported = {n: x for n, x in statistics if is_reported[places["sample_stats", n]].any()}
    groups["sample_stats"] = reported | {"diverging": diverging}
    few = np.concatenate(thinned).reshape(len(chains), -1, store.width)
    return Results(groups, _record(groups, _split(few, store.columns, ())["posterior"], chains))


def _record(groups: Groups, thinned: dict[str, np.ndarray], chains: Sequence[int]) -> Record:
    statistics, tails = groups["sample_stats"], Tails()
    for index, failures in enumerate(statistics["failure"]):
        for start in range(0, len(failures), BATCH):
            rows = {
                name: x[index, start : start + BATCH] for name, x in groups["posterior"].items()
            }
            tails.add(rows, failures[start : start + BATCH])

    def latest(name: str) -> dict[int, np.ndarray]:
        return dict(zip(chains, statistics[name][:, -MAX_JUDGED:], strict=True))

    lp = latest("lp") if "lp" in statistics else {}
    return Record(thinned, lp, latest("energy") if "tree_depth" in statistics else {}, tails)


def _chunks(store: Store, chains: Sequence[int], count: int) -> Iterator[tuple[int, int, Any]]:
    for index, chain in enumerate(chains):
        done = 0
        for rows in store.chunks(chain, count):
            yield index, done, rows
            done += len(rows)


def _places(columns: Columns) -> dict[Key, slice]:
    ends = np.cumsum([0, *(math.prod(shape) for _, _, shape in columns)]).tolist()
    return {(group, name): slice(*ends[i : i + 2]) for i, (group, name, _) in enumerate(columns)}


def _split(table: np.ndarray, columns: Columns, integers: Collection[Key]) -> Groups:
    groups: Groups = defaultdict(dict, posterior={})
    for (group, name, shape), place in zip(columns, _places(columns).values(), strict=True):
        part = (table.view(np.int64) if (group, name) in integers else table)[..., place]
        groups[group][name] = part.reshape(*table.shape[:2], *shape)
    return dict(groups)


def import_arviz() -> tuple[Any, Any]:
    """With xarray. That takes longer than most runs, so Pyro's driver should not wait for it."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # It announces 1.0.
        import arviz
    import xarray

    return arviz, xarray


def to_arviz(
    groups: Groups, model: Description, labels: Labels, diagnostics: list[dict[str, Any]], seed: int
) -> Any:
    """An `InferenceData` before ArviZ 1.0, and a `DataTree` from then on."""
    statistics, steps = groups["sample_stats"], [chain.get("step size") for chain in diagnostics]
    size = statistics["diverging"].shape
    if None not in steps:
        statistics["step_size"] = np.broadcast_to(np.array(steps)[:, None], size)
    groups = groups | ({"observed_data": dict(model.observed)} if model.observed else {})
    for name in model.discrete:
        for arrays in (groups.get(x, {}) for x in ("observed_data", "posterior_predictive")):
            if name in arrays and (arrays[name] == np.round(arrays[name])).all():
                arrays[name] = arrays[name].astype(np.int64)
    arviz, xarray = import_arviz()
    from pandas import RangeIndex  # xarray would list a range, at 45 bytes for each draw.

    leading = {group: [] if group == "observed_data" else ["chain", "draw"] for group in groups}
    shapes = {(g, n): x.shape[len(leading[g]) :] for g in groups for n, x in groups[g].items()}
    axes, datasets = labels.axes(shapes, model), {}
    for group, arrays in groups.items():
        # ArviZ's `from_dict` would make an index of the draws for each array, as large as it.
        dataset = xarray.Dataset(
            {n: (leading[group] + axes[group, n], x) for n, x in arrays.items()}
        )
        sizes = dict(zip(leading[group], size, strict=False)) | dict(dataset.sizes)
        indices = {axis: labels.coords.get(str(axis), RangeIndex(n)) for axis, n in sizes.items()}
        datasets[group] = dataset.assign_coords(indices)
    for name in model.masked & groups.get("log_likelihood", {}).keys():
        datasets["log_likelihood"] = _without_masked_rows(datasets["log_likelihood"], name)
    datasets["posterior"].attrs.update(inference_library="pyro_involutive", seed=str(seed))
    datasets["sample_stats"].attrs["diagnostics"] = json.dumps(diagnostics, default=vars)
    if not arviz.__version__.startswith("0."):
        return xarray.DataTree.from_dict(datasets)
    data = arviz.InferenceData(**datasets)
    data.posterior = datasets["posterior"]  # ArviZ drops a group without variables.
    return data


def _without_masked_rows(log_likelihood: Any, name: str) -> Any:
    """Drop the observations of a site that count in no draw, which LOO would take for data.

    The rest keep their axis and its labels if the site has a single axis to itself. Otherwise they
    get a new axis, labelled by their places in the flattened site.
    """
    terms = log_likelihood[name]
    is_kept = terms.values.any((0, 1))
    if is_kept.all():
        return log_likelihood
    others, axes = log_likelihood.drop_vars(name), terms.dims[2:]
    own_axes = [axis for axis in axes if not any(axis in x.dims for x in others.values())]
    if len(axes) == 1 and own_axes and is_kept.any():
        return log_likelihood.isel({axes[0]: is_kept})
    others, axis = others.drop_vars(own_axes), f"{name}_row"
    if not is_kept.any():
        return others
    rows = ("chain", "draw", axis), terms.values[:, :, is_kept]
    return others.assign({name: rows}).assign_coords({axis: np.flatnonzero(is_kept)})
