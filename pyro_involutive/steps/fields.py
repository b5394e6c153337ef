"""Coordinates for Gaussian fields: white noise, standardised by a low-rank fit to the data."""

import logging
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..fields.fitting import Fitter
from ..fields.predictor import Predictor, Roles, Term
from ..fields.standardised import PseudoData, Remainder, StandardisedDensity
from ..posterior.density import Density
from ..posterior.extension import Extension, with_white_noise
from ..posterior.layout import Values, quoted
from ..snapshots import saved_as
from .coordinates import CoordinateLearner, Option
from .settings import ChainSettings
from .step import Diagnostics, Step

logger = logging.getLogger(__name__)

SHARES = (0.0, 0.1, 0.4)  # of warm-up, after which the coordinates are fitted
KEPT_DRAWS = 16
GOOD_ENOUGH = 0.5  # A misfit below this leaves too little to gain.

# Builds a step on a density that has whitened these sites, from its values.
MakeStep = Callable[[Density, list[str], Values, ChainSettings], Step]


def on_white_noise(
    make: MakeStep,
    density: Density,
    fields: list[str],
    data: PseudoData | None,
    values: Values,
    settings: ChainSettings,
) -> tuple[Step, Extension]:
    """Build a step on the white noise of `fields`, standardised by pseudo-data if there are any.
    Return it with the transform from its values to those of `density`."""
    inner = density.whitening(fields)
    inner = StandardisedDensity.of(inner, data) if data else inner

    def completed(values: Values) -> Values:
        values = with_white_noise(density, fields, values)
        return inner.completed(values) if isinstance(inner, StandardisedDensity) else values

    step = make(inner, fields, completed(values), settings)
    return step, Extension(density.layout, inner.layout, completed)


class FieldLearner(CoordinateLearner[PseudoData | None]):
    """Fits pseudo-data under which the fields are close to white noise, given the other sites.

    Each fit changes the density of the inner step, which is therefore built anew. That always
    happens before the first draw, so the step that it begins with is not compiled.
    """

    _saved = CoordinateLearner._saved | saved_as(_may_move="may_move")

    def __init__(
        self,
        make: MakeStep,
        density: Density,
        gaussian: list[str],
        roles: Roles,
        start: Values,
        settings: ChainSettings,
    ) -> None:
        self._make, self._density, self._settings = make, density, settings
        self._fields = [name for name in gaussian if name not in roles.hyperparameters]
        steps, like = settings.warmup_steps, density.layout.pack(start)
        whitened = density.whitening(self._fields)
        self._fitter = Fitter(whitened, roles.predictor, settings.compiled, max(500, 2 * steps))
        self._data: PseudoData | None = None
        self._origin = 0, like  # the time and the values at which the inner step was built
        self._may_move = False  # whether the start was searched for, and not given
        eager = settings._replace(compile=False)
        inner, self._extension = on_white_noise(make, density, self._fields, None, start, eager)
        super().__init__(inner, sorted({round(x * steps) for x in SHARES}), 2 * KEPT_DRAWS, like)
        self.step.install(inner, self._extension)

    def row(self, trace: Any) -> Tensor:
        return trace.values

    def options(self, rows: Tensor, values: Tensor) -> list[Option[PseudoData | None]]:
        earlier = rows[: -1 : max(1, math.ceil(len(rows) / KEPT_DRAWS))]
        draws = [*map(self._extension.inner.unpack, earlier), self._noisy(values)]
        before, subject = self._fitter.misfit(self._data, draws[-1]), quoted(self._fields)
        if not before > GOOD_ENOUGH:
            reason = "that is good enough"
        elif not (new := self._fitter.fit(draws)):
            reason = "the data say too little to fit others"
        else:
            scored = (self._data, before), (new, self._fitter.misfit(new, draws[-1]))
            return [
                Option(
                    x,
                    cost,
                    f"coordinates of rank {_rank(x)} for {subject}, with a misfit of {cost:.3g}",
                )
                for x, cost in scored
            ]
        message = "The field %s keeps its coordinates, with a misfit of %.3g, since %s."
        logger.info(message, subject, before, reason)
        return []

    def learn(self, values: Tensor) -> Tensor:
        values = super().learn(values)
        if not self._installs:
            self._installs += 1
            self.install(None, values)
        self._may_move = False
        return values

    def install(self, fit: PseudoData | None, values: Tensor) -> Tensor:
        if fit and self._may_move:
            values = self._density.layout.pack(self._fitter.typical(fit, self._noisy(values)))
        self._build(self._time, values, fit)
        return values

    def recipe(self) -> Any:
        return *self._origin, self._data

    def rebuild(self, recipe: Any) -> None:
        time, values, data = recipe
        if data:
            (fields, terms), *parts, remainder = data
            predictor = Predictor(fields, [Term(*term) for term in terms])
            data = PseudoData._make([predictor, *parts, remainder and Remainder(*remainder)])
        self._build(time, values, data)

    def reset(self, sd: Values) -> None:
        super().reset(sd)
        self._may_move = True

    def learned(self) -> Diagnostics:
        whitened = sorted(self._data.predictor.fields) if self._data else []
        return {"whitened": whitened, "rank": _rank(self._data)}

    def summary(self) -> Diagnostics:
        is_pending = self._settings.compile and not self._installs
        return super().summary() | ({"path": "pending"} if is_pending else {})

    def _noisy(self, values: Tensor) -> Values:
        return with_white_noise(self._density, self._fields, self._density.layout.unpack(values))

    def _build(self, time: int, values: Tensor, data: PseudoData | None) -> None:
        settings = self._settings._replace(warmup_steps=self._settings.warmup_steps - time)
        start = self._density.layout.unpack(values)
        inner, self._extension = on_white_noise(
            self._make, self._density, self._fields, data, start, settings
        )
        self.step.install(inner, self._extension)
        self._origin, self._data = (time, values), data


def _rank(data: PseudoData | None) -> int:
    return len(data.mixture) if data else 0
