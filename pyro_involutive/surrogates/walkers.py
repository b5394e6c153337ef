"""Draws from a surrogate's own posterior, which cost no exact evaluation."""

import math

import torch
from torch import Tensor

from ..steps.settings import ChainSettings
from ..tuning.leapfrog import LeapfrogTuner
from .approximation import SurrogatePotential, TemperedPotential
from .factory import SamplerFactory, approximate_chain

MEASURED = 16  # moves of each walker, from which the autocorrelation is estimated
FEWEST_STEPS = 24  # of the longest trajectory
MAX_LENGTHENING = 8.0
FORGOTTEN, MAX_MOVES = 0.15, 24  # the autocorrelation at which a chain has forgotten its start


class Walkers:
    """One chain on a surrogate, which moves any number of positions in turn.

    It is built at the first of the `starts` where the surrogate is finite, and is tuned in so many
    `warmup_steps`. Its temperature is 1 except within `walk`.
    """

    def __init__(
        self,
        factory: SamplerFactory,
        potential: SurrogatePotential,
        settings: ChainSettings,
        starts: Tensor | None,
        warmup_steps: int,
    ) -> None:
        start = potential.start_among(starts)
        self._tempered = TemperedPotential(potential, start)
        sampler = factory.hamiltonian(self._tempered)
        self.chain = approximate_chain(sampler, start, settings, warmup_steps)
        self._untuned, (self.leaf,) = self.chain.snapshot(), self.chain.leaves

    @property
    def position(self) -> Tensor:
        """The flat position at which the chain stands."""
        point = self.leaf.state.point
        return self.leaf.target.transform.forward(point.position, point.values)[0].clone()

    def tune(self, starts: Tensor | None, sd: Tensor | None) -> None:
        """Tune afresh on the surrogate as it is now, given any known `starts` and scales."""
        self.chain.restore(self._untuned)
        if starts is not None:
            self.leaf.adapter.restart(sd)
            self.leaf.place(next(filter(self._is_valid, starts), self.position))
        self.chain.warm_up(self.chain.settings.warmup_steps)
        self.chain.end_warmup()
        if isinstance(tuner := self.leaf.adapter, LeapfrogTuner):
            # Steps on a surrogate are cheap, and small ones get into a tail that narrows.
            step, _, longest = (trajectory := tuner.trajectory).numbers
            trajectory.rescale_step(min(longest / (FEWEST_STEPS * step), 1.0), step)
            trajectory.publish()

    def mix(self, starts: Tensor) -> tuple[Tensor, int]:
        """Walk from some dispersed `starts`. Return the ends, and the moves that forget a start.

        Warm-up saw one path, which may have stayed in a peak beside a plateau. So if the moves are
        short beside the spread of all the paths, trajectories are lengthened first.
        """
        paths, tuner = self.walk(starts, MEASURED), self.leaf.adapter
        spans = paths.flatten(0, 1).var(0) / paths.diff(dim=1).square().mean((0, 1))
        factor = min(float(spans.nan_to_num(0).max().sqrt()), MAX_LENGTHENING)
        if factor > 1 and isinstance(tuner, LeapfrogTuner):
            tuner.trajectory.turning_time *= factor
            tuner.trajectory.publish()
            paths = self.walk(paths[:, -1], MEASURED)
        return paths[:, -1], _moves_to_forget(paths)

    def walk(self, starts: Tensor, moves: int, temperature: float = 1.0) -> Tensor:
        """Return the positions after each of so many moves, with the axes walker and move.

        A walker at whose start the surrogate fails goes on from where the one before it ended.
        """
        paths = []
        self._tempered.temperature.fill_(temperature)
        try:
            for start in starts:
                self.leaf.place(start if self._is_valid(start) else self.position)
                paths.append(self._path(moves))
        finally:
            self._tempered.temperature.fill_(1.0)
        return torch.stack(paths)

    def potentials(self, positions: Tensor) -> Tensor:
        """Return the surrogate's potential at each of some flat positions."""
        values = self.leaf.state.values.expand(len(positions), -1)
        return self.leaf.target.model.on_rows(positions, values).potential

    def _is_valid(self, position: Tensor) -> bool:
        return not self.leaf.target.model(position, self.leaf.state.values).failure

    def _path(self, moves: int) -> Tensor:
        """Make so many moves, and return the flat position after each."""
        positions = []
        while moves:
            batch = self.chain.run(moves)
            positions.append(batch.traces[0].position[: batch.size].clone())
            moves -= batch.size
        values = self.leaf.state.values.expand(sum(map(len, positions)), -1)
        return self.leaf.target.transform.forward(torch.cat(positions), values)[0]


def _moves_to_forget(paths: Tensor) -> int:
    """Return how many moves it takes the slowest coordinate to forget its start."""
    ranks = (rows := paths.flatten(0, 1)).argsort(0).argsort(0).to(paths)
    steps = ranks.view_as(paths).diff(dim=1).square().mean((0, 1))
    noise = math.sqrt(2 * math.log(rows.size(1)) / len(rows))  # in the largest of many estimates
    slowest = 1 - float((steps / ranks.var(0)).min()) / 2
    slowest = min(max(slowest - noise * (1 - slowest), FORGOTTEN), 0.99)
    return min(math.ceil(math.log(FORGOTTEN) / math.log(slowest)), MAX_MOVES)
