"""The exact run that comes before a surrogate."""

import torch
from torch import Tensor

from ..chains.chain import ChainSettings
from ..posterior.layout import Values
from ..snapshots import Stateful, saved_as
from ..tuning.tuner import Info
from .factory import SamplerFactory

PILOT_DRAWS = 100


class Pilot(Stateful):
    """An exact chain whose later draws are the first training points."""

    _saved = saved_as(chain="chain", _time="time", _evaluations="evaluations")
    _saved |= saved_as(positions="positions", _gradients="gradients")

    def __init__(self, factory: SamplerFactory, start: Values, settings: ChainSettings) -> None:
        size = factory.exact.layout.size
        self.has_gradient = factory.differentiated(start) is not None
        self.draws = max(PILOT_DRAWS, min(3 * size, 2 * PILOT_DRAWS))
        self.thinning = 1 if self.has_gradient else min(max(10, 3 * size), 100)
        steps = self.draws * self.thinning
        self.chain = factory.exact_chain(start, settings._replace(warmup_steps=steps))
        self._time, self._evaluations = 0, 0.0
        self.positions = self.chain.state.position.new_zeros((self.draws + 1) // 2, size)
        self._gradients = torch.zeros_like(self.positions)

    @property
    def is_over(self) -> bool:
        return self._time == self.draws

    @property
    def gradients(self) -> Tensor | None:
        return self._gradients if self.has_gradient else None

    def step(self) -> Info:
        for _ in range(self.thinning):
            info = self.chain.step()
            self._evaluations += info["exact values"] + info["exact gradients"]
        if (row := self._time - self.draws // 2) >= 0:
            self.positions[row] = self.chain.state.position
            self._gradients[row] = self.chain.state.gradient
        self._time += 1
        return info

    def jump_distance(self) -> "JumpDistance":
        """How far the kept draws went for their cost."""
        distance = JumpDistance(self.positions.std(0), self.positions[0])
        for position in self.positions[1:]:
            distance.add(position, self._evaluations / self._time)
        return distance


class JumpDistance(Stateful):
    """Squared distance covered per exact evaluation, which compares two chains on one target."""

    _saved = saved_as(sd="sd", _position="position", _distance="distance", _cost="cost")

    def __init__(self, sd: Tensor, position: Tensor) -> None:
        self.sd, self._position, self._distance, self._cost = sd, position.clone(), 0.0, 0.0

    def add(self, position: Tensor, evaluations: float) -> None:
        self._distance += float(((position - self._position) / self.sd).square().mean())
        self._position, self._cost = position.clone(), self._cost + evaluations

    @property
    def rate(self) -> float:
        return self._distance / max(self._cost, 1)
