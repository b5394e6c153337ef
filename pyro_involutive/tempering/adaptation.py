"""The warm-up of tempering.

First many replicas descend from the prior at full power, which shows the modes whatever their
widths. Then the ladder runs in rounds of growing length, each of which moves the rungs and fits
the reference again.
"""

import logging
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..moves.mass import Dense
from ..posterior.layout import Values
from ..snapshots import Snapshot, plain, refilled, saved_as, tensors
from ..steps.step import Reached
from ..tuning.adapter import Adapter, Tuner, Turn
from .estimates import Estimates
from .ladder import Legs, equalised, first_legs
from .modes import ModeFitter
from .path import TARGET
from .scan import Outcome, Scan
from .tuners import RungTuners

logger = logging.getLogger(__name__)

SEARCH_SHARE, MIN_SEARCH = 0.125, 16  # of warm-up, and in scans
STARTS = 64  # of the search
PRIOR_DRAWS = 128
FIRST_ROUND = 12
MAX_KEPT = 2**22  # numbers


class Adaptation(Adapter):
    """The adapter of a scan, which also rearranges its replicas and keeps its estimates.

    `legs` is None during the search. `time` counts the scans of the current stage.
    """

    _saved = saved_as(time="time", _rejections="rejections", estimates="estimates")
    _saved |= saved_as(_draws="references")
    watches = True

    def __init__(self, scan: Scan, fitter: ModeFitter, steps: int, wanted: int | None) -> None:
        self._scan, self._draws, self._fitter, self._wanted = scan, scan.references, fitter, wanted
        self._path, self._steps, self.time, self.params = scan.path, steps, 0, scan.rungs
        search = int(SEARCH_SHARE * steps) * bool(self._path.layout.size)
        self._search = search if search >= MIN_SEARCH else 0
        self.legs: Legs | None = None
        self.tuners = RungTuners(scan, self._search, 0)
        self.estimates = Estimates(capacity := len(scan.rungs.swaps))
        self._rejections = scan.rungs.swaps.new_zeros(2, capacity)  # sums and counts
        self._kept: list[Tensor] = []  # recent draws
        self._prior: list[Tensor] = []  # its scales in coordinates, and its likelihoods' spread

    def begin(self, flat: Tensor, sd: Values) -> None:
        """Set up the replicas from draws of the prior. The chain's start stays one of them."""
        scan, values = self._scan, self._draws.prior(PRIOR_DRAWS)
        likelihoods = scan.terms_at.on_rows(values)[:, 1]
        self._prior = self._summary(values, likelihoods)
        if not self._search:
            self._raise_ladder(flat[None])
            return
        values = torch.cat([flat[None], values[likelihoods.isfinite()], flat.expand(STARTS, -1)])
        self.tuners = RungTuners(scan, self._search, STARTS)
        for rung in range(STARTS):
            self.tuners.reset(rung, sd)
        self._search_from(values[:STARTS])

    def held_for(self) -> int:
        """Return the number of scans until something changes."""
        stops = [x - self.time for x in (self._search // 2,) if not self.legs and x > self.time]
        return min([self.tuners.schedule.held_for(self.time), *stops])

    def adapt(self, turns: Turn) -> None:
        outcomes: Outcome = turns.trace
        ends_hold = len(outcomes.values) == self.held_for()
        self.tuners.update(outcomes.records)
        self.time += len(outcomes.values)
        self._follow_ladder(outcomes) if self.legs else self._follow_search(outcomes)
        if ends_hold:
            self.tuners.publish()

    def watch(self, turns: Turn, is_warm: bool) -> None:
        """Add scans to the estimates, and show the posterior's rung to the adapters that watch.

        That is how a user's involution is tested, wherever it had a turn.
        """
        scan, outcomes = self._scan, turns.trace
        if is_warm and self.legs:
            self.estimates.add(self.legs, outcomes)
        for place, adapter in scan.inner.adapters():
            if adapter.watches:
                had_turn = outcomes.records[scan.places.index(place)][:, self._target, 0] != 0
                values = outcomes.moved[had_turn, self._target]
                adapter.watch(turns._replace(trace=Reached(values)), is_warm)

    def summary(self) -> dict[str, Any]:
        if not self.legs:
            return {}
        path, (tuner, *others) = self._path, self._target_tuners
        ladder = self.estimates.summary(self.legs, len(path.mixture.components), path.improper)
        return ({} if others else tuner.summary()) | {"tempering": ladder}

    def step_size(self) -> float | None:
        return next(filter(None, (tuner.step_size() for tuner in self._target_tuners)), None)

    def describe(self) -> list[str]:
        return [x for tuner in self._target_tuners for x in tuner.describe("the posterior's rung")]

    @property
    def _target(self) -> int:
        return self.legs.target if self.legs else 0

    @property
    def _target_tuners(self) -> list[Tuner]:
        return self.tuners.rungs[self._target]

    def snapshot(self) -> Snapshot:
        own = {"legs": self.legs and [x.tolist() for x in self.legs], "tuners": self.tuners}
        return super().snapshot() | plain(
            own | {"kept": self._kept, "prior": self._prior, "rungs": self.params[:-1]}
        )

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        refilled(self.params[:-1], saved["rungs"])
        self.legs = saved["legs"] and Legs(*map(np.array, saved["legs"]))
        self._kept, self._prior = tensors([saved["kept"], saved["prior"]], self._rejections)
        steps = self._steps - self._search if self.legs else self._search
        self.tuners = RungTuners(self._scan, steps, 0)
        self.tuners.restore(saved["tuners"])

    def _summary(self, values: Tensor, likelihoods: Tensor) -> list[Tensor]:
        quartiles, finite = (
            values.new_tensor([0.25, 0.5, 0.75]),
            likelihoods[likelihoods.isfinite()],
        )
        spread = (
            finite.quantile(quartiles).diff().sum() if len(finite) > 3 else values.new_tensor(1e3)
        )
        if not self._search:
            return [values[0, :0], spread]
        positions = self._fitter.states(values).position.nan_to_num(0, 0, 0)
        low, _, high = positions.sort(0)[0][(quartiles * len(values)).long()]
        return [((high - low) / 1.35).clamp(min=1e-12), spread]

    def _search_from(self, values: Tensor) -> None:
        weights, nowhere = np.tile(TARGET, (len(values), 1)), np.zeros(len(values))
        self._install(values, weights, nowhere, nowhere, 0)

    def _follow_search(self, outcomes: Outcome) -> None:
        """Keep the last draws of the search. At its end, fit the modes and build the ladder."""
        count = int(self._scan.rungs.used)
        for time, values in enumerate(outcomes.moved, self.time - len(outcomes.values) + 1):
            if 5 * time > 4 * self._search and self._has_room(time, self._search // 5, STARTS):
                self._kept.append(values[:count].clone())
        if self.time < self._search:
            return
        runs, self._kept = torch.stack(self._kept, 1), []
        is_good = self._fitter.find(runs)
        weights = self._path.mixture.log_weights.exp().tolist()
        logger.info(
            "After %d scans, %d of %d replicas lie in %d mode(s), which get weights of [%s].",
            self.time,
            int(is_good.sum()),
            len(runs),
            len(weights),
            ", ".join(f"{weight:.2g}" for weight in weights),
        )
        self._raise_ladder(runs[is_good, -1] if is_good.any() else runs[:1, -1])

    def _has_room(self, time: int, scans: int, rungs: int) -> bool:
        """Return whether to keep this one of so many scans."""
        numbers = scans * rungs * self._scan.state.replicas.values.size(1)
        return time % min(1 + numbers // MAX_KEPT, max(scans // 2, 1)) == 0

    def _raise_ladder(self, values: Tensor) -> None:
        """Build the first ladder, with these values as its replicas.

        Each rung's scales start between the prior's and those of the heaviest mode.
        """
        components, (widest, spread) = self._path.mixture.components, self._prior
        size = self._path.layout.size or values.size(1)
        self.legs = legs = first_legs(float(spread), size, bool(components), self._wanted)
        logger.info(
            "The ladder starts with %d rungs, %s.",
            legs.rungs,
            "as num_rungs asks"
            if self._wanted
            else f"for a log likelihood with an interquartile range of {float(spread):.3g} under "
            "the prior",
        )
        self.tuners, self.time = (
            RungTuners(self._scan, self._steps - self._search, legs.rungs),
            0,
        )
        if components:
            root = components[int(self._path.mixture.log_weights.argmax())].root
            precision = (
                root.factor.inverse().square().sum(0) if isinstance(root, Dense) else root.sd**-2
            )
            for rung, power in enumerate([*legs.prior, *[1] * (1 + len(legs.fitted))]):
                sd = torch.lerp(widest**-2, precision, float(power)).rsqrt()
                self.tuners.reset(rung, self._path.layout.unpack(sd))
        self._use(legs, values[torch.arange(legs.rungs) % len(values)])

    def _follow_ladder(self, outcomes: Outcome) -> None:
        """Count the rejected swaps. At the end of a round, refit the modes and move the rungs.

        A swap with a replica of zero likelihood is not counted, since it fails however close the
        rungs are.
        """
        assert self.legs
        schedule, count = self.tuners.schedule, self.legs.rungs
        is_finite = outcomes.terms[..., 1].isfinite()
        is_counted = is_finite & is_finite.roll(-1, 1)
        for row in torch.stack(
            [(1 - outcomes.chances) * is_counted, is_counted.to(outcomes.chances)], 1
        ):
            self._rejections += row
        for time, draw in enumerate(outcomes.values, self.time - len(outcomes.values) + 1):
            if time <= schedule.last_update and self._has_room(time, self._steps, 1):
                self._kept.append(draw.clone())
        if self.time not in schedule.updates or self.time < FIRST_ROUND:
            return
        if self._path.layout.size and self._kept:
            self._fitter.update(torch.stack(self._kept))
        self._kept = [] if self.time == schedule.last_update else self._kept[len(self._kept) // 3 :]
        sums, counts = self._rejections[:, : count - 1].cpu().numpy()
        has_fitted = bool(self._path.mixture.components)
        rejections = sums / np.maximum(counts, 1)
        legs = equalised(self.legs, rejections, has_fitted, self._wanted)
        logger.log(
            logging.INFO if self.time == schedule.last_update else logging.DEBUG,
            "After %d scans of the ladder, swaps show a barrier of %.3g towards the prior and %.3g "
            "towards the %d fitted mode(s). It now has %d rungs: the posterior, %d towards the "
            "prior and %d towards the fit.",
            self.time,
            *(float(leg.sum()) for leg in self.legs.split(rejections)),
            len(self._path.mixture.components),
            legs.rungs,
            len(legs.prior),
            len(legs.fitted),
        )
        sources = self.legs.nearest(legs)
        self.tuners.rearrange(sources)
        self._use(
            legs,
            self._scan.state.replicas.values[sources],
            self._scan.state.replicas.marks[sources],
        )

    def _use(self, legs: Legs, values: Tensor, marks: Any = 0) -> None:
        swaps, self.legs = np.arange(legs.rungs) < legs.rungs - 1, legs
        self._install(values, legs.weights(), legs.kinds(), swaps, legs.target)
        self._scan.state.replicas.marks[: legs.rungs] = marks

    def _install(self, values: Tensor, weights: Any, kinds: Any, swaps: Any, target: int) -> None:
        ladder, replicas, count = self._scan.rungs, self._scan.state.replicas, len(values)
        for tensor in (*ladder[:-1], replicas.marks, self._rejections):
            tensor.zero_()
        for tensor, part in zip(ladder, (weights, kinds, swaps), strict=False):
            tensor[:count] = torch.as_tensor(part)
        ladder.is_target[target], replicas.values[:count] = 1, values
        ladder.used.fill_(count)
        self._scan.state.values.copy_(values[target])
        self._draws.discard()
        replicas.terms[:count] = self._scan.terms_at.on_rows(values)
        self.tuners.publish()
