"""Where to evaluate the model next: draws from a surrogate's own posterior."""

import torch
from torch import Tensor

from ..chains.chain import ChainSettings
from ..snapshots import Stateful, saved_as
from .approximation import SurrogatePotential, TemperedPotential
from .factory import SamplerFactory, approximate_chain

WARMUP = 300
WALKERS = 32  # Their points are evaluated together, so that many solves can run at once.
SPACING = 4  # draws between their starts


class Walkers(Stateful):
    """Several positions, which one tuned chain moves in turn."""

    _saved = saved_as(_chain="chain", positions="positions")

    def __init__(
        self, factory: SamplerFactory, potential: SurrogatePotential, settings: ChainSettings
    ) -> None:
        start = potential.split.start
        self._tempered = TemperedPotential(potential, start)
        sampler = factory.hamiltonian(self._tempered)
        self._chain = approximate_chain(sampler, start, settings, WARMUP)
        self.positions = self._chain.state.position.repeat(WALKERS, 1)

    def warm_up(self, position: Tensor) -> None:
        self._chain.move_to_position(position)
        for left in reversed(range(WARMUP)):
            self._chain.step()
            if left < WALKERS * SPACING:
                self.positions[left // SPACING] = self._chain.state.position

    def advance(self, temperature: float, moves: int) -> Tensor:
        """Move each walker, and return the surrogate's potential there."""
        self._tempered.temperature.fill_(temperature)
        potentials = []
        for walker in self.positions:
            self._chain.move_to_position(walker.clone())
            for _ in range(moves):
                self._chain.step()
            walker.copy_(self._chain.state.position)
            potentials.append(self._chain.state.potential * temperature)
        return torch.stack(potentials)
