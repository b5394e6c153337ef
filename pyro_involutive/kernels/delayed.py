"""Chains that sample through a surrogate potential, given or learned in warm-up."""

from collections.abc import Callable
from typing import Any

from ..moves.delayed import Delayed
from ..native import Program
from ..snapshots import Snapshot, plain, tensors
from ..surrogates.potentials import Approximate, Split
from ..surrogates.surrogate import Surrogate, TrainingReport
from ..target.layout import Values
from ..tuning.reach import ACCEPTANCE, ReachTuner
from ..tuning.tuner import Report
from .chain import Chain, Conditions, InvalidStart, Sampler, Wrapper
from .family import Family
from .leaps import Draws
from .learning import Learner, Recipe
from .pilot import Pilot, Progress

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
    # The surrogate's typical set is a better start, if the model agrees.
    if conditions.warmup_steps:
        there = family.exact(scout.state.position, chain.state.values)
        if not there.failure and there.potential < chain.state.potential:
            chain.jump(scout.state.position)
    return chain


class Learning(Wrapper):
    """Runs the pilot, learns, and samples with the surrogate, or says why not and stays exact."""

    _saved = ("_time", "_may_fall_back", "_pilot", "_progress")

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
        self._pilot = Pilot(family, start, conditions)
        super().__init__(self._pilot.chain)
        self._switch_time = min(self._pilot.draws, conditions.warmup_steps // 4)
        self._trial_end = (self._switch_time + conditions.warmup_steps) // 2
        self._progress = Progress(self._pilot.positions[0].clone(), self._pilot.positions[0])
        self._learner: Learner | None = None
        self._surrogate: Surrogate | None = None
        self._begin("pilot", start, 0)
        conditions.enrol(self)
        model = self._pilot.chain.engine.evaluate
        is_cheap = isinstance(model, Program) and not model.callbacks and model.work < NETWORK_WORK
        if fall_back and is_cheap:
            self._give_up("would be dearer than the model's exact gradient")

    @property
    def is_learning(self) -> bool:
        return self._phase in ("pilot", "training")

    def work(self) -> bool:
        if not self.is_learning or self._time < self._switch_time:
            return False
        try:
            if not self._pilot.is_over:
                self._pilot.step()
            elif self._learner is None:
                self._begin("training", self.values(), self._time)
            elif surrogate := self._learner.work():
                self._surrogate = surrogate
                self._begin("in use", self._origin, self._time)
        except InvalidStart:
            if not self._may_fall_back:
                raise
            self._give_up("is too poor to be finite where the posterior is")
        return True

    def step(self) -> Report:
        while self.work():
            pass
        self._time += 1
        report = self._pilot.step() if self.is_learning else self.inner.step()
        if self._may_fall_back and self._phase == "in use":
            self._judge(report)
        return report

    def leap(self, most: int) -> Draws | None:
        return self.inner.leap(most)

    def end_warmup(self) -> None:
        if self.is_learning:  # In a mixture a kernel may get fewer turns than it expected.
            self.conditions.warn(
                "A learned surrogate was not ready when warm-up ended, so the exact pilot runs on. "
                "Raise warmup_steps."
            )
            self._begin("unfinished", self._origin, self._time)
        self._may_fall_back = False
        self.inner.end_warmup()

    def diagnostics(self) -> dict[str, Any]:
        training = {"training": self._surrogate.report} if self._surrogate else {}
        return self.inner.diagnostics() | {"surrogate": self._phase} | training

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "phase": [self._phase, plain(self._origin), self._since],
            "surrogate": self._surrogate and self._surrogate._snapshot(),
            "learner": plain(self._learner),
            "inner": plain(self.inner),
        }

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        phase, origin, since = tensors(saved["phase"], self._pilot.positions)
        if phase != self._phase:
            if saved["surrogate"]:
                split, network = self._split(origin), self.recipe.network
                self._surrogate = Surrogate._restored(split, network, saved["surrogate"])
            self._begin(phase, origin, since)
            self._progress.restore(saved["progress"])
        if self._learner:
            self._learner.restore(saved["learner"])
        self.inner.restore(saved["inner"])

    def _split(self, start: Values) -> Split:
        return Split(self.family.exact, start, self.recipe.cheaper)

    def _begin(self, phase: str, origin: Values, time: int) -> None:
        """Build what a phase needs, from the values and the time at which it starts."""
        family, pilot, self._learner = self.family, self._pilot, None
        remaining = self.conditions._replace(warmup_steps=self.conditions.warmup_steps - time)
        if phase == "training":
            self._learner = Learner(
                family,
                self._split(origin),
                self.recipe,
                remaining,
                pilot.positions,
                pilot.gradients,
            )
        elif phase == "in use":
            assert self._surrogate is not None
            self._keep(self._surrogate)
            potential = self._surrogate._attach(self._split(origin))
            chain = delayed_chain(family, potential, origin, remaining, self._surrogate.report)
            self.inner, self._progress = chain, Progress(pilot.progress().sd, chain.state.position)
        elif phase == "dropped":
            self.inner = family.exact_chain(origin, remaining)
        self._phase, self._origin, self._since = phase, origin, time

    def _judge(self, report: Report) -> None:
        assert isinstance(self.inner, Chain) and self._surrogate is not None
        self._progress.add(self.inner.state.position, report["exact values"])
        if self._time == self._trial_end:
            self._may_fall_back = False
            if self._progress.rate < self._pilot.progress().rate:
                self._give_up(f"is too poor to pay ({self._surrogate.report})")

    def _give_up(self, reason: str) -> None:
        self.conditions.warn(
            f"A learned surrogate {reason}, so an exact kernel runs instead. "
            "Pass fall_back=False to use the surrogate regardless."
        )
        self._begin("dropped", self.values(), self._time)
