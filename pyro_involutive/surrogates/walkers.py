"""Where to evaluate the model next: draws from a surrogate's own posterior."""

import math

import torch
from torch import Tensor

from ..steps.settings import ChainSettings
from .approximation import SurrogatePotential, TemperedPotential
from .factory import SamplerFactory, approximate_chain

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
        self._untuned, (self._leaf,) = self._chain.snapshot(), self._chain.leaves
        self.positions, self.moves = homes.clone(), 1

    def warm_up(self, starts: Tensor, sd: Tensor) -> None:
        """Tune on the surrogate as it is now, from the first start, and let all forget theirs."""
        self.positions = starts.clone()
        self._tempered.temperature.fill_(1.0)
        self._chain.restore(self._untuned)
        self._leaf.adapter.restart(sd)
        self._leaf.place(next(filter(self._is_valid, starts), starts[0]))
        self._chain.warm_up(WARMUP)
        self._chain.end_warmup()
        ranks = self._walk(MEASURED).argsort(0).argsort(0).to(sd)
        noise = math.sqrt(2 * math.log(len(sd)) / MEASURED)  # in the largest of many estimates
        slowest = 1 - float((ranks.diff(dim=0).square().mean(0) / ranks.var(0)).min()) / 2
        slowest = min(max(slowest - noise * (1 - slowest), FORGOTTEN), 0.99)
        self.moves = min(math.ceil(math.log(FORGOTTEN) / math.log(slowest)), MAX_MOVES)
        self.advance(1.0, 2 * self.moves)

    def advance(self, temperature: float, moves: int) -> Tensor:
        """Move each walker, and return the surrogate's potential there."""
        self._tempered.temperature.fill_(temperature)
        potentials = []
        for walker in self.positions:
            if self._is_valid(walker):
                self._leaf.place(walker)
            walker.copy_(self._walk(moves)[-1])
            point = self._leaf.state.point
            potentials.append((point.potential + point.log_jacobian) * temperature)
        return torch.stack(potentials)

    def _is_valid(self, position: Tensor) -> bool:
        return not self._leaf.target.model(position, self._leaf.state.values).failure

    def _walk(self, moves: int) -> Tensor:
        """Make so many moves, and return the flat position after each."""
        positions = []
        while moves:
            batch = self._chain.run(moves)
            positions.append(batch.traces[0].position[: batch.size].clone())
            moves -= batch.size
        values = self._leaf.state.values.expand(sum(map(len, positions)), -1)
        return self._leaf.target.transform.forward(torch.cat(positions), values)[0]
