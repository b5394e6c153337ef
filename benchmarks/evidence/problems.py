"""Problems with a known evidence. Each has a uniform prior on a cube, and a likelihood that takes
a batch of points in NumPy or one in torch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch


class Problem(NamedTuple):
    size: int
    low: float
    high: float
    log_likelihood: Callable[[Any, Any], Any]  # of the points and the module that holds them
    log_z: float

    def model(self) -> None:
        x = pyro.sample("x", dist.Uniform(self.low, self.high).expand([self.size]).to_event(1))
        pyro.factor("likelihood", self.log_likelihood(x, torch))

    def vectorised(self, points: np.ndarray) -> np.ndarray:
        return self.log_likelihood(points, np)


def _normal(x: Any, mean: Any, sd: float) -> Any:
    return -(((x - mean) / sd) ** 2) / 2 - math.log(sd * math.sqrt(2 * math.pi))


def _log_gamma(x: Any, module: Any) -> Any:
    """Beaujean and Caldwell's problem (arXiv:1304.7808), scaled to the unit cube: four modes, and
    heavy tails in half of the coordinates."""

    def skewed(x: Any, mean: float) -> Any:
        return 30 * (x - mean) - module.exp(30 * (x - mean)) + math.log(30)

    first = module.logaddexp(skewed(x[..., 0], 1 / 3), skewed(x[..., 0], 2 / 3))
    second = module.logaddexp(_normal(x[..., 1], 1 / 3, 1 / 30), _normal(x[..., 1], 2 / 3, 1 / 30))
    rest = skewed(x[..., 2:6], 2 / 3).sum(-1) + _normal(x[..., 6:], 2 / 3, 1 / 30).sum(-1)
    return first + second + rest - math.log(4)


def pair(centres: np.ndarray) -> Problem:
    """A narrow mode with 0.3 of the mass and a wide one with 0.7, at the two rows of `centres`."""

    def log_likelihood(x: Any, module: Any) -> Any:
        first, second = module.asarray(centres)
        narrow, wide = _normal(x, first, 0.4).sum(-1), _normal(x, second, 0.6).sum(-1)
        return module.logaddexp(narrow + math.log(0.3), wide + math.log(0.7))

    size = centres.shape[1]
    return Problem(size, -10.0, 10.0, log_likelihood, -size * math.log(20))


def random_pair(size: int, seed: int) -> Problem:
    """The modes lie anywhere well inside the cube, so that neither says where the other is."""
    return pair(np.random.default_rng(seed).uniform(-6, 6, (2, size)))


PROBLEMS: dict[str, Callable[[int], Problem]] = {  # each for a seed
    # Under 1e-4 of LogGamma's mass is off the cube.
    "LogGamma": lambda seed: Problem(10, 0.0, 1.0, _log_gamma, 0.0),
    "pair": partial(random_pair, 30),
}
