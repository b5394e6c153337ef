"""The names of the axes of a result, and which of its sites hold whole numbers."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from ..chains.run import ChainRun
from ..posterior.layout import quoted
from ..posterior.observations import is_masked, is_observation
from ..posterior.pyro_program import is_computed
from ..posterior.structures import replay
from ..posterior.supports import is_discrete

Dims = Mapping[str, Sequence[str | None]] | Literal["plates"]


class Description(NamedTuple):
    """What the result needs to know of the model."""

    plates: dict[str, dict[int, str]]  # for each site, the plates of its axes, counted from the end
    events: dict[str, int]  # for each site, the number of last axes that one observation has
    discrete: set[str]
    observed: dict[str, np.ndarray]
    masked: set[str]  # the observed sites of which some entries may not count
    dtypes: dict[str, str]  # for each latent site, the type in which the model draws it

    @staticmethod
    def empty() -> "Description":
        return Description({}, {}, set(), {}, set(), {})


def describe_run(run: ChainRun) -> Description:
    """Describe the model of a chain, from one run of it at the chain's first point."""
    found, sites = describe_trace(replay(run.density, run.start)), run.density.sites
    for name in run.names:
        dtype = sites[name].dtype if name in sites else run.density.draw_dtype
        found.dtypes[name] = str(dtype).removeprefix("torch.")
    return found


def describe_trace(trace: Any) -> Description:
    """Describe a model from one trace, which does not show the types of its latents."""
    found = Description.empty()
    for name, site in trace.nodes.items():
        if site["type"] != "sample" or not hasattr(site["fn"], "event_shape"):
            continue
        events = len(site["fn"].event_shape)
        if is_computed(site) and events == getattr(site["value"], "ndim", 0):
            events = 0  # That is the default of `pyro.deterministic`, which says nothing.
        frames = (frame for frame in site["cond_indep_stack"] if frame.vectorized)
        shape = getattr(site["value"], "shape", ())
        axes = {frame.dim - events: frame for frame in frames if events - frame.dim <= len(shape)}
        found.plates[name] = {i: frame.name for i, frame in axes.items() if shape[i] == frame.size}
        found.events[name] = events
        if _is_discrete(site["fn"]):
            found.discrete.add(name)
        if is_observation(site) and isinstance(site["value"], torch.Tensor):
            found.observed[name] = site["value"].detach().cpu().numpy().copy()
        if is_observation(site) and is_masked(site):
            found.masked.add(name)
    return found


def _is_discrete(fn: Any) -> bool:
    try:
        return is_discrete(fn)
    except NotImplementedError:
        return False


class Labels:
    """With neither `coords` nor `dims`, the axes of a site x are x_dim_0, x_dim_1 and so on.

    `earlier` has the axes of each site in an earlier result, with None for those without a name.
    Their names are kept where they still fit, unless `coords` or `dims` ask for others.
    """

    def __init__(
        self,
        coords: Mapping[str, Any] | None,
        dims: Dims | None,
        earlier: Mapping[str, Sequence[str | None]] | None = None,
    ) -> None:
        if isinstance(dims, str) and dims != "plates":
            raise ValueError(f'dims must be "plates" or a dict of names for axes, not {dims!r}.')
        self.coords = {axis: np.asarray(labels) for axis, labels in (coords or {}).items()}
        self._dims = {} if dims is None or isinstance(dims, str) else dims
        self._earlier = earlier if earlier and dims != "plates" else {}
        had_names = any(map(any, self._earlier.values()))
        self._names_plates = coords is not None or dims is not None or had_names

    def axes(
        self, shapes: Mapping[tuple[str, str], Sequence[int]], model: Description
    ) -> dict[tuple[str, str], list[str]]:
        """For each group and site, the names of its own axes. Raises if the labels do not fit."""
        sites = {name for _, name in shapes}
        if unknown := sorted(self._dims.keys() - sites - self._earlier.keys()):
            raise ValueError(f"dims names {quoted(unknown)}, which is no site of the result.")
        found: dict[tuple[str, str], list[str]] = {}
        sizes = {axis: len(labels) for axis, labels in self.coords.items()}
        for (group, name), shape in shapes.items():
            # The log-likelihood has one number for each observation, and so lacks its axes.
            lacking = model.events.get(name, 0) if group == "log_likelihood" else 0
            given = self._dims.get(name, ())
            given = [given] if isinstance(given, str) else given
            if len(given) > len(shape) + lacking:
                raise ValueError(f'dims gives site "{name}" {len(given)} axes, but it has fewer.')
            axes = found[group, name] = []
            earlier = self._earlier.get(name, ())
            for index, size in enumerate(shape):
                axis = given[index] if index < len(given) else None
                plate = model.plates.get(name, {}).get(index - len(shape) - lacking)
                if len(earlier) == len(shape) + lacking and plate not in self.coords:
                    plate = earlier[index] or plate
                axis = axis or self._default(f"{name}_dim_{index}", plate, size, sizes, sites)
                if axis in sites or axis in ("chain", "draw", *axes):
                    raise ValueError(
                        f'dims calls an axis of site "{name}" "{axis}", which is taken.'
                    )
                is_own = not given and axis not in self.coords and axis != plate
                if not is_own and sizes.setdefault(axis, size) != size:
                    raise ValueError(
                        f'Axis "{axis}" of site "{name}" has length {size}, but coords or another '
                        f"site give it {sizes[axis]}."
                    )
                axes.append(axis)
        return found

    def _default(
        self, axis: str, plate: str | None, size: int, sizes: dict[str, int], sites: set[str]
    ) -> str:
        fits = plate in self.coords or sizes.get(plate or "", size) == size
        if plate and self._names_plates and fits and axis not in self.coords:
            axis = plate
        while axis in sites or axis in ("chain", "draw"):  # xarray would take a site for its index.
            axis += "_"
        return axis
