"""Which Gaussian sites are fields, and the linear function of them that the likelihood reads."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..posterior.black_box import BlackBox, intercepting
from ..posterior.density import Density, ModelRun, white
from ..posterior.fisher import site_terms
from ..posterior.gaussians import gaussian_of
from ..posterior.layout import Layout, Values
from ..posterior.observations import is_observation
from ..posterior.probes import probes
from ..posterior.pyro_program import log_prob, scored_sites
from ..posterior.supports import Chart

logger = logging.getLogger(__name__)

MAX_HYPERPARAMETER = 16  # elements; a random walk on more would depend on the mesh
TOLERANCE = 1e-7


class Term(NamedTuple):
    """One of the parameters of an observed site that `site_terms` lists."""

    site: str
    place: int
    is_gaussian: bool  # whether its information is the same for all values of the fields


class Predictor(NamedTuple):
    """Given the other sites, it is affine in the white noise of `fields`. It consists of the
    `terms` if there are any, and else of the fields' own values."""

    fields: list[str]
    terms: list[Term]

    def layout(self, density: Density) -> Layout:
        return Layout({white(name): density.sites[white(name)].shape for name in self.fields})

    def run(
        self,
        density: Density,
        values: Values,
        noise: Tensor,
        coordinates: Values | None = None,
        charts: Mapping[str, Chart] | None = None,
        priors: dict[str, Any] | None = None,
    ) -> ModelRun:
        """A run of the model that goes as far as the predictor needs, and fills in `priors`."""
        values = values | self.layout(density).unpack(noise)
        return density.run(values, coordinates, charts, () if self.terms else self.fields, priors)

    def prior_scales(self, density: Density, priors: dict[str, Any]) -> Tensor:
        """For each element of the noise, its factor in a prior that is diagonal in a fixed basis,
        and else zero."""
        layout, scales = self.layout(density), {}
        for name in self.fields:
            own = (gaussian := gaussian_of(priors[name])) and gaussian.scales
            zeros = torch.zeros(layout.shapes[white(name)], device=density.sites[name].device)
            scales[white(name)] = zeros if own is None else own.expand(zeros.shape)
        return layout.pack(scales)

    def read(self, density: Density, run: ModelRun) -> list[tuple[Tensor, Tensor]]:
        """Its parts, each with the root of its information."""
        if not self.terms:
            values = (run.values[name].reshape(-1) for name in self.fields)
            return [(x, torch.ones_like(x)) for x in values]
        with density.program.numerics():
            sites = {term.site: site_terms(run.trace.nodes[term.site]) or [] for term in self.terms}
        parts = (sites[term.site][term.place] for term in self.terms)
        return [(x.double(), weight.double().clamp(min=1e-200).sqrt()) for x, weight in parts]


class Roles(NamedTuple):
    predictor: Predictor
    hyperparameters: list[str]  # Gaussian sites that are better moved with the other sites


def find_roles(density: Density, values: Values, gaussian: Sequence[str]) -> Roles:
    """The largest site is a field, and so is each further one that keeps the predictor affine.
    `density` has whitened them all."""
    largest, *others = sorted(gaussian, key=lambda name: -values[name].numel())
    is_affine = partial(_is_affine, density, values)
    terms = _linear_terms(density, values, [largest])

    def extended(fields: list[str]) -> Predictor | None:
        found = _linear_terms(density, values, fields) if terms else []
        is_sound = set(terms) <= set(found) and is_affine(Predictor(fields, []))
        return Predictor(fields, found) if is_sound else None

    best = Predictor([largest], terms)
    if others and (whole := extended([largest, *others])):
        return Roles(whole, [])
    for name in others:
        best = extended([*best.fields, name]) or best
    rest = (name for name in others if name not in best.fields)
    return Roles(best, [name for name in rest if values[name].numel() <= MAX_HYPERPARAMETER])


def observed_terms(density: Density, values: Values, fields: list[str]) -> list[Term]:
    """The terms that vary with the fields, if the likelihood depends on those in no other way."""
    first, _, last = _along_a_line(density, values, fields, density.run)
    terms = []
    with density.program.numerics():
        for site, twin in zip(scored_sites(first.trace), scored_sites(last.trace), strict=True):
            pairs = [site_terms(x) if is_observation(x) else None for x in (site, twin)]
            found = [
                Term(site["name"], place, _is_close(a[1], b[1]))
                for place, (a, b) in enumerate(zip(*(x or () for x in pairs), strict=True))
                if not _is_close(a[0], b[0])
            ]
            if not (found or _is_close(log_prob(site), log_prob(twin))):
                return []
            terms += found
    return terms


def moves_supports(
    density: Density, values: Values, fields: list[str], of: Collection[str]
) -> bool:
    """Whether the coordinates of these other sites depend on the fields."""
    locate = partial(density.locate, charts=density.unconstrained(of))
    first, _, last = _along_a_line(density, values, fields, locate)
    return not all(torch.equal(first[name], last[name]) for name in first)


def _linear_terms(density: Density, values: Values, fields: list[str]) -> list[Term]:
    try:
        with intercepting(partial(_only_repeats, {})):
            terms = observed_terms(density, values, fields) if not density.summed else []
            return terms if terms and _is_affine(density, values, Predictor(fields, terms)) else []
    except Exception as error:
        logger.debug("No observed terms in %s could be read, because of %r.", fields, error)
        return []


def _only_repeats(seen: dict[str, Any], box: BlackBox, *inputs: Tensor) -> Tensor:
    """Answer for a black box that the fields do not enter. Others could not be differentiated."""
    if box.name not in seen:
        seen[box.name] = inputs, box.solve(*inputs)
    if not all(map(torch.equal, seen[box.name][0], inputs)):
        raise ValueError("The fields enter a black box.")
    return seen[box.name][1]


def _is_affine(density: Density, values: Values, predictor: Predictor) -> bool:
    def read(values: Values) -> Tensor:
        run = predictor.run(density, values, predictor.layout(density).pack(values))
        return torch.cat([x for x, _ in predictor.read(density, run)])

    try:
        first, middle, last = _along_a_line(density, values, predictor.fields, read)
        return bool((first + last - 2 * middle).norm() <= TOLERANCE * (last - first).norm())
    except Exception as error:
        logger.debug("The test for a link linear in %s failed with %r.", predictor.fields, error)
        return False


def _along_a_line(
    density: Density, values: Values, fields: list[str], fn: Callable[[Values], Any]
) -> list[Any]:
    """`fn` at three evenly spaced values of the noise, near zero, where few links saturate."""
    layout = Predictor(fields, []).layout(density)
    start, direction = 0.1 * probes(layout.pack(values), 2)
    with torch.no_grad():
        return [fn(values | layout.unpack(start + k * direction)) for k in range(3)]


def _is_close(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, 1e-12, 0, equal_nan=True)
