"""Chains that sample through a surrogate potential, given or learned in warm-up."""

from collections.abc import Callable
from typing import Any

from ..moves.delayed import Delayed
from ..native import Program
from ..surrogates.potentials import Approximate, Split
from ..surrogates.surrogate import Surrogate, TrainingReport
from ..target.layout import Values
from ..tuning.reach import ACCEPTANCE, ReachTuner
from ..tuning.tuner import Report
from .chain import Chain, Conditions, InvalidStart, Sampler, Wrapper
from .family import Family
from .learning import Learner, Pilot, Progress, Recipe

SURROGATE_WARMUP = 600
ACCURATE = 0.95  # expected acceptance
MIN_WARMUP = 200
NETWORK_WORK = 30_000  # multiplications in the gradient of the smallest default network


def delayed_chain(
    family: Family,
    surrogate: Approximate,
    start: Values,
    conditions: Conditions,
    report: TrainingReport | None,
) -> Chain:
    """Step, mass and length are tuned on the surrogate alone, at no exact evaluation."""
    sampler = family.hamiltonian(surrogate, SURROGATE_WARMUP)
    scout = Chain(sampler, start, conditions._replace(warmup_steps=SURROGATE_WARMUP))
    for _ in range(SURROGATE_WARMUP):
        scout.step()
    # Rejections come in runs, and one run should not shorten a surrogate that is known to be good.
    expected = report.expected_acceptance if report else 0.0
    shortest = 0.7 if expected > ACCEPTANCE else 1e-4
    move = Delayed(scout.engine.evaluate, sampler.move, is_accurate=expected > ACCURATE)
    delayed = Sampler(
        family.exact,
        move,
        lambda state: ReachTuner(scout.tuner, conditions.warmup_steps, shortest, state),
        normals=move.moves * family.exact.layout.size,
        uniforms=2 + move.moves * sampler.uniforms,
    )
    chain = Chain(delayed, start, conditions)
    if (
        conditions.warmup_steps
    ):  # The surrogate's typical set is a better start, if the model agrees.
        there = family.exact(scout.state.position, chain.state.values)
        if not there.failure and there.potential < chain.state.potential:
            chain.jump(scout.state.position)
    return chain


class Learning(Wrapper):
    """Runs the pilot, learns, and samples with the surrogate, or says why not and stays exact."""

    def __init__(
        self,
        family: Family,
        recipe: Recipe,
        start: Values,
        conditions: Conditions,
        fall_back: bool,
        keep: Callable[[Surrogate], None],
    ) -> None:
        if conditions.warmup_steps < MIN_WARMUP:
            raise ValueError(
                f"Learning a surrogate needs at least {MIN_WARMUP} warmup_steps. With fewer, pass "
                "one from train_surrogate."
            )
        self.family, self.recipe, self.conditions = family, recipe, conditions
        self._may_fall_back, self._keep, self._time = fall_back, keep, 0
        self._status: dict[str, Any] = {"surrogate": "pilot"}
        self._pilot: Pilot | None = Pilot(family, start, conditions)
        super().__init__(self._pilot.chain)
        self._switch_time = min(self._pilot.draws, conditions.warmup_steps // 4)
        self._trial_end = (self._switch_time + conditions.warmup_steps) // 2
        model = self._pilot.chain.engine.evaluate
        if (
            fall_back
            and isinstance(model, Program)
            and not model.callbacks
            and model.work < NETWORK_WORK
        ):
            self._give_up("would be dearer than the model's exact gradient")

    def step(self) -> Report:
        self._time += 1
        if self._pilot is not None:
            report = self._pilot.step()
            if self._time == self._switch_time:
                self._learn()
                return {**report, "accepted": 1.0}
            return report
        report = self.inner.step()
        if self._may_fall_back and self._status["surrogate"] == "in use":
            self._judge(report)
        return report

    def end_warmup(self) -> None:
        self._pilot, self._may_fall_back = None, False
        self.inner.end_warmup()

    def diagnostics(self) -> dict[str, Any]:
        return self.inner.diagnostics() | self._status

    def _remaining(self) -> Conditions:
        return self.conditions._replace(warmup_steps=self.conditions.warmup_steps - self._time)

    def _learn(self) -> None:
        assert self._pilot is not None
        draws, gradients = self._pilot.finish()
        self._exact_progress, self._pilot = self._pilot.progress(), None
        split = Split(self.family.exact, self.values(), self.recipe.cheaper)
        learner = Learner(self.family, split, self.recipe, self.conditions, gradients is not None)
        try:
            surrogate = learner.learn(draws, gradients)
            self._keep(surrogate)
            potential, remaining = surrogate._attach(split), self._remaining()
            self.inner = delayed_chain(
                self.family, potential, split.start, remaining, surrogate.report
            )
        except InvalidStart:
            if not self._may_fall_back:
                raise
            self._give_up("is too poor to be finite where the posterior is")
            return
        self._progress = Progress(self._exact_progress.sd, self.inner.state.position)
        self._status = {"surrogate": "in use", "training": surrogate.report}

    def _judge(self, report: Report) -> None:
        assert isinstance(self.inner, Chain)
        self._progress.add(self.inner.state.position, report["exact values"])
        if self._time == self._trial_end:
            self._may_fall_back = False
            if self._progress.rate < self._exact_progress.rate:
                self._give_up(f"is too poor to pay ({self._status['training']})")

    def _give_up(self, reason: str) -> None:
        self.conditions.warn(
            f"A learned surrogate {reason}, so an exact kernel runs instead. "
            "Pass fall_back=False to use the surrogate regardless."
        )
        self.inner, self._pilot = self.family.exact_chain(self.values(), self._remaining()), None
        self._status = self._status | {"surrogate": "dropped"}
