"""Chains that sample through a surrogate potential, given or learned in warm-up."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..chains.chain import ChainSettings, DelegatingChain, Draws, InvalidStart
from ..chains.metropolis import MetropolisChain
from ..chains.samplers import Sampler
from ..moves.delayed_acceptance import DelayedAcceptance
from ..posterior.layout import Values
from ..posterior.pyro_program import Model
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.delayed_acceptance import ACCEPTANCE, DelayedAcceptanceTuner
from ..tuning.tuner import Info
from .approximation import ModelSplit, SurrogatePotential
from .factory import SamplerFactory, approximate_chain
from .pilot import JumpDistance, Pilot
from .rounds import Trainer, TrainingSettings
from .surrogate import Surrogate

SURROGATE_WARMUP = 600
ACCURATE = 0.95  # expected acceptance
MIN_WARMUP = 200
NETWORK_WORK = 30_000  # multiplications in the gradient of the smallest default network


def surrogate_chain(
    factory: SamplerFactory,
    surrogate: Surrogate | None,
    cheaper: Model | None,
    start: Values,
    settings: ChainSettings,
) -> MetropolisChain:
    """Delayed acceptance through a surrogate, a cheaper model, or the one as a correction of the
    other. Step, mass and length are tuned on the approximation alone, at no exact evaluation."""
    split = ModelSplit(factory.exact, start, cheaper)
    potential = SurrogatePotential(split, None) if surrogate is None else surrogate._attach(split)
    sampler = factory.hamiltonian(potential)
    inner = approximate_chain(sampler, start, settings, SURROGATE_WARMUP)
    for _ in range(SURROGATE_WARMUP):
        inner.step()
    # Rejections come in runs, and one run should not shorten a surrogate that is known to be good.
    expected = surrogate.report.expected_acceptance if surrogate else 0.0
    shortest = 0.7 if expected > ACCEPTANCE else 1e-4
    move = DelayedAcceptance(
        inner.transition.evaluate, sampler.move, is_accurate=expected > ACCURATE
    )
    delayed = Sampler(
        factory.exact,
        move,
        partial(DelayedAcceptanceTuner, inner.tuner, shortest),
        normals=move.moves * factory.exact.layout.size,
        uniforms=2 + move.moves * sampler.uniforms,
    )
    chain = MetropolisChain(delayed, start, settings)
    # The surrogate's typical set is a better start, if the model agrees.
    if settings.warmup_steps:
        there = factory.exact(inner.state.position, chain.state.values)
        if not there.failure and there.potential < chain.state.potential:
            chain.move_to_position(inner.state.position)
    return chain


class LearningChain(DelegatingChain):
    """Runs a pilot, trains a surrogate and samples with it, or warns and uses an exact kernel."""

    _saved = saved_as(_time="time", _may_fall_back="may_fall_back", _pilot="pilot")
    _saved |= saved_as(_distance="jump_distance")

    def __init__(
        self,
        factory: SamplerFactory,
        training: TrainingSettings,
        start: Values,
        settings: ChainSettings,
        fall_back: bool,
        keep: Callable[[Surrogate], None],
    ) -> None:
        if settings.warmup_steps < MIN_WARMUP:
            raise ValueError(
                f"Learning a surrogate needs at least {MIN_WARMUP} warmup_steps. With fewer, pass "
                "one from train_surrogate."
            )
        self.factory, self.training, self.settings = factory, training, settings
        self._may_fall_back, self._keep, self._time = fall_back, keep, 0
        self._pilot = Pilot(factory, start, settings)
        super().__init__(self._pilot.chain)
        self._switch_time = min(self._pilot.draws, settings.warmup_steps // 4)
        self._trial_end = (self._switch_time + settings.warmup_steps) // 2
        self._distance = JumpDistance(self._pilot.positions[0].clone(), self._pilot.positions[0])
        self._trainer: Trainer | None = None
        self._surrogate: Surrogate | None = None
        self._begin("pilot", start, 0)
        model = self._pilot.chain.transition.evaluate.program
        is_cheap = model and not model.callbacks and model.work < NETWORK_WORK
        if fall_back and is_cheap:
            self._give_up("would be dearer than the model's exact gradient")

    def is_learning(self) -> bool:
        return self._phase in ("pilot", "training")

    def learn(self) -> bool:
        if not self.is_learning() or self._time < self._switch_time:
            return False
        try:
            if not self._pilot.is_over:
                self._pilot.step()
            elif self._trainer is None:
                self._begin("training", self.values(), self._time)
            elif surrogate := self._trainer.work():
                self._surrogate = surrogate
                self._begin("in use", self._origin, self._time)
        except InvalidStart:
            if not self._may_fall_back:
                raise
            self._give_up("is too poor to be finite where the posterior is")
        return True

    def step(self) -> Info:
        while self.learn():
            pass
        self._time += 1
        info = self._pilot.step() if self.is_learning() else self.inner.step()
        if self._may_fall_back and self._phase == "in use":
            self._compare_with_pilot(info)
        return info

    def step_many(self, most: int) -> Draws | None:
        return self.inner.step_many(most)

    def end_warmup(self) -> None:
        if self.is_learning():  # In a mixture a kernel may get fewer turns than it expected.
            self.settings.warn(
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
            "trainer": plain(self._trainer),
            "inner": None if self.inner is self._pilot.chain else plain(self.inner),
        }

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        phase, origin, since = tensors(saved["phase"], self._pilot.positions)
        if phase != self._phase:
            if saved["surrogate"]:
                split, network = self._split(origin), self.training.network
                self._surrogate = Surrogate._restored(split, network, saved["surrogate"])
            self._begin(phase, origin, since)
            self._distance.restore(saved["jump_distance"])
        if self._trainer:
            self._trainer.restore(saved["trainer"])
        if saved["inner"]:
            self.inner.restore(saved["inner"])

    def _split(self, start: Values) -> ModelSplit:
        return ModelSplit(self.factory.exact, start, self.training.cheaper)

    def _begin(self, phase: str, origin: Values, time: int) -> None:
        """Build what a phase needs, from the values and the time at which it starts."""
        factory, pilot, self._trainer = self.factory, self._pilot, None
        remaining = self.settings._replace(warmup_steps=self.settings.warmup_steps - time)
        if phase == "training":
            points = pilot.positions, pilot.gradients
            self._trainer = Trainer(factory, self._split(origin), self.training, remaining, *points)
        elif phase == "in use":
            assert self._surrogate is not None
            self._keep(self._surrogate)
            cheaper = self.training.cheaper
            self.inner = surrogate_chain(factory, self._surrogate, cheaper, origin, remaining)
            self._distance = JumpDistance(pilot.jump_distance().sd, self.inner.state.position)
        elif phase == "dropped":
            self.inner = factory.exact_chain(origin, remaining)
        self._phase, self._origin, self._since = phase, origin, time

    def _compare_with_pilot(self, info: Info) -> None:
        assert isinstance(self.inner, MetropolisChain) and self._surrogate is not None
        self._distance.add(self.inner.state.position, info["exact values"])
        if self._time == self._trial_end:
            self._may_fall_back = False
            if self._distance.rate < self._pilot.jump_distance().rate:
                self._give_up(f"is too poor to pay ({self._surrogate.report})")

    def _give_up(self, reason: str) -> None:
        self.settings.warn(
            f"A learned surrogate {reason}, so an exact kernel runs instead. "
            "Pass fall_back=False to use the surrogate regardless."
        )
        self._begin("dropped", self.values(), self._time)
