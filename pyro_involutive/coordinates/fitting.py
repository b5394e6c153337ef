"""Coordinates for a potential, from its graph and a few of its draws."""

import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from ..posterior.potential import Potential, gradient_of
from ..posterior.probes import probes
from ..posterior.transform import Composed, Transform
from .budget import MILLISECOND, Budget
from .conditional import ConditionalWhitening
from .expansion import Expansion
from .hyperparameters import Dependencies, Roles
from .precision import completed, quadratic
from .recording import Map, record
from .site_maps import SiteMaps, Steps, site_maps

logger = logging.getLogger(__name__)

MIN_WORK, WORK_RATIO = MILLISECOND, 50  # what a factorisation may cost, beside the model's size

Stage = ConditionalWhitening | SiteMaps


class Sample(NamedTuple):
    """Draws, with a row for each."""

    positions: Tensor
    gradients: Tensor  # of the potential
    values: Tensor

    def thinned(self, most: int) -> "Sample":
        """Return at most so many evenly spaced draws, which end with the last."""
        count = len(self.values)
        stride = math.ceil(count / most)
        return Sample(*(rows[(count - 1) % stride :: stride] for rows in self))


def pulled_back(sample: Sample, transform: Transform) -> Sample:
    """Return draws of the flat position as they are in the coordinates of a transform."""
    return _carried(sample, transform.inverse, transform.forward)


def pushed_forward(sample: Sample, transform: Transform) -> Sample:
    """Return draws in the coordinates of a transform as they are in the flat ones."""
    return _carried(sample, transform.forward, transform.inverse)


def _carried(sample: Sample, there: Map, back: Map) -> Sample:
    """The chain rule gives the new gradients, so the model need not run."""
    positions = there(sample.positions, sample.values)[0].requires_grad_()
    with torch.enable_grad():
        old, log_jacobian = back(positions, sample.values)
        total = (old * sample.gradients).sum() - log_jacobian.sum()
        return Sample(positions.detach(), gradient_of(total, positions), sample.values)


def is_hierarchy(potential: Potential, position: Tensor, values: Tensor) -> bool:
    """Return whether some coordinates are scales of others."""
    try:
        graph, log_density = record(potential, position, values, Budget())
    except Exception as error:  # The analysis is optional, so no model may fail on its account.
        logger.info("The model does not count as a hierarchy, as reading it failed with %r.", error)
        return False
    is_held = np.arange(graph.inputs) >= len(position)
    roles = Dependencies(graph, log_density).roles(~is_held, is_held)
    return bool((roles.is_hyper & ~is_held).any() and roles.is_latent.any())


def _with_held_entries_varied(potential: Potential, sample: Sample) -> Sample:
    """Return the sample with the entries that no kernel moves made to differ slightly.

    The expansion takes whatever is the same in all draws for a constant. That would include the
    weights of a tempered density, which the coordinates are to follow from rung to rung.
    """
    layout, values = potential.density.layout, sample.values.clone()
    for name in potential.density.held:
        entries = layout.unpack_rows(values)[name]
        entries *= 1 + 1e-4 * probes(entries[0], len(entries))
    return sample._replace(values=values)


class Kind:
    """What a fit does. Checkpoints hold these numbers."""

    SITES = 0  # It maps single sites, which needs no analysis of the model.
    CONSTANT = 1  # It also whitens the latents, as they are at typical hyperparameters.
    CONDITIONAL = 2  # It whitens them given the hyperparameters at each step.


class Recipe(NamedTuple):
    """All that a fit is made from, so that a checkpoint or another chain can make it again."""

    rows: Sample  # in the flat coordinates
    kind: int

    def fit(self, potential: Potential, budget: Budget) -> "Fit":
        """Make the fit, unless a chain in this process still has it.

        The rows have the model's gradients, so equal rows are those of one model.
        """
        key = hashlib.sha256(torch.cat(self.rows, 1).cpu().numpy().tobytes()).digest(), self.kind
        if fit := _fits.get(key):
            budget.spend(fit.work)  # A chain must not choose otherwise for having found it here.
            return fit
        if self.kind == Kind.SITES:
            maps = site_maps(potential, self.rows.positions, self.rows.values, [], {})
            fit = Fit(self, [], self.rows).then(maps)
        elif self.kind == Kind.CONSTANT:
            fit = _frozen(self._replace(kind=Kind.CONDITIONAL).fit(potential, budget), self)
        else:
            fit = _hierarchy(potential, self, budget)
        _fits[key] = fit = replace(fit, work=budget.spent)
        return fit


