"""Warnings of models that run, but are unlikely to be what their authors meant."""

import logging
import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..native import Abort
from ..warning_classes import ModelWarning
from .agreement import TOLERANCE
from .black_box import standing_in
from .corrections import has_other_support
from .density import Density
from .initialization import prior_draws
from .layout import Values, quoted
from .observations import Message, described_support, is_observation, mask_of
from .probes import fixed_seed
from .pyro_program import UNUSED, is_computed, log_prob, scored_sites
from .structures import replay

logger = logging.getLogger(__name__)

PRIOR_DRAWS = 20  # at which a likelihood must be the same to count as constant


def warn_of_model(density: Density, start: Values) -> None:
    """Warn of what is odd about the model's sites, judged from its run at `start`."""
    with torch.no_grad(), fixed_seed(), standing_in():
        trace = replay(density, start)
        sites = list(scored_sites(trace))
        # This comes first, as its run must draw what `trace` drew for the summed-out sites.
        messages = [_changed_in_place(density, start, sites)]
        messages.append(_constant_likelihood(density, start, trace))
        with density.program.numerics():
            for site in filter(is_observation, sites):
                messages += [_outside_support(site), repeated_observations(site)]
            if not density.program.corrects:
                messages.append(_uncorrected_supports(sites))
    for message in filter(None, messages):
        warnings.warn(message, ModelWarning, stacklevel=2)


def _outside_support(site: Message) -> str | None:
    """Within the bounds a density may still be of use, as for counts that are not whole."""
    try:
        inside = site["fn"].support.check(site["value"])
    except (NotImplementedError, AttributeError, ValueError):
        return None
    mask = mask_of(site)
    takes_nan = site["value"].isnan().any()  # It must do, since the density is finite.
    if takes_nan or (inside if mask is None else inside | ~mask).all():
        return None
    return (
        f'Observed values of site "{site["name"]}" lie outside its support, '
        f"{described_support(site['fn'])}. Its formula is applied to them as they are, which is "
        "no likelihood of this model. Check how the data are coded."
    )


def repeated_observations(site: Message) -> str | None:
    """Find data that broadcasting repeats, as when a column meets a row.

    That is taken as meant if the data are all one value, or if a plate declares every axis.
    """
    fn, value = site["fn"], site["value"]
    if not (isinstance(value, Tensor) and isinstance(fn, torch.distributions.Distribution)):
        return None
    own = fn.batch_shape + fn.event_shape
    try:
        shape = np.broadcast_shapes(own, value.shape)
    except ValueError:  # A distribution of the user's may take data of any shape.
        return None
    if np.prod(shape) <= value.numel() or (value == value.flatten()[0]).all():
        return None
    events = len(fn.event_shape)
    plates = {frame.dim - events for frame in site["cond_indep_stack"] if frame.vectorized}
    has_whole_events = value.shape[value.dim() - events :] == fn.event_shape
    batch_axes = range(-len(shape), -events)
    if has_whole_events and all(shape[axis] == 1 or axis in plates for axis in batch_axes):
        return None
    return (
        f'Site "{site["name"]}" observes data of shape {tuple(value.shape)} under a distribution '
        f"of shape {tuple(own)}. They broadcast to {shape}, so each value counts "
        f"{np.prod(shape) // value.numel()} times. Make the shapes agree, as with squeeze(-1), or "
        "expand the data if that is meant."
    )


def _changed_in_place(density: Density, start: Values, sites: list[Message]) -> str | None:
    """Find sites whose term at the end of the run is not the one at their own statement."""
    late = {site["name"]: _term(density, site) for site in sites}
    scorer, program = _Scorer(density, late.keys()), density.program

    def scored_model(*args: Any, **kwargs: Any) -> None:
        with scorer:
            program.fn(*args, **kwargs)

    replay(replace(density, program=replace(program, fn=scored_model)), start)
    names = [
        name
        for name, term in scorer.terms.items()
        if not math.isnan(term - late[name])
        and not math.isclose(term, late[name], rel_tol=TOLERANCE, abs_tol=TOLERANCE)
    ]
    if not names:
        return None
    return (
        f"A mask, parameter or value of site {quoted(names)} is changed in place after its "
        "sample statement. As in Pyro, sites are scored when the model has returned, so the "
        "posterior uses the changed tensor. Make a new one, as with `x = x | y` for `x |= y`, or "
        "pass a clone."
    )


class _Scorer(Messenger):
    """Computes the terms of the named sites as soon as each has its value."""

    def __init__(self, density: Density, names: Collection[str]) -> None:
        super().__init__()
        self.density, self.names = density, names
        self.terms: dict[str, float] = {}

    def _pyro_post_sample(self, site: Message) -> None:
        if site["name"] in self.names:
            self.terms[site["name"]] = _term(self.density, site)


def _term(density: Density, site: Message) -> float:
    """NaN for a whitened site, which may have no `log_prob`, and where a check rejects the run."""
    if site["name"] not in density.whitened:
        with suppress(Abort, torch.linalg.LinAlgError), density.program.numerics():
            return float(log_prob(site | {"infer": dict(site["infer"])}))
    return math.nan


def _constant_likelihood(density: Density, start: Values, trace: Any) -> str | None:
    """Find observations whose terms are the same whatever the latents are."""
    at_start = _likelihood_terms(density, trace)
    names = [name for name in at_start if is_observation(trace.nodes[name])]
    if not any(at_start[name] for name in names):  # The data are absent or all masked.
        return None
    try:
        for values in _other_values(density, start):
            terms = _likelihood_terms(density, replay(density, values, is_random=True))
            if terms != at_start:
                return None
    except Exception as error:  # A model that fails for some latents depends on them.
        logger.debug("The test for a constant likelihood ends, as the model raised %r.", error)
        return None
    return (
        f"The likelihood does not depend on any latent site, so the data of site {quoted(names)} "
        "have no effect and the posterior is the prior. Check that the sampled values reach it."
    )


def _other_values(density: Density, start: Values) -> Iterator[Values]:
    """A point near the start, which settles most models, and then draws from the prior."""
    charts = density.unconstrained(density.continuous)
    origin = density.locate(start, charts)
    nearby = {name: x + torch.randn_like(x) / 10 for name, x in origin.items()}
    yield density.run(start, nearby, charts).values
    for _ in range(PRIOR_DRAWS):
        if not (draws := prior_draws(density.program, 1)):
            raise Abort(0, "the model fails at a draw from its prior")
        yield draws[0]


def _likelihood_terms(density: Density, trace: Any) -> dict[str, float]:
    """The terms of the observations and of the factors."""
    observed = (x for x in scored_sites(trace) if x["is_observed"] and not is_computed(x))
    with density.program.numerics():
        return {x["name"]: float(log_prob(x)) for x in observed if not x["name"].endswith(UNUSED)}


def _uncorrected_supports(sites: list[Message]) -> str | None:
    names = [x["name"] for x in sites if has_other_support(x["fn"], not x["is_observed"])]
    if not names:
        return None
    return (
        f"This run began under a release that took the support of site {quoted(names)} as torch "
        "declares it. That is not its true support, so the draws from then may be wrong, though "
        "new ones are right. Pass a new checkpoint= to start again."
    )
