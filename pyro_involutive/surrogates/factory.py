"""The samplers that learning and using a surrogate call for, in flat space or function space."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..moves.function_space import KickRotate, gradient_free
from ..native import Compiler
from ..posterior.black_box import MissingVjp
from ..posterior.gaussian_field import GaussianField
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..steps.runner import Runner
from ..steps.samplers import PCN_TUNING, Sampler, kick_rotate, random_walk
from ..steps.settings import ChainSettings
from ..steps.step import Step
from ..tuning.function_space import MAX_RANK, informed_directions

MAX_INPUTS = 200
FAINT = 1e-3  # A network ignores the directions along which DΦ varies less than this.

MakeSampler = Callable[[Potential], Sampler]


class SamplerFactory(NamedTuple):
    exact: Potential  # without a gradient
    hamiltonian: MakeSampler
    gradient_free: MakeSampler
    # Orthonormal rows that span the network's inputs, from points, perhaps the likelihood's
    # gradients there, and the coordinates that it depends on.
    basis: Callable[[Tensor, Tensor | None, Tensor], Tensor]
    has_reference: bool = False  # whether the potential leaves out a standard normal prior

    def differentiated(self, start: Values) -> Potential | None:
        """The potential with its gradient, unless a black box has none."""
        potential = Potential(self.exact.density, self.exact.charts, start, gradient=True)
        try:
            potential.state_at(start)
        except MissingVjp:
            return None
        return potential

    def exact_step(self, start: Values, settings: ChainSettings) -> Step:
        """Build the best step that needs no surrogate."""
        potential = self.differentiated(start)
        sampler = self.hamiltonian(potential) if potential else self.gradient_free(self.exact)
        return sampler.step(start, settings)


def approximate_chain(
    sampler: Sampler, start: Values, settings: ChainSettings, warmup_steps: int
) -> Runner:
    """Build a chain on a surrogate. No draw depends on its being right, and training may replace
    its weights, so its programs stay out of the checks that go on during a run."""
    own = settings._replace(warmup_steps=warmup_steps, compiler=Compiler())
    return Runner(sampler.step(start, own), sampler.potential.density.layout, own)


def unit_vectors(is_used: Tensor) -> Tensor:
    """Return a row for each of the coordinates that are used."""
    places = torch.arange(len(is_used), device=is_used.device)
    return (places[is_used, None] == places).double()


def euclidean_factory(exact: Potential, hamiltonian: MakeSampler) -> SamplerFactory:
    def basis(draws: Tensor, gradients: Tensor | None, is_used: Tensor) -> Tensor:
        if is_used.sum() <= MAX_INPUTS:
            return unit_vectors(is_used)
        return informed_directions(draws if gradients is None else gradients, MAX_RANK, threshold=0)

    return SamplerFactory(exact, hamiltonian, random_walk, basis)


def function_space_factory(field: GaussianField, hamiltonian: MakeSampler) -> SamplerFactory:
    def pcn(potential: Potential) -> Sampler:
        move = KickRotate(gradient_free)
        return kick_rotate(move, PCN_TUNING, field.widest_directions(), potential)

    def basis(draws: Tensor, gradients: Tensor | None, is_used: Tensor) -> Tensor:
        found = draws[:0] if gradients is None else informed_directions(gradients, MAX_RANK, FAINT)
        return found if len(found) else field.widest_directions()

    return SamplerFactory(field.potential, hamiltonian, pcn, basis, has_reference=True)
