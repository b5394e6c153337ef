"""Where to evaluate the model next: draws from a surrogate's own posterior."""

import math

import torch
from torch import Tensor

from ..chains.chain import ChainSettings
from .approximation import SurrogatePotential, TemperedPotential
from .factory import SamplerFactory, approximate_chain
from .solves import BATCH

WARMUP, MEASURED = 300, 200
FORGOTTEN, MAX_MOVES = 0.15, 24  # the autocorrelation at which a chain has forgotten its start


class Walkers:
    """Several positions, which one tuned chain moves in turn."""

    def __init__(
        self,
        factory: SamplerFactory,
        potential: SurrogatePotential,
        settings: ChainSettings,
        homes: Tensor,
    ) -> None:
        start = potential.start_among(homes)
        self._tempered = TemperedPotential(potential, start)
        sampler = factory.hamiltonian(self._tempered)
        self._chain = approximate_chain(sampler, start, settings, WARMUP)
        self._untuned = self._chain.snapshot()
        self.positions, self.moves = self._chain.state.position.repeat(BATCH, 1), 1

    def warm_up(self, starts: Tensor, sd: Tensor) -> None:
        """Tune on the surrogate as it is now, from the first start, and let all forget theirs."""
        chain, self.positions = self._chain, starts.clone()
        self._tempered.temperature.fill_(1.0)
        chain.restore(self._untuned)
        chain.tuner.reset(sd)
        valid = (x for x in starts if not chain.transition.evaluate(x, chain.state.values).failure)
        chain.move_to_position(next(valid, starts[0]).clone())
        draws = []
        for _ in range(WARMUP + MEASURED):
            chain.step()
            draws.append(chain.state.position.clone())
        ranks = torch.stack(draws[WARMUP:]).argsort(0).argsort(0).to(sd)
        noise = math.sqrt(2 * math.log(len(sd)) / MEASURED)  # in the largest of many estimates
        slowest = 1 - float((ranks.diff(dim=0).square().mean(0) / ranks.var(0)).min()) / 2
        slowest = min(max(slowest - noise * (1 - slowest), FORGOTTEN), 0.99)
        self.moves = min(math.ceil(math.log(FORGOTTEN) / math.log(slowest)), MAX_MOVES)
        self.advance(1.0, 2 * self.moves)

    def advance(self, temperature: float, moves: int) -> Tensor:
        """Move each walker, and return the surrogate's potential there."""
        self._tempered.temperature.fill_(temperature)
        chain, potentials = self._chain, []
        for walker in self.positions:
            if not chain.transition.evaluate(walker, chain.state.values).failure:
                chain.move_to_position(walker.clone())
            for _ in range(moves):
                chain.step()
            walker.copy_(chain.state.position)
            potentials.append(chain.state.potential * temperature)
        return torch.stack(potentials)
