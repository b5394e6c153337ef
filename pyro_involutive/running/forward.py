"""One forward run of a model, which takes some latent values from a draw and samples the rest."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..checking.simulation import with_shape_of_data
from ..native import is_traced
from ..posterior.layout import Values
from ..posterior.observations import Message, is_observation, prepare_observation
from ..posterior.pyro_program import PyroProgram, is_computed, scored_sites
from ..posterior.structures import dtype_of
from .tables import Key

# What a run can give: latents that it drew, wholly or in part; deterministic sites; new values of
# the observed sites; and the log-likelihood of their given values.
Output = Literal["drawn", "computed", "observation", "log_likelihood"]
ROLE = "pyro_involutive.output"  # the key under which a site's `infer` notes its `Output`


class UnfitModel(ValueError):
    """The model does not go with the draws, whichever way it is run."""


@dataclass(frozen=True)
class Request:
    """What is wanted of the forward runs of a model."""

    groups: Mapping[Output, str]  # the ArviZ group of each kind of output that is wanted
    replicates: bool = False  # whether later sites see new observations in place of the given ones
    names: Collection[str] | None = None  # the only sites that are wanted, unless it is None
    refused: Mapping[str, str] = field(default_factory=dict)  # why a site must not be drawn


@dataclass(frozen=True)
class Forward:
    """A model with its arguments, and the type in which it takes continuous latents."""

    program: PyroProgram
    dtype: torch.dtype
    request: Request

    def trace(self, draw: Values) -> poutine.Trace:
        program = self.program
        if self.request.replicates:
            program = replace(program, fn=_Unobserver()(program.fn))
        with torch.no_grad():
            return program.run(partial(self._supply, draw))

    def outputs(self, trace: poutine.Trace) -> dict[Key, Tensor]:
        """Return the wanted values of a run, by group and site."""
        found: dict[tuple[Output, str], Tensor] = {}
        for name, site in trace.nodes.items():
            if is_computed(site) and isinstance(site["value"], Tensor):
                found["computed", name] = site["value"].detach()
            elif ROLE in site.get("infer", ()):
                found[site["infer"][ROLE], name] = site["value"]
        with torch.no_grad(), self.program.numerics():
            for site in filter(is_observation, scored_sites(trace)):
                if self._wants("observation", site["name"]):
                    found["observation", site["name"]] = _sampled(site, with_shape_of_data(site))
                found["log_likelihood", site["name"]] = _log_likelihood(site)
        return {
            (self.request.groups[output], name): value
            for (output, name), value in found.items()
            if self._wants(output, name)
        }

    def _wants(self, output: Output, name: str) -> bool:
        names = self.request.names
        is_named = names is None or name in names or output == "log_likelihood"
        return output in self.request.groups and is_named

    def _supply(self, draw: Values, site: Message) -> None:
        name, fn = site["name"], site["fn"]
        dtype, fitted = dtype_of(fn, self.dtype), draw.get(name)
        if fitted is not None and fitted.shape == fn.shape():
            site["value"] = fitted.to(dtype, copy=True)
            return
        if name in self.request.refused:
            raise UnfitModel(self.request.refused[name])
        if fitted is not None:
            _require_grown_plate(site, fitted.shape)
        site["value"] = _sampled(site, fn).to(dtype, copy=True)
        site["infer"] = {ROLE: "drawn"} | site["infer"]
        if fitted is not None:
            # The entries of a plate are independent, so the new ones need not see the old ones.
            site["value"][tuple(map(slice, fitted.shape))] = fitted.to(dtype)


class _Unobserver(Messenger):
    """Turns each observed site into one that is drawn, in the shape of its data."""

    def _pyro_sample(self, site: Message) -> None:
        if is_observation(site):
            site["fn"] = with_shape_of_data(site)
            site["infer"] = site["infer"] | {ROLE: "observation"}
            site["value"], site["is_observed"] = None, False


def _sampled(site: Message, fn: Any) -> Tensor:
    try:
        return fn.sample()
    except NotImplementedError:
        raise UnfitModel(
            f'Site "{site["name"]}" has to be drawn, but its {type(fn).__name__} has no sampler. '
            "Give it a proper distribution, or leave an observed site out with var_names."
        ) from None


def _require_grown_plate(site: Message, fitted: torch.Size) -> None:
    """Raise unless a site differs from its draws only by more entries along its plates."""
    shape, events = site["fn"].shape(), len(site["fn"].event_shape)
    plates = {frame.dim - events for frame in site["cond_indep_stack"] if frame.vectorized}
    if len(fitted) != len(shape) or not all(
        fitted[axis] <= shape[axis] if axis in plates else fitted[axis] == shape[axis]
        for axis in range(-len(shape), 0)
    ):
        raise UnfitModel(
            f'Site "{site["name"]}" has shape {tuple(shape)} with these arguments, but its draws '
            f"have shape {tuple(fitted)}. A site can only grow, and only along a pyro.plate. Keep "
            "the plate at its fitted size and index into it. If its entries are all new, and "
            f'independent of the fitted ones, pass redraw=["{site["name"]}"]. Those of a Gaussian '
            "process are not, so put its new points on its grid before you sample, or write it as "
            "a Cholesky factor times white noise in a plate."
        )


def _log_likelihood(site: Message) -> Tensor:
    """Return a term for each observation, which is −∞ where the draw rules it out."""
    inside, value = prepare_observation(site), site["value"]
    if not is_traced(value) and value.isnan().any():
        raise UnfitModel(
            f'The observed value of site "{site["name"]}" has NaN. Pass obs=None to predict all '
            "its rows, or a masked array if only some are known."
        )
    terms = site["fn"].log_prob(value, *site["args"], **site["kwargs"])
    terms = terms if inside is None else torch.where(inside, terms, -math.inf)
    return scale_and_mask(terms, site["scale"], site["mask"])
