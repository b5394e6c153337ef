"""A chain on Gaussian fields and their hyperparameters, whose warm-up learns its coordinates."""

import logging
import math
from collections.abc import Callable
from typing import Any

from ..fields.fitting import Fitter
from ..fields.predictor import Predictor, Roles, Term
from ..fields.standardised import PseudoData, Remainder, StandardisedDensity
from ..posterior.black_box import WrongBlackBox
from ..posterior.density import Density
from ..posterior.layout import Values, quoted
from ..snapshots import Snapshot, plain, tensors
from ..tuning.tuner import Info
from .chain import Chain, ChainSettings, DelegatingChain, Draws
from .whitened import WhitenedChain, with_white_noise

logger = logging.getLogger(__name__)

SHARES = (0.0, 0.1, 0.4)  # of warm-up, after which the coordinates are fitted
KEPT_DRAWS = 16
GOOD_ENOUGH, MARGIN = 0.5, 0.8  # for the misfit

# The chain on a density that has whitened these sites, from its values.
Blocks = Callable[[Density, list[str], Values, ChainSettings], Chain]


class StandardisingChain(DelegatingChain):
    """Each change of coordinates builds the inner chain anew, and the first step always does. So
    the one that it starts with is not compiled."""

    def __init__(
        self,
        blocks: Blocks,
        density: Density,
        gaussian: list[str],
        roles: Roles,
        start: Values,
        settings: ChainSettings,
    ) -> None:
        self._blocks, self._density, self._settings = blocks, density, settings
        self._whitened = [name for name in gaussian if name not in roles.hyperparameters]
        steps, self._time = settings.warmup_steps, 0
        self._times = sorted({round(share * steps) for share in SHARES})
        whitened, budget = density.whitening(self._whitened), max(500, 2 * steps)
        self._fitter = Fitter(whitened, roles.predictor, settings.compiled, budget)
        self._draws: list[Values] = []
        self._may_move = False  # whether the start was searched for, and not given
        self._built: tuple[int, Values, PseudoData | None] | None = None  # when, where, with what
        self.inner = self._chain(None, start, settings._replace(compile=False))

    def step(self) -> Info:
        if self._times and self._time >= self._times[0]:
            self._review()
        info = self.inner.step()
        if self._times:
            self._time += 1
            left, spacing = self._times[0] - self._time, math.ceil(self._times[0] / 2 / KEPT_DRAWS)
            if 0 < left < KEPT_DRAWS * spacing and not left % spacing and 2 * left < self._times[0]:
                self._draws.append(self._noisy(self.values()))
        return info

    def step_many(self, most: int) -> Draws | None:
        return self.inner.step_many(most)

    def end_warmup(self) -> None:
        self._times, self._draws = [], []
        if self._built is None:
            self._build(self._settings.warmup_steps, self.values(), None)
        self.inner.end_warmup()

    def reset_tuning(self, sd: Values) -> None:
        """The scales of a search refer to the prior's white noise."""
        self._draws, self._may_move = [], True
        self.inner.reset_tuning({} if self._built else sd)

    def diagnostics(self) -> dict[str, Any]:
        data = self._built and self._built[2]
        learned = {"whitened": [], "rank": 0}
        if data:
            learned = {"whitened": sorted(data.predictor.fields), "rank": len(data.mixture)}
        pending = {} if self._built or not self._settings.compile else {"path": "pending"}
        return self.inner.diagnostics() | {"reparam": learned} | pending

    def snapshot(self) -> Snapshot:
        own = self._time, self._times, self._draws, self._may_move, self._built
        return self.inner.snapshot() | {"standardising": plain(own)}

    def restore(self, saved: Snapshot) -> None:
        own = tensors(saved["standardising"], next(iter(self.values().values())))
        self._time, self._times, self._draws, self._may_move, built = own
        if built and (self._built is None or self._built[0] != built[0]):
            self._build(built[0], built[1], built[2] and _as_data(*built[2]))
        self.inner.restore(saved)

    def _review(self) -> None:
        values, data = self.values(), self._built and self._built[2]
        draws, self._draws, self._times = [*self._draws, self._noisy(values)], [], self._times[1:]
        try:
            before = self._fitter.misfit(data, draws[-1])
            if not before > GOOD_ENOUGH:
                verdict = f"keeps its coordinates, whose misfit of {before:.3g} is good enough"
            elif not (new := self._fitter.fit(draws)):
                verdict = (
                    f"keeps its coordinates, with a misfit of {before:.3g}, since the data say too "
                    "little to fit others"
                )
            elif (after := self._fitter.misfit(new, draws[-1])) < MARGIN * before:
                found = self._fitter.typical(new, draws[-1]) if self._may_move else values
                self._build(self._time, {name: found[name] for name in values}, new)
                verdict = (
                    f"changes to coordinates of rank {len(new.mixture)}, which lower the misfit "
                    f"from {before:.3g} to {after:.3g}"
                )
            else:
                verdict = (
                    f"rejects coordinates of rank {len(new.mixture)}, whose misfit of {after:.3g} "
                    f"is not under {MARGIN} times the current {before:.3g}"
                )
        except (WrongBlackBox, KeyboardInterrupt):
            raise
        except Exception as error:  # The coordinates are optional, so no model may fail on them.
            verdict = f"keeps its coordinates, as fitting others failed with {error!r}"
        fields = quoted(self._whitened)
        logger.info("After %d warm-up steps the Gaussian field %s %s.", self._time, fields, verdict)
        if self._built is None:
            self._build(self._time, values, None)
        self._may_move = False

    def _noisy(self, values: Values) -> Values:
        return with_white_noise(self._density, self._whitened, values)

    def _build(self, time: int, values: Values, data: PseudoData | None) -> None:
        settings = self._settings._replace(warmup_steps=self._settings.warmup_steps - time)
        self.inner, self._built = self._chain(data, values, settings), (time, values, data)

    def _chain(self, data: PseudoData | None, values: Values, settings: ChainSettings) -> Chain:
        inner = self._density.whitening(self._whitened)
        inner = StandardisedDensity.of(inner, data) if data else inner

        def completed(values: Values) -> Values:
            values = self._noisy(values)
            return inner.completed(values) if isinstance(inner, StandardisedDensity) else values

        chain = self._blocks(inner, self._whitened, completed(values), settings)
        return WhitenedChain(chain, self._density.layout, inner.layout, completed, settings)


def _as_data(predictor: Any, centre: Any, scale: Any, mixture: Any, remainder: Any) -> PseudoData:
    predictor = Predictor(predictor[0], [Term(*term) for term in predictor[1]])
    return PseudoData(predictor, centre, scale, mixture, remainder and Remainder(*remainder))
