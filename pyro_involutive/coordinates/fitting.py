"""Coordinates for a potential, from its graph and a few of its draws."""

import logging
import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..moves.accept import Evaluate
from ..native import attempt, require
from ..posterior.potential import Potential, gradient_of
from ..posterior.state import Failure, State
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


@dataclass(frozen=True)
class Coordinates:
    """Each stage whitens some hyperparameters of the one before, given the rest of them. The first
    may instead replace the maps onto some supports."""

    stages: Sequence[Stage]

    def to_flat(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The flat position, and the log Jacobian."""
        return _composed([stage.forward for stage in reversed(self.stages)], position, values)

    def from_flat(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        return _composed([stage.inverse for stage in self.stages], position, values)

    def state_at(self, model: Evaluate, position: Tensor, values: Tensor) -> State:
        """The state in these coordinates, from a `model` that takes the flat ones."""
        zero = values.new_zeros(())
        blank = State(position, zero + math.inf, torch.zeros_like(position), values, zero, zero)
        failure, state = attempt(lambda: self._state_at(model, position, values), blank)
        return state._replace(position=position, failure=torch.maximum(failure, state.failure))

    def _state_at(self, model: Evaluate, position: Tensor, values: Tensor) -> State:
        with torch.enable_grad():
            flat, log_jacobian = self.to_flat(tracked := position.detach().requires_grad_(), values)
            require(log_jacobian.isfinite(), Failure.NOT_FINITE, "the map's Jacobian is not finite")
            with torch.no_grad():
                state = model(flat.detach(), values)
            gradient = gradient_of(flat @ state.gradient - log_jacobian, tracked)
        log_jacobian, gradient = log_jacobian.detach(), gradient.where(gradient.isfinite(), 0)
        potential = state.potential - log_jacobian
        return State(position, potential, gradient, state.values, state.failure, log_jacobian)

    def pulled_back(self, sample: Sample) -> Sample:
        """Draws of the flat position, as they are in these coordinates."""
        return _carried(sample, self.from_flat, self.to_flat)

    def pushed_forward(self, sample: Sample) -> Sample:
        return _carried(sample, self.to_flat, self.from_flat)


def _composed(maps: Sequence[Map], position: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    position, total = maps[0](position, values)
    for later in maps[1:]:
        position, log_jacobian = later(position, values)
        total = total + log_jacobian
    return position, total


def _carried(sample: Sample, there: Map, back: Map) -> Sample:
    """The chain rule gives the new gradients, so the model need not run."""
    positions = there(sample.positions, sample.values)[0].requires_grad_()
    with torch.enable_grad():
        old, log_jacobian = back(positions, sample.values)
        total = (old * sample.gradients).sum() - log_jacobian.sum()
        return Sample(positions.detach(), gradient_of(total, positions), sample.values)


def is_hierarchy(potential: Potential, position: Tensor, values: Tensor) -> bool:
    """Whether some coordinates are scales of others."""
    try:
        graph = record(potential, position, values)[0]
    except Exception as error:  # The analysis is optional, so no model may fail on its account.
        logger.info("The model does not count as a hierarchy, as reading it failed with %r.", error)
        return False
    is_held = np.arange(graph.inputs) >= len(position)
    roles = Dependencies(graph).roles(~is_held, is_held)
    return bool((roles.is_hyper & ~is_held).any() and roles.is_latent.any())


class Analysis:
    """A model's graph, recorded at the last of some draws, and the coordinates that fit those."""

    is_alternative = False

    def __init__(
        self, potential: Potential, sample: Sample, first: SupportMaps | None = None
    ) -> None:
        self._potential, self._first = potential, (first,) if first else ()
        self._sample = sample = Coordinates(self._first).pulled_back(sample) if first else sample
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

    def fits(self) -> Iterator[tuple[Coordinates, Sample]]:
        """With one stage, and then with one more each time. Each comes with the draws in it."""
        sample, is_held = self._sample, self._is_held
        if self._first:
            yield Coordinates(self._first), sample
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
            sample = Coordinates(stages[-1:]).pulled_back(sample)
            yield Coordinates((*self._first, *stages)), sample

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
