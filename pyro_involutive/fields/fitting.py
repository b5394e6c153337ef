"""Fitting pseudo-data to a chain's draws, and judging them."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..native import Abort
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.probes import probes
from ..posterior.transform import IDENTITY
from .differences import Differences
from .fisher_scoring import scored, thinned
from .predictor import Predictor
from .standardised import PseudoData, conditional

MAX_STEPS, MAX_HALVINGS = 100, 12  # of Newton's method
LEAST_GAIN = 0.3
TEST_POINTS = 8
LOW_RANK, TOLERATED = 16, 3.0  # A rank of six times as much must lower the misfit by this factor.


class Fitter:
    """`density` has whitened the fields. `budget` bounds the evaluations of one fit, roughly."""

    def __init__(
        self, density: Density, predictor: Predictor, compiled: Callable[..., Any], budget: int
    ) -> None:
        self._density, self._predictor = density, predictor
        self._layout, self._compiled, self._budget = predictor.layout(density), compiled, budget
        self._differences: Differences | None = None

    def fit(self, draws: Sequence[Values]) -> PseudoData | None:
        """To all the draws where that is cheap, and else at the mode given the last one's
        hyperparameters. None if the data say too little to matter."""
        density, predictor, values = self._density, self._predictor, draws[-1]
        if predictor.terms and len(draws) > 1:
            return self._cheapest(scored(density, predictor, draws), draws)
        starts = [noise := self._layout.pack(values), 0 * noise]
        if predictor.terms:  # Heavy tails make modes in which some of the data count as outliers.
            modes = (
                self._mode(lambda x: scored(density, predictor, [x]), values, x) for x in starts
            )
            _, mode, data = min(modes, key=lambda mode: mode[0])
            return self._cheapest(data, [values | self._layout.unpack(mode)])
        if self._differences is None:
            self._differences = Differences(density, predictor.fields, values, self._compiled)
        (differences := self._differences).budget = self._budget
        start = min(starts, key=partial(self._height, values))
        return self._mode(differences, values, start, lambda: differences.budget > 0)[2]

    def misfit(self, data: PseudoData | None, values: Values) -> float:
        """How much the log of the posterior over its approximation varies under the latter, at
        these hyperparameters. Below one, most independent proposals would be accepted."""
        gaussian = conditional(self._density, data, values) if data else IDENTITY
        points = probes(self._layout.pack(values), TEST_POINTS, seed=1)
        errors = [
            self._height(values, gaussian.forward(x, x)[0]) - float(x.square().sum()) / 2
            for x in points
        ]
        return float(points.new_tensor(errors).std().nan_to_num(math.inf, math.inf))

    def typical(self, data: PseudoData, values: Values) -> Values:
        """`values` with the fields drawn from their approximation, or at its mean if that fails."""
        gaussian, noise = conditional(self._density, data, values), self._layout.pack(values)
        drawn = gaussian.forward(torch.randn_like(noise))[0]
        for found in (drawn, gaussian.mean):
            if self._height(values, found) < self._height(values, noise) + len(noise):
                with torch.no_grad():
                    return self._density.run(values | self._layout.unpack(found)).values
        return values

    def _cheapest(self, data: PseudoData | None, points: Sequence[Values]) -> PseudoData | None:
        if data is None or len(data.mixture) < 6 * LOW_RANK:
            return data
        cheap = thinned(self._density, data, points, LOW_RANK)
        misfits = [max(1.0, self.misfit(x, points[-1])) for x in (cheap, data)]
        return cheap if misfits[0] < TOLERATED * misfits[1] else data

    def _mode(
        self,
        fit: Callable[[Values], PseudoData | None],
        values: Values,
        noise: Tensor,
        goes_on: Callable[[], bool] = lambda: True,
    ) -> tuple[float, Tensor, PseudoData | None]:
        """Newton's method from `noise`: the height and the point reached, and the last fit."""
        height = self._height(values, noise)
        for _ in range(MAX_STEPS):
            if (data := fit(values | self._layout.unpack(noise))) is None or not goes_on():
                break
            step = conditional(self._density, data, values).mean - noise
            reached, lower = self._line_search(values, noise, step, height)
            if not lower < height - LEAST_GAIN:
                break
            noise, height = reached, lower
        return height, noise, data

    def _line_search(
        self, values: Values, noise: Tensor, step: Tensor, height: float
    ) -> tuple[Tensor, float]:
        """Far from the data, a likelihood with heavy tails needs much more than the whole step."""
        lowest = self._height(values, noise + step)
        factor = 2.0 if lowest < height else 0.5
        for _ in range(MAX_HALVINGS):
            other = self._height(values, noise + factor * step)
            if lowest < height and not other < lowest:
                break
            step, lowest = factor * step, other
        return noise + step, lowest

    def _height(self, values: Values, noise: Tensor) -> float:
        """Minus the log density, which is infinite where the model fails."""
        with suppress(Abort, torch.linalg.LinAlgError), torch.no_grad():
            run = self._density.run(values | self._layout.unpack(noise))
            return -float(self._density.log_density(run).nan_to_num(-math.inf, None, -math.inf))
        return math.inf
