"""The chain of the target rung."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings, DelegatingChain, Draws, Infos
from ..chains.counts import COSTS
from ..posterior.auxiliary import Scored
from ..posterior.density import Density
from ..posterior.layout import Values
from ..snapshots import Snapshot, Stateful, plain, saved_as, tensors
from ..tuning.tuner import Info, Tuner
from .adaptation import STARTS, Adaptation
from .draws import ReferenceDraws
from .estimates import Estimates
from .explorer import TOTALS, Explorer
from .ladder import CAPACITY
from .modes import ModeFitter
from .path import Path
from .scan import Outcome, Scan
from .spreading import Spreader

logger = logging.getLogger(__name__)

Build = Callable[[Density, Values, ChainSettings], Chain]


class TemperingChain(DelegatingChain):
    """The inner chain runs by itself only to find a start or to learn a surrogate. From then on it
    lends its compiled steps to the rungs."""

    _saved = saved_as(inner="inner", _path="path", _left="warmup_left")

    def __init__(
        self,
        build: Build,
        blocks: Sequence[Block],
        rungs: int | None,
        density: Density,
        start: Values,
        settings: ChainSettings,
    ) -> None:
        self._path, self._settings = Path(density, start, blocks), settings
        self._rungs, self._left, self._sd = rungs, settings.warmup_steps, Values()
        owners = ([b for b in blocks if b.updates(name)] for name in self._path.charts)
        self._has_gradient = all(any(block.needs_gradient for block in own) for own in owners)
        self._replicas: _Replicas | None = None
        self._shown = list(density.layout.shapes)  # The rungs may hold coordinates as well.
        self.inner = build(
            self._path.tempered(),
            self._path.density.with_coordinates(start),
            settings._replace(learns_coordinates=False),
        )

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        if self._replicas is None:
            values = self.inner.values(dtype)
        else:
            values = self._path.density.layout.unpack(self._replicas.target.to(dtype, copy=True))
        return {name: values[name] for name in self._shown}

    def move_to(self, values: Values) -> None:
        self._path.move_to_target()
        values = self._path.density.with_coordinates(values)
        self.inner.move_to(values)  # It raises where the model fails.
        if self._replicas:
            self._replicas.move_to(self._path.density.layout.pack(values).detach())

    def step(self) -> Info:
        if self.is_learning():
            self._left = max(self._left - 1, 0)
            return self.inner.step()
        draws = self.step_many(1)
        assert draws is not None
        self.count(draws.infos)
        return {name: float(draws.infos[name][0]) for name in TOTALS}

    def step_many(self, most: int) -> Draws | None:
        if self.is_learning():
            return None
        if self._replicas is None:
            self._replicas = self._built(self._left)
            self._replicas.begin(self._sd)
        draws = self._replicas.advance(min(most, self._left or most), is_warm=not self._left)
        self._left = max(self._left - len(draws.infos["accepted"]), 0)
        return draws._replace(values={name: draws.values[name] for name in self._shown})

    warm_up_many = step_many

    def count(self, infos: Infos) -> None:
        if self._replicas and "terms" in infos and self._replicas.adaptation.legs:
            self._replicas.estimates.add(self._replicas.adaptation.legs, infos)

    def end_warmup(self) -> None:
        self.inner.end_warmup()

    def reset_tuning(self, sd: Values) -> None:
        self._sd = sd
        self.inner.reset_tuning(sd)

    def log_tuning(self) -> None:
        """Each rung has a tuning of its own, so the inner chain's says nothing."""
        for tuner in self._replicas.target_tuners() if self._replicas else ():
            if tuning := tuner.describe():
                logger.info("Warm-up ends for the posterior's rung with %s.", tuning)

    def has_collapsed(self) -> bool:
        return False

    def step_size(self) -> float | None:
        return self._replicas.tuning().get("step size") if self._replicas else None

    def diagnostics(self) -> dict[str, Any]:
        own = ("path", "fallback reason", "callbacks", "surrogate", "training")
        found = {key: x for key, x in self.inner.diagnostics().items() if key in own}
        if self._replicas and (legs := self._replicas.adaptation.legs):
            summary = self._replicas.estimates.summary(legs)
            summary |= {
                "components": len(self._path.mixture.components),
                "improper": self._path.improper,
            }
            if self._path.improper:
                summary |= {"log z": None, "log z error": None}
            if found["path"] == "native" and not self._replicas.scan.is_native:
                found["path"] = "mixed"
            found |= self._replicas.tuning() | {"tempering": summary}
        return found

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"replicas": plain(self._replicas), "sd": plain(self._sd)}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self._sd = tensors(saved["sd"], self._path.widths)
        if saved["replicas"]:
            self._replicas = self._replicas or self._built(saved["replicas"]["steps"])
            self._replicas.restore(saved["replicas"])

    def _built(self, steps: int) -> "_Replicas":
        self._path.move_to_target()
        settings = self._settings._replace(warmup_steps=steps)
        return _Replicas(self._path, self.inner, self._rungs, self._has_gradient, settings)


