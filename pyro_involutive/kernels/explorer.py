"""Where to evaluate the model next: draws from a surrogate's own posterior."""

import torch
from torch import Tensor

from ..snapshots import Stateful
from ..surrogates.potentials import Approximate, Tempered
from .chain import Chain, Conditions
from .family import Family

WARMUP = 300
WALKERS = 32  # Their points are evaluated together, so that many solves can run at once.
SPACING = 4  # draws between their starts


class Explorer(Stateful):
    _saved = ("_chain", "walkers")

    def __init__(self, family: Family, potential: Approximate, conditions: Conditions) -> None:
        start = potential.split.start
        self._tempered = Tempered(potential, start)
        sampler = family.hamiltonian(self._tempered, WARMUP)
        self._chain = Chain(sampler, start, conditions._replace(warmup_steps=WARMUP))
        self.walkers = self._chain.state.position.repeat(WALKERS, 1)

    def warm_up(self, position: Tensor) -> None:
        self._chain.jump(position)
        for left in reversed(range(WARMUP)):
            self._chain.step()
            if left < WALKERS * SPACING:
                self.walkers[left // SPACING] = self._chain.state.position

    def advance(self, temperature: float, moves: int) -> Tensor:
        """Move each walker, and return the surrogate's potential there."""
        self._tempered.temperature.fill_(temperature)
        potentials = []
        for walker in self.walkers:
            self._chain.jump(walker.clone())
            for _ in range(moves):
                self._chain.step()
            walker.copy_(self._chain.state.position)
            potentials.append(self._chain.state.potential * temperature)
        return torch.stack(potentials)
