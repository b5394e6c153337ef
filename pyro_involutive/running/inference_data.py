"""Arrays of draws as ArviZ data."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .labels import Description, Labels
from .tables import Groups


def import_arviz() -> tuple[Any, Any]:
    """Import ArviZ and xarray. That takes longer than most runs, so it is done only when needed."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # It announces 1.0.
        import arviz
    import xarray

    return arviz, xarray


def to_datasets(groups: Groups, model: Description, labels: Labels) -> dict[str, Any]:
    """Return an xarray `Dataset` for each group, and one for the model's observed data."""
    from pandas import RangeIndex  # xarray would list a range, at 45 bytes for each draw.

    observed = {
        name: x.astype(np.int64) if name in model.discrete and (x == np.round(x)).all() else x
        for name, x in model.observed.items()
    }
    groups = groups | ({"observed_data": observed} if observed else {})
    leading = {group: [] if group == "observed_data" else ["chain", "draw"] for group in groups}
    shapes = {(g, n): x.shape[len(leading[g]) :] for g in groups for n, x in groups[g].items()}
    axes, datasets, xarray = labels.axes(shapes, model), {}, import_arviz()[1]
    for group, arrays in groups.items():
        # ArviZ's `from_dict` would make an index of the draws for each array, as large as it.
        dataset = xarray.Dataset(
            {n: (leading[group] + axes[group, n], x) for n, x in arrays.items()}
        )
        sizes = dataset.sizes.items()
        indices = {axis: labels.coords.get(str(axis), RangeIndex(n)) for axis, n in sizes}
        datasets[group] = dataset.assign_coords(indices)
    for name in model.masked & groups.get("log_likelihood", {}).keys():
        datasets["log_likelihood"] = _without_masked_rows(datasets["log_likelihood"], name)
    return datasets


def to_arviz(datasets: Mapping[str, Any]) -> Any:
    """Return an `InferenceData` before ArviZ 1.0, and a `DataTree` from then on."""
    arviz, xarray = import_arviz()
    if not arviz.__version__.startswith("0."):
        return xarray.DataTree.from_dict(datasets)
    data = arviz.InferenceData(**datasets)
    if "posterior" in datasets:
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
