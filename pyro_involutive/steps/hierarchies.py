"""Coordinates for a Hamiltonian step, in which a hierarchical model has no funnel.

At a few times in warm-up the chain measures its work per effective draw. If other coordinates could
lower that by more than they cost, it fits some and tries them. It keeps them unless their own
measurement is worse, and otherwise goes back. Of several chains only the first makes fits, and the
others try those that have won there.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..coordinates.budget import Budget, TooLarge
from ..coordinates.fitting import Fit, Kind, Recipe, Sample, Stage, pushed_forward
from ..native import compiled_factorisations
from ..posterior.layout import Values, quoted
from ..posterior.transform import IDENTITY
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning import mass
from ..tuning.adapter import FOREVER, Turn
from ..tuning.efficiency import RecentDraws, misfit
from ..tuning.leapfrog import LeapfrogTuner
from .coordinates import CoordinateLearner, Option
from .investment import SETTINGS, Accounts, review_times
from .metropolis import Metropolis, Trace
from .step import Diagnostics

logger = logging.getLogger(__name__)

Coordinates = Fit | None  # None stands for the model's own.


class Trial(NamedTuple):
    """New coordinates are being tried, and this is what the chain may go back to."""

    start: int  # the time of the review that began it
    earlier: Coordinates
    draws: RecentDraws
    tuner: Snapshot


class HierarchyLearner(CoordinateLearner[Coordinates]):
    """Looks for the coordinates in which an effective draw takes least work."""

    _saved = CoordinateLearner._saved | saved_as(_accounts="accounts", _draws="draws")
    _saved |= saved_as(_follows="follows", _winners="winners")

    def __init__(self, leaf: Metropolis, warmup_steps: int) -> None:
        assert isinstance(leaf.adapter, LeapfrogTuner)
        self._leaf, self._tuner, self._potential = leaf, leaf.adapter, leaf.potential
        self._accounts = Accounts(leaf, warmup_steps)
        self._reviews = review_times(warmup_steps) * (leaf.potential.layout.size > 1)
        self._trial_length = min(SETTINGS.trial, warmup_steps // 4)
        self._current: Coordinates = None
        self._draws = self._no_draws()  # in the current coordinates
        self._trial: Trial | None = None
        self._follows = False  # whether another chain makes the fits
        # The time and the recipe of each fit that has won a trial, in the chain that makes them.
        self._winners: list[Any] = []
        self._kept: list[Fit] = []  # Other chains in this process then need not fit them again.
        like = self.row(leaf.idle[0].trace)
        super().__init__(leaf, self._reviews, 2 * SETTINGS.fitted_draws, like)

    def row(self, trace: Trace) -> Tensor:
        return torch.cat([trace.position, trace.gradient, trace.values], -1)

    def adapt(self, turns: Turn) -> None:
        if self.has_plans():
            steps = np.maximum(turns.info.steps, turns.info.exact_values)
            has_values = self._potential.sets_values
            values = turns.trace.values if has_values else turns.trace.position
            self._draws.add(values, steps, turns.info.potential)
        super().adapt(turns)

    def options(self, rows: Tensor, values: Tensor) -> list[Option[Coordinates]]:
        if len(rows) < 2:  # The chain has only just been restarted.
            return []
        if self._trial:
            return self._verdict(self._trial)
        return self._advised() if self._follows else self._review(rows)

    def install(self, fit: Coordinates, values: Tensor) -> Tensor:
        if self._trial:
            self._go_back(self._trial)
        elif fit:
            self._begin_trial(fit)
        return values

    def learn(self, values: Tensor) -> Tensor:
        values = super().learn(values)
        if self._trial and self._time >= self._trial.start + self._trial_length:
            if self._current and not self._follows:
                self._winners.append([self._trial.start, plain(self._current.recipe)])
                self._kept.append(self._current)
            self._trial = None
        return values

    def advice(self) -> Snapshot:
        """Return the winners so far, and the time of the first review that is not yet decided."""
        undecided = self._trial.start if self._trial else self._times[0] if self._times else FOREVER
        return {"until": undecided, "winners": list(self._winners)}

    def follow(self, advice: Snapshot, is_final: bool) -> bool:
        """Take another chain's advice for the review that is due, if any. Return False if that
        chain has not come so far yet."""
        self._follows = True
        if self._trial or not self.is_due():
            return True
        self._winners = [winner for winner in advice["winners"] if winner[0] <= self._time]
        return is_final or advice["until"] > self._time

    def recipe(self) -> Any:
        return self._current and self._current.recipe

    def rebuild(self, recipe: Any) -> None:
        fit = self._made_again(plain(recipe))
        rows = fit.recipe.rows if fit else None
        self._use(fit, at=(rows.positions[-1], rows.values[-1]) if rows else None)

    def snapshot(self) -> Snapshot:
        saved = super().snapshot() | {"trial": None}
        if self._trial:
            start, earlier, *rest = self._trial
            saved["trial"] = plain([start, earlier and earlier.recipe, *rest])
        return saved

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self._trial = None
        if saved["trial"]:
            start, recipe, draws, *rest = saved["trial"]
            self._trial = Trial(start, self._made_again(recipe), self._no_draws(), *rest)
            self._trial.draws.restore(draws)

    def reset(self, sd: Values) -> None:
        super().reset(sd)
        self._trial, self._draws = None, self._no_draws()
        self._times = [time for time in self._times if time in self._reviews]
        if self._current:
            self._installs += 1
            self._use(None)

    def end_warmup(self) -> None:
        super().end_warmup()
        self._trial = None

    def learned(self) -> Diagnostics:
        whitened, given = self._current.sites(self._potential) if self._current else ([], [])
        return {"whitened": whitened, "given": given}

    def _review(self, rows: Tensor) -> list[Option[Coordinates]]:
        """Fit new coordinates if that may pay, and set what they promise against the current."""
        accounts = self._accounts
        size = self._potential.layout.size
        sample = Sample(*rows.split([size, size, rows.size(1) - 2 * size], 1))
        time = self._draws.autocorrelation_time() / self._draws.error  # Noise must not start a fit.
        if not self._current:
            accounts.plain = accounts.draw((), self._draws)
        if not self._current or self._current.recipe.kind != Kind.CONDITIONAL:
            scale = self._tuner.params.scale
            time = max(time, misfit(scale.whiten(sample.positions), scale.pull(sample.gradients)))
        reason = accounts.reason_not_to_fit(_stages(self._current), self._draws, time)
        if reason:
            kept = self._measured(self._current, self._draws, time).description
            logger.info("After %d steps, warm-up keeps %s, since %s.", self._time, kept, reason)
            return []
        sample = sample.thinned(SETTINGS.fitted_draws)
        with compiled_factorisations(not accounts.is_eager):
            flat = pushed_forward(sample, self._current.transform) if self._current else sample
            fit = self._fitted(flat)
            if not (fit.stages and torch.cat(fit.sample[:2]).isfinite().all()):
                return []
            current = self._measured(self._current, self._draws, max(time, fit.widening(sample)))
            offers = self._offers(fit, flat)
        accounts.fitted_step = accounts.step(_stages(offers[0].fit))
        return [current, *offers]

    def _offers(self, fit: Fit, flat: Sample) -> list[Option[Coordinates]]:
        """Price a fit, and the same with a constant precision, which leaves any funnels.

        That is offered for the first trial alone. A chain that is still slow after it has a funnel
        that its earlier draws did not show.
        """
        if not fit.whitenings or self._potential.density.held:  # A ladder's rungs differ in those.
            return [self._promised(fit)]
        constant = self._made(fit.recipe._replace(kind=Kind.CONSTANT))
        if not any(stage.given.any() for stage in fit.whitenings):
            return [self._promised(constant)]
        if self._accounts.trials:
            return [self._promised(fit)]
        loss = max(1, fit.widening(flat), misfit(*constant.sample[:2]) / misfit(*fit.sample[:2]))
        return [self._promised(fit), self._promised(constant, slowness=self.margin * loss)]

    def _fitted(self, sample: Sample) -> Fit:
        """Fit a whole hierarchy if the budget allows that, and otherwise maps of single sites."""
        if budget := self._accounts.budget():
            try:
                return Recipe(sample, Kind.CONDITIONAL).fit(self._potential, budget)
            except TooLarge as error:
                logger.info("The analysis of the model is given up, since %s.", error)
                self._accounts.may_analyse = False
            finally:
                self._accounts.spent += budget.spent
        return self._made(Recipe(sample, Kind.SITES))

    def _advised(self) -> list[Option[Coordinates]]:
        """Offer a trial of the last winner of the chain that makes the fits, if it is new here."""
        fit = self._made_again(self._winners[-1][1]) if self._winners else None
        if fit is None or fit is self._current:
            return []
        description = f"a trial of {self._describe(fit)}, which have won in the first chain"
        current = self._measured(self._current, self._draws, self._draws.autocorrelation_time())
        return [current, Option(fit, 0.0, description)]

    def _begin_trial(self, fit: Fit) -> None:
        trial = Trial(self._time, self._current, self._draws, self._tuner.snapshot())
        self._accounts.spent += self._accounts.compiling
        self._accounts.trials += 1
        if not self._use(fit):
            logger.info("The chain declines those coordinates, which fail or do not compile.")
            return
        self._trial, self._draws = trial, self._no_draws()
        self._tuner.restart(None)
        with suppress(torch.linalg.LinAlgError):  # The mass then stays until its next update.
            self._tuner.use(mass.from_gradients(self._tuner.params.scale, *fit.sample[:2]))
        end = self._time + self._trial_length
        glances = range(self._time + SETTINGS.glance, end, SETTINGS.glance)
        self._times = [*glances, end, *(time for time in self._times if time > end)]

    def _verdict(self, trial: Trial) -> list[Option[Coordinates]]:
        """Compare the coordinates on trial with the earlier ones, if they have had their time or
        their draws are so dear that they cannot win, even once they are tuned."""

        def time_of(draws: RecentDraws, other: RecentDraws) -> float:
            time = draws.autocorrelation_time(other if self._potential.sets_values else None)
            return max(time, draws.potential_time(other, is_later=other is trial.draws))

        earlier = self._measured(trial.earlier, trial.draws, time_of(trial.draws, self._draws))
        is_hopeless = self._accounts.draw(_stages(self._current), self._draws) > earlier.cost
        if is_hopeless or self._time >= trial.start + self._trial_length:
            time = time_of(self._draws, trial.draws)
            return [self._measured(self._current, self._draws, time), earlier]
        return []

    def _go_back(self, trial: Trial) -> None:
        self._trial, self._times = None, [time for time in self._reviews if time > self._time]
        self._accounts.spent += self._draws.all_steps * self._accounts.step(_stages(self._current))
        if self._use(trial.earlier):
            self._tuner.go_back_to(trial.tuner)
            self._draws = trial.draws

    def _measured(self, fit: Coordinates, draws: RecentDraws, time: float) -> Option[Coordinates]:
        cost = max(time, SETTINGS.good_time) * self._accounts.draw(_stages(fit), draws)
        description = (
            f"{self._describe(fit)}, in which an effective draw takes {time:.3g} draws of "
            f"{draws.steps:.3g} steps, each of {self._accounts.step(_stages(fit)):,.0f} operations"
        )
        return Option(fit, cost, description)

    def _promised(self, fit: Fit, slowness: float = 1.0) -> Option[Coordinates]:
        """Price an effective draw in untried coordinates. The margin is part of that already."""
        accounts = self._accounts
        hope = accounts.hope(accounts.step(fit.stages), self._draws, accounts.compiling)
        return Option(fit, slowness * hope / self.margin, f"a trial of {self._describe(fit)}")

    def _no_draws(self) -> RecentDraws:
        own = self._potential.layout
        layout = self._potential.density.layout if self._potential.sets_values else own
        return RecentDraws(layout, list(own.shapes))

    def _made(self, recipe: Recipe) -> Fit:
        with compiled_factorisations(not self._accounts.is_eager):
            return recipe.fit(self._potential, Budget())

    def _made_again(self, saved: Any) -> Coordinates:
        return saved and self._made(Recipe(Sample(*tensors(saved[0], self._like)), saved[1]))

    def _use(self, fit: Coordinates, at: tuple[Tensor, Tensor] | None = None) -> bool:
        if is_used := self._leaf.use(fit.transform if fit else IDENTITY, at):
            self._current = fit
        return is_used

    def _describe(self, fit: Coordinates) -> str:
        whitened, given = fit.sites(self._potential) if fit else ([], [])
        if not whitened:
            return "other maps onto the supports" if fit else "the model's own coordinates"
        condition = f"given {quoted(given)}" if given else "by a constant precision"
        return f"coordinates that whiten {quoted(whitened)} {condition}"


def _stages(fit: Coordinates) -> Sequence[Stage]:
    return fit.stages if fit else ()