@dataclass(frozen=True)
class Fit:
    """The stages of a transform, and the draws that it was fitted to, in its coordinates."""

    recipe: Recipe
    stages: Sequence[Stage]
    sample: Sample
    work: float = 0.0  # that it took to make

    @property
    def transform(self) -> Composed:
        return Composed(self.stages)

    @property
    def whitenings(self) -> list[ConditionalWhitening]:
        return [stage for stage in self.stages if isinstance(stage, ConditionalWhitening)]

    def then(self, stage: Stage | None) -> "Fit":
        if stage is None:
            return self
        return Fit(self.recipe, [*self.stages, stage], pulled_back(self.sample, stage))

    def sites(self, potential: Potential) -> tuple[list[str], list[str]]:
        """Return the sites that it whitens, and the sites that their coordinates depend on."""
        layout, density = potential.layout, potential.density
        whitened, given = set[str](), set[str]()
        for stage in self.whitenings:
            own, others = torch.tensor(stage.given).split([layout.size, density.layout.size])
            whitened.update(layout.sites_where(torch.tensor(stage.is_latent)))
            given.update(layout.sites_where(own), density.layout.sites_where(others))
        return sorted(whitened), sorted(given - density.held)

    def widening(self, earlier: Sample) -> float:
        """Return the most by which a hyperparameter's conditional variance grows over that in the
        `earlier` coordinates of the same draws.

        A chain crosses a funnel as a random walk does, so that is about how much slower it was. The
        gradients show this even if the chain has hardly moved.
        """
        is_hyper = ~self.whitenings[0].is_latent if self.whitenings else True
        before, after = (x.positions.var(0) * x.gradients.var(0) for x in (earlier, self.sample))
        return float(((before / after).nan_to_num(0, 0).cpu().numpy() * is_hyper).max())


_fits: WeakValueDictionary[tuple[bytes, int], Fit] = WeakValueDictionary()


@np.errstate(all="ignore")
def _hierarchy(potential: Potential, recipe: Recipe, budget: Budget) -> Fit:
    """Fit maps of single sites, and then whiten the latents given the hyperparameters.

    For as long as the hyperparameters are a hierarchy themselves, a further stage whitens some of
    them given the rest.
    """
    fit = Fit(recipe, [], _with_held_entries_varied(potential, recipe.rows))
    analysis = _Analysis(potential, fit.sample, budget)
    is_held = analysis.is_held
    roles = analysis.dependencies.roles(~is_held, is_held)
    if first := analysis.site_maps(fit.sample, roles):
        fit = fit.then(first)
        analysis = _Analysis(potential, fit.sample, budget, first.forward)
        roles = analysis.dependencies.roles(~is_held, is_held)
    while roles.is_latent.any():
        fit = fit.then(analysis.whitening(fit.sample, roles))
        roles = analysis.dependencies.roles(roles.is_hyper & ~is_held, is_held)
        if not (roles.is_hyper & ~is_held).any():
            break
    return fit


def _frozen(conditional: Fit, recipe: Recipe) -> Fit:
    """Keep a fit up to its first whitening, and fix that at the median of the draws."""
    first = conditional.whitenings[0]
    maps = conditional.stages[: conditional.stages.index(first)]
    fit = Fit(recipe, maps, pulled_back(recipe.rows, Composed(maps)) if maps else recipe.rows)
    return fit.then(first.frozen(fit.sample.positions.median(0)[0], fit.sample.values.median(0)[0]))


class _Analysis:
    """A model's graph, recorded at the last of some draws."""

    def __init__(
        self, potential: Potential, sample: Sample, budget: Budget, to_flat: Map | None = None
    ) -> None:
        self._potential, self._budget, self._size = potential, budget, potential.layout.size
        position, values = sample.positions[-1], sample.values[-1]
        self._graph, self._log_density = record(potential, position, values, budget, to_flat)
        self.dependencies = Dependencies(self._graph, self._log_density)
        self.is_held = np.arange(self._graph.inputs) >= self._size

    def site_maps(self, sample: Sample, roles: Roles) -> SiteMaps | None:
        layout, summed = self._potential.layout, {}
        for shape, axis, order, is_linear in self.dependencies.running_sums():
            axis = axis % max(len(shape), 1) - len(shape)
            for name in self._sites(is_linear & roles.is_latent):
                own = layout.shapes[name]  # The model may put a first element before the steps.
                if len(own) >= -axis > 0 and math.prod(shape) < 2 * math.prod(own):
                    summed[name] = Steps(axis, order)
        latent = self._sites(roles.is_latent)
        return site_maps(self._potential, sample.positions, sample.values, latent, summed)

    def whitening(self, sample: Sample, roles: Roles) -> ConditionalWhitening:
        graph, inputs = self._graph, torch.cat([sample.positions, sample.values], 1)
        expansion = Expansion(graph, inputs, roles, self._log_density, self._budget)
        found = quadratic(expansion, self._log_density, MIN_WORK + WORK_RATIO * graph.size)
        is_latent = roles.is_latent[: self._size]
        draws, gradients = (x.cpu().numpy().T[is_latent] for x in sample[:2])
        deviations = draws - expansion.mean[:, None]
        found = completed(found, expansion.features.values.rows, deviations, gradients)
        return ConditionalWhitening(graph, expansion, found, is_latent, inputs.device)

    def _sites(self, is_meant: np.ndarray) -> list[str]:
        return self._potential.layout.sites_where(torch.as_tensor(is_meant[: self._size]))
