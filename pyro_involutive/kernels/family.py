"""What the surrogate machinery needs to know of HMC or of its function-space form."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..target.black_box import MissingVjp
from ..target.layout import Values
from ..target.potential import Potential
from .chain import Chain, Conditions, Sampler


class Family(NamedTuple):
    exact: Potential  # without a gradient
    hamiltonian: Callable[[Potential, int], Sampler]  # for a potential and a length of warm-up
    gradient_free: Callable[[Potential, int], Sampler]
    # Orthonormal rows that span the network's inputs, from draws and perhaps their gradients.
    basis: Callable[[Tensor, Tensor | None], Tensor]
    has_reference: bool = False  # whether the potential leaves out a standard normal prior

    def differentiated(self, start: Values) -> Potential | None:
        """The potential with its gradient, unless a black box has none."""
        potential = Potential(self.exact.density, self.exact.charts, start, gradient=True)
        values = potential.density.layout.pack(start)
        try:
            potential(potential.position_of(values), values)
        except MissingVjp:
            return None
        return potential

    def exact_chain(self, start: Values, conditions: Conditions) -> Chain:
        """The best chain that needs no surrogate."""
        if potential := self.differentiated(start):
            return Chain(self.hamiltonian(potential, conditions.warmup_steps), start, conditions)
        return Chain(self.gradient_free(self.exact, conditions.warmup_steps), start, conditions)
