"""Checks that a model and its new arguments go with the draws from which `predict` starts.

The entries of a site are matched by position, so many mistakes would give plausible numbers.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
from pyro.poutine import Trace

from ..posterior.layout import quoted
from ..posterior.model_warnings import repeated_observations
from ..posterior.observations import is_observation
from ..posterior.pyro_program import scored_sites
from .fitted import Fitted
from .simulation import Simulated


def require_same_entries(fitted: Fitted, coords: Mapping[str, Any]) -> None:
    """Raise if the entries of a fitted site are not at the places where they were fitted."""
    for name in sorted(fitted.shapes.keys() & fitted.draws.keys()):
        if (shape := fitted.draws[name].shape[2:]) != fitted.shapes[name]:
            raise ValueError(
                f'Site "{name}" was fitted with shape {fitted.shapes[name]}, but this result has '
                f"{shape} of it. Select only among chains and draws before you predict."
            )
    for axis in sorted(fitted.labels.keys() & coords.keys()):
        old, new = list(fitted.labels[axis]), list(coords[axis])
        if old != list(range(len(old))) and new[: len(old)] != old:
            raise ValueError(
                f'coords["{axis}"] must begin with the labels that were fitted, in their order: '
                f"{quoted(list(map(str, old)))}. Number the groups as in the fit, with new ones "
                "last."
            )


def require_use_of_draws(fitted: Fitted, simulated: Simulated, redrawn: Collection[str]) -> None:
    """Raise if the predictions ignore what was fitted."""
    sites = [site["name"] for site in scored_sites(simulated.trace)]
    if fitted.draws and {*fitted.draws, *redrawn}.isdisjoint(sites):
        raise ValueError(
            f"The result has draws of {quoted(sorted(fitted.draws))}, but this model has only the "
            f"sites {quoted(sites)}. Pass the model that was fitted."
        )
    unobserved = (n for n in fitted.summed if n in sites and n not in simulated.model.observed)
    if shared := [n for n in unobserved if n not in redrawn and _is_shared(simulated.trace, n)]:
        raise ValueError(
            f"Site {quoted(shared)} was summed out, so the result lacks its posterior, and it is "
            "shared by several rows. Sample it with Gibbs([DiscreteMH(model), NUTS(model)]), or "
            "name it in redraw if it is new and follows its prior."
        )


def doubts(fitted: Fitted, simulated: Simulated) -> Iterator[str]:
    """Yield a message for each sign that the predictions are not the ones that were meant."""
    sites = list(scored_sites(simulated.trace))
    yield from filter(None, map(repeated_observations, filter(is_observation, sites)))
    if reordered := [name for name in fitted.reordered if name in fitted.draws]:
        yield (
            f"The labels of site {quoted(reordered)} are in another order than in the fit, but the "
            "model takes its entries by position. If you have sorted them, predict from the result "
            "as it was before."
        )
    if fitted.observed is None:
        return
    known = {*fitted.draws, *fitted.latents, *fitted.summed, *fitted.observed}
    new = [x["name"] for x in sites if not x["is_observed"] and x["name"] not in known]
    steady = (n for n, x in fitted.draws.items() if not np.isnan(x[0, 0]).any())
    unused = [n for n in steady if n in fitted.latents and n not in simulated.trace.nodes]
    if new and unused:
        yield (
            f"The fitted site {quoted(unused)} is not in this model, whose site {quoted(new)} is "
            "drawn from its prior. If those are meant to be the same, give them the same name."
        )
    plates = _plates(simulated.trace)
    for name in sorted(simulated.model.observed.keys() & fitted.observed.keys()):
        used = (x["name"] for x in sites if not x["is_observed"] and x["name"] in fitted.draws)
        own = [other for other in used if plates[name] and plates[name] <= plates[other]]
        if own and not _begins_with(simulated.model.observed[name], fitted.observed[name]):
            yield (
                f'Site {quoted(own)} has a value for each row of "{name}", whose data are not the '
                f"fitted ones, so these rows get the values of others. If they are new, pass "
                f"redraw={own}."
            )


def lost_labels(fitted: Fitted, sizes: Mapping[str, int], given: Collection[str]) -> Iterator[str]:
    """Yield a message for each axis whose numbers might be taken for the labels of the fit."""
    for axis, labels in sorted(fitted.labels.items()):
        is_resized = sizes.get(axis, len(labels)) != len(labels)
        if is_resized and axis not in given and list(labels) != list(range(len(labels))):
            yield (
                f'Axis "{axis}" had {len(labels)} labels in the fit and now has {sizes[axis]} '
                f'entries, so they are numbered from 0 instead. Pass coords={{"{axis}": ...}} with '
                "the fitted labels and then the new ones."
            )


def _plates(trace: Trace) -> dict[str, set[str]]:
    frames = {site["name"]: site["cond_indep_stack"] for site in scored_sites(trace)}
    return {name: {x.name for x in stack if x.vectorized} for name, stack in frames.items()}


def _is_shared(trace: Trace, name: str) -> bool:
    """Whether a site lies outside the innermost plates, and so does not belong to one row."""
    plates = _plates(trace)
    return not plates[name] or any(plates[name] < others for others in plates.values())


def _begins_with(new: np.ndarray, old: np.ndarray) -> bool:
    if new.ndim != old.ndim:
        return False
    return np.array_equal(new[tuple(map(slice, old.shape))], old, equal_nan=True)