class _Replicas(Stateful):
    """The running ladder. The references are drawn from for several scans at a time."""

    _saved = saved_as(adaptation="adaptation", estimates="estimates", _steps="steps")
    _saved |= saved_as(_state="state", _used="used")

    def __init__(
        self,
        path: Path,
        inner: Chain,
        rungs: int | None,
        has_gradient: bool,
        settings: ChainSettings,
    ) -> None:
        self._path, self._start, self._steps = path, inner.values(), settings.warmup_steps
        self._flat, capacity = (
            path.density.layout.pack(self._start),
            max(rungs or CAPACITY, 2 * STARTS),
        )
        explorer = Explorer(inner, capacity)
        settings = settings._replace(compile=inner.diagnostics()["path"] != "eager")
        self.scan = Scan(path, explorer, self._flat, capacity, settings)
        self._draws, self._spreader = (
            ReferenceDraws(path, self._start, settings),
            Spreader(self.scan, settings),
        )
        fitter = ModeFitter(path, self._start, has_gradient, settings)
        self.adaptation = Adaptation(self.scan, self._draws, fitter, self._steps, rungs)
        self.estimates = Estimates(capacity)
        self._fresh, self._used = self._flat.repeat(self.scan.room, 2, 1), self.scan.room
        self._state = self.scan.replicas, self.scan.ladder, self._fresh

    @property
    def target(self) -> Tensor:
        return self.scan.replicas.values[int(self.scan.ladder.is_target.argmax())]

    def begin(self, sd: Values) -> None:
        self._path.widen(self._start)
        self.adaptation.begin(self._flat, sd)

    def move_to(self, flat: Tensor) -> None:
        """The data may have changed too."""
        replicas, count = self.scan.replicas, int(self.scan.ladder.rungs)
        self.target.copy_(flat)
        replicas.terms[:count] = self.scan.terms_at.on_rows(replicas.values[:count])

    def target_tuners(self) -> Sequence[Tuner]:
        return self.adaptation.tuners.rungs[int(self.scan.ladder.is_target.argmax())]

    def tuning(self) -> dict[str, float]:
        tuners = self.target_tuners()
        return tuners[0].summary() if len(tuners) == 1 else {}

    def advance(self, most: int, is_warm: bool) -> Draws:
        scan, legs = self.scan, self.adaptation.legs
        if self._used == len(self._fresh):
            self._draw_references()
        most = min(most, scan.most_at_once(), len(self._fresh) - self._used)
        most = most if is_warm else min(most, self.adaptation.held_for())
        count = 1 if self._inspect(is_warm) else most
        scan.refill(self._fresh[self._used : self._used + count])
        outcomes, self._used = self._spreader.advance(count), self._used + count
        draws = Draws(
            self._path.density.layout.unpack_rows(outcomes.draw.clone()), self._infos(outcomes)
        )
        if is_warm and legs:
            own = (
                outcomes.terms[:, : legs.rungs],
                outcomes.chances[:, : legs.rungs - 1],
                outcomes.trips,
            )
            draws.infos.update(zip(("terms", "chances", "trips"), plain(own), strict=True))
        elif self.adaptation.update(outcomes):
            self._used = len(self._fresh)
        return draws

    def _draw_references(self) -> None:
        if self.adaptation.legs:
            self._fresh[:, 0] = self._draws.prior(len(self._fresh))
            if len(self.adaptation.legs.fitted):
                self._fresh[:, 1] = self._draws.fitted(len(self._fresh))
        self._used = 0

    def _infos(self, outcomes: Outcome) -> Infos:
        """The costs are those of all rungs, and the rest is the target's."""
        target, totals = int(self.scan.ladder.is_target.argmax()), outcomes.totals.cpu().numpy()
        infos = {name: totals[..., TOTALS.index(name)].sum(1) for name in COSTS}
        has_swapped = (outcomes.draw != outcomes.values[:, target]).any(1).cpu().numpy()
        has_moved = has_swapped | (totals[:, target, 0] > 0)
        return infos | {"accepted": has_moved.astype(float), "failure": totals[:, target, 1].copy()}

    def _inspect(self, is_warm: bool) -> bool:
        """Test the user's involutions at the target, and say if there are any."""
        chains = [x.chain for x in self.scan.explorer.blocks if x.chain.sampler.inspect]
        for chain in chains:

            def scored(chain: Any = chain) -> Scored:
                state = chain.transition.restarter(self.target, chain.state)
                return Scored(
                    chain.density.values(state.values), -state.potential, chain.density.supports
                )

            assert chain.sampler.inspect
            chain.sampler.inspect(scored, not is_warm)
        return bool(chains)
