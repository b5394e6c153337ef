"""Coordinates for a potential, from its graph and a few of its draws."""

import logging
from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..posterior.potential import Potential, gradient_of
from ..posterior.probes import probes
from ..posterior.transform import Transform
from .conditional import ConditionalWhitening
from .constrained import SupportMaps, support_maps
from .expansion import Expansion
from .hyperparameters import Dependencies, Roles
from .precision import completed, quadratic
from .recording import Map, record

logger = logging.getLogger(__name__)

MIN_WORK, WORK_RATIO = 500_000, 20  # what a factorisation may cost, beside the model's own work
MAX_STAGES = 3
MIN_LATENTS = 3  # of a later stage

Stage = ConditionalWhitening | SupportMaps


class Sample(NamedTuple):
    """Draws, with a row for each."""

    positions: Tensor
    gradients: Tensor  # of the potential
    values: Tensor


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
        graph = record(potential, position, values)[0]
    except Exception as error:  # The analysis is optional, so no model may fail on its account.
        logger.info("The model does not count as a hierarchy, as reading it failed with %r.", error)
        return False
    is_held = np.arange(graph.inputs) >= len(position)
    roles = Dependencies(graph).roles(~is_held, is_held)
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


class Analysis:
    """A model's graph, recorded at the last of some draws, and the coordinates that fit those."""

    is_alternative = False

    def __init__(
        self, potential: Potential, sample: Sample, first: SupportMaps | None = None
    ) -> None:
        self._potential, self._first = potential, (first,) if first else ()
        sample = (
            pulled_back(sample, first) if first else _with_held_entries_varied(potential, sample)
        )
        self._sample = sample
        self._graph, self._log_density = record(
            potential, sample.positions[-1], sample.values[-1], first.forward if first else None
        )
        self._dependencies = Dependencies(self._graph)
        self._is_held = np.arange(self._graph.inputs) >= sample.positions.size(1)
        products = (node for node in self._graph.nodes if node.name in ("mm", "bmm"))
        multiplications = sum(node.size * node.operands[0].ids.shape[-1] for node in products)
        self.work, self.operations = self._graph.size + multiplications // 2, len(self._graph.nodes)

    def alternative(self) -> "Analysis | None":
        """With other coordinates for constrained sites, and with products of positive latents taken
        in logarithms. None if neither would change anything."""
        plain, other = (
            self._dependencies.roles(~self._is_held, self._is_held, adds_logs).is_latent
            for adds_logs in (False, True)
        )
        first = support_maps(self._potential, self._sample.positions, plain)
        if not first and (plain == other).all():
            return None
        analysis = Analysis(self._potential, self._sample, first) if first else copy(self)
        analysis.is_alternative = True
        return analysis

    def fits(self) -> Iterator[tuple[Sequence[Stage], Sample]]:
        """Yield the stages of ever longer transforms, each with the draws in its coordinates.

        A stage whitens some hyperparameters of the one before, given the rest of them. The first
        may instead replace the maps onto some supports.
        """
        sample, is_held = self._sample, self._is_held
        if self._first:
            yield self._first, sample
        is_free = ~is_held
        stages: list[ConditionalWhitening] = []
        while len(stages) < MAX_STAGES:
            roles = self._dependencies.roles(is_free, is_held, self.is_alternative)
            is_free = roles.is_hyper & ~is_held
            if roles.is_latent.sum() < (MIN_LATENTS if stages else 1) or (
                stages and not is_free.any()
            ):
                return
            stages.append(self._fit(roles, sample))
            sample = pulled_back(sample, stages[-1])
            yield (*self._first, *stages), sample

    @np.errstate(all="ignore")
    def _fit(self, roles: Roles, sample: Sample) -> ConditionalWhitening:
        inputs = torch.cat([sample.positions, sample.values], 1)
        expansion = Expansion(self._graph, inputs, roles, self._log_density)
        found = quadratic(expansion, self._log_density, MIN_WORK + WORK_RATIO * self.work)
        is_latent = roles.is_latent[: sample.positions.size(1)]
        draws, gradients = (x.cpu().numpy().T[is_latent] for x in sample[:2])
        deviations = draws - expansion.mean[:, None]
        found = completed(found, expansion.features.values.rows, deviations, gradients)
        return ConditionalWhitening(self._graph, expansion, found, is_latent, inputs.device)
