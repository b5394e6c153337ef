"""The exact run that comes before a surrogate."""

import torch
from torch import Tensor

from ..snapshots import Stateful
from ..target.layout import Values
from ..tuning.tuner import Report
from .chain import Conditions
from .family import Family

PILOT_DRAWS = 100


class Pilot(Stateful):
    """An exact chain whose later draws are the first training points."""

    _saved = ("chain", "_time", "_evaluations", "positions", "_gradients")

    def __init__(self, family: Family, start: Values, conditions: Conditions) -> None:
        size = family.exact.layout.size
        self.has_gradient = family.differentiated(start) is not None
        self.draws = max(PILOT_DRAWS, min(3 * size, 2 * PILOT_DRAWS))
        self.thinning = 1 if self.has_gradient else min(max(10, 3 * size), 100)
        self.chain = family.exact_chain(
            start, conditions._replace(warmup_steps=self.draws * self.thinning)
        )
        self._time, self._evaluations = 0, 0.0
        self.positions = self.chain.state.position.new_zeros((self.draws + 1) // 2, size)
        self._gradients = torch.zeros_like(self.positions)

    @property
    def is_over(self) -> bool:
        return self._time == self.draws

    @property
    def gradients(self) -> Tensor | None:
        return self._gradients if self.has_gradient else None

    def step(self) -> Report:
        for _ in range(self.thinning):
            report = self.chain.step()
            self._evaluations += report["exact values"] + report["exact gradients"]
        if (row := self._time - self.draws // 2) >= 0:
            self.positions[row] = self.chain.state.position
            self._gradients[row] = self.chain.state.gradient
        self._time += 1
        return report

    def progress(self) -> "Progress":
        """That of the kept draws."""
        progress = Progress(self.positions.std(0), self.positions[0])
        for position in self.positions[1:]:
            progress.add(position, self._evaluations / self._time)
        return progress


class Progress(Stateful):
    """Squared distance covered per exact evaluation, which compares two chains on one target."""

    _saved = ("sd", "_position", "_distance", "_cost")

    def __init__(self, sd: Tensor, position: Tensor) -> None:
        self.sd, self._position, self._distance, self._cost = sd, position.clone(), 0.0, 0.0

    def add(self, position: Tensor, evaluations: float) -> None:
        self._distance += float(((position - self._position) / self.sd).square().mean())
        self._position, self._cost = position.clone(), self._cost + evaluations

    @property
    def rate(self) -> float:
        return self._distance / max(self._cost, 1)
