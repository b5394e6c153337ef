"""A positive number steered by acceptance probabilities."""

import math

from ..snapshots import Stateful, saved_as


class RobbinsMonro(Stateful):
    """Stochastic approximation of the value at which the mean acceptance is `target`.

    Its gain decays slowly, so it follows a changing mass matrix without the restarts that dual
    averaging needs, and the average of its last iterates attains the target.
    """

    _saved = saved_as(_log="log", time="time")
    _saved |= saved_as(_settled_count="settled_count", _settled_sum="settled_sum")

    def __init__(self, value: float, target: float, lowest: float, highest: float) -> None:
        self.target, self._limits = target, (math.log(lowest), math.log(highest))
        self._log = math.log(value)
        self.time = self._settled_count = 0
        self._settled_sum = 0.0

    @property
    def value(self) -> float:
        return math.exp(self._log)

    def update(self, acceptance: float, settled: bool) -> None:
        self.time += 1
        gain = 1 / math.sqrt((self.time + 3) * self.target * (1 - self.target))
        self.scale(math.exp(gain * (acceptance - self.target)))
        if settled:
            self._settled_count += 1
            self._settled_sum += self._log

    def scale(self, factor: float) -> None:
        self._log = min(max(self._log + math.log(factor), self._limits[0]), self._limits[1])

    def freeze(self) -> None:
        if self._settled_count:
            self._log = self._settled_sum / self._settled_count


def probability(log_ratio: float) -> float:
    """The Metropolis probability. Tuning aims at it under Barker's rule too."""
    return math.exp(min(log_ratio, 0.0)) if not math.isnan(log_ratio) else 0.0
