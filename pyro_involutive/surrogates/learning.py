"""A chain that learns its surrogate in warm-up."""

import logging
import math
from collections.abc import Callable
from typing import Any

from ..chains.chain import ChainSettings, DelegatingChain, Draws, InvalidStart
from ..chains.counts import solves_of
from ..chains.metropolis import MetropolisChain
from ..chains.rationed import IDLE, RationedChain
from ..posterior.layout import Values
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.tuner import Info
from ..warning_classes import ConvergenceWarning, PerformanceWarning
from .approximation import ModelSplit
from .factory import SamplerFactory
from .learner import Learner
from .sampling import surrogate_chain
from .settings import TrainingSettings
from .surrogate import Surrogate, describe
from .validation import is_poor

logger = logging.getLogger(__name__)

MIN_WARMUP = 200
NETWORK_WORK = 30_000  # multiplications in the gradient of the smallest default network
PILOT_STEPS = 100  # in which the sites of other blocks settle
FEWEST_STEPS, MOST_STEPS = 30, 300  # of warm-up that are exact, for a good and a poor surrogate
SETUP = 20  # solves that a chain may take before its first step
POOR, USELESS = 0.5, 0.03  # expected acceptances; an exact gradient does better than the second


class LearningChain(DelegatingChain):
    """Trains a surrogate and samples with it, or warns and uses an exact kernel. All that is
    decided before other chains branch off."""

    _saved = saved_as(_time="time")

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
        self._factory, self._training, self._settings = factory, training, settings
        self._may_fall_back, self._keep, self._time, self._spent = fall_back, keep, 0, 0.0
        density, self._exact = factory.exact.density, factory.exact_chain(start, settings)
        is_alone = all(density.moved(name) in factory.exact.charts for name in density.names)
        self._switch_time = 0 if is_alone else min(PILOT_STEPS, settings.warmup_steps // 4)
        self._learner: Learner | None = None
        self._surrogate: Surrogate | None = None
        self.inner, self._phase, self._origin, self._since = self._exact, "pilot", start, 0
        model = self._exact.transition.evaluate.program
        if fall_back and model and not model.callbacks and model.work < NETWORK_WORK:
            figures = f" ({NETWORK_WORK} multiplications or more, against {model.work})"
            self._give_up("would be dearer than the model's exact gradient", start, figures)

    def is_learning(self) -> bool:
        return self._phase in ("pilot", "training")

    def learn(self) -> bool:
        if not self.is_learning() or self._time < self._switch_time:
            return False
        if self._learner is None:
            self._begin("training", self.values(), self._time)
            return True
        learner = self._learner
        try:
            if surrogate := learner.work():
                self._spent += learner.solves.spent
                self._adopt(surrogate, learner)
        except InvalidStart:
            if not self._may_fall_back:
                raise
            self._give_up(
                "is too poor to be finite where the posterior is", self._values_at(learner)
            )
        return True

    def step(self) -> Info:
        """A driver that does not ask for the learning gets a piece of it at each step, so that its
        progress bar moves, and the rest half way through warm-up."""
        while self.learn() and 2 * self._time >= self._settings.warmup_steps:
            pass
        self._time += 1
        if self._phase == "training":
            return IDLE
        if self._phase == "pilot" and self._spent > self._left() / 4:
            return IDLE
        info = self.inner.step()
        if self._phase == "pilot":
            self._spent += solves_of(info)
        return info

    def step_many(self, most: int) -> Draws | None:
        return self.inner.step_many(most)

    def branch(self, index: int) -> None:
        """Each chain has a start of its own, and they take the modes in turn."""
        if self._phase == "in use" and self._surrogate and self._surrogate._starts is not None:
            assert isinstance(self.inner, RationedChain) and isinstance(
                self.inner.inner, MetropolisChain
            )
            self.inner.inner.move_to_position(
                self._surrogate._starts[index % len(self._surrogate._starts)].clone()
            )

    def end_warmup(self) -> None:
        while self._phase == "training":  # In a mixture a kernel may get fewer turns than expected.
            self.learn()
        if self._phase == "pilot":
            logger.info(
                "No surrogate is learned, since warm-up gave its kernel %d turns and training was "
                "to begin after %d.",
                self._time,
                self._switch_time,
            )
            self._settings.warn(
                "A learned surrogate was not ready when warm-up ended, so an exact kernel runs. "
                "Raise warmup_steps.",
                PerformanceWarning,
            )
            self._phase = "unfinished"
        self.inner.end_warmup()

    def progress(self) -> dict[str, str]:
        return self._learner.progress() if self._learner else {}

    def diagnostics(self) -> dict[str, Any]:
        training = {"training": self._surrogate.report} if self._surrogate else {}
        return self.inner.diagnostics() | {"surrogate": self._phase} | training

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "phase": [self._phase, plain(self._origin), self._since],
            "spent": self._spent,
            "surrogate": self._surrogate and self._surrogate._snapshot(),
            "learner": plain(self._learner),
            "inner": plain(self.inner),
        }

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        like, self._spent = self._exact.state.position, saved["spent"]
        phase, origin, since = tensors(saved["phase"], like)
        if phase != self._phase:
            if saved["surrogate"]:
                problem = describe(self._split(origin))
                self._surrogate = Surrogate._restored(
                    problem, self._training.network, saved["surrogate"], like
                )
            self._begin(phase, origin, since)
        if self._learner:
            self._learner.restore(saved["learner"])
        self.inner.restore(saved["inner"])

    def _split(self, start: Values) -> ModelSplit:
        return ModelSplit(self._factory.exact, start, self._training.cheaper)

    def _left(self) -> float:
        """Of `max_solves`, for all the chains together."""
        return (
            (self._training.max_solves or math.inf)
            - self._spent
            - SETUP * (1 + self._settings.chains)
        )

    def _values_at(self, learner: Learner) -> Values:
        state = self._factory.exact(learner.best, self._exact.state.values)
        return self._factory.exact.density.layout.unpack(state.values)

    def _adopt(self, surrogate: Surrogate, learner: Learner) -> None:
        self._surrogate, has_gradient = surrogate, self._exact.sampler.potential.has_gradient
        if self._may_fall_back and has_gradient and is_poor(surrogate.report, USELESS):
            self._give_up(f"is too poor to pay ({surrogate.report})", self._values_at(learner))
            return
        if is_poor(surrogate.report, POOR):
            self._settings.warn(
                f"A learned surrogate is poor, so the chain will mix slowly: {surrogate.report}.",
                ConvergenceWarning,
            )
        logger.info("After %d warm-up steps the chain starts to use the surrogate.", self._time)
        self._begin("in use", self._values_at(learner), self._time)
        self.branch(0)

    def _begin(self, phase: str, origin: Values, time: int) -> None:
        """Build what a phase needs, from the values and the time at which it starts."""
        factory, settings, self._learner = self._factory, self._settings, None
        steps, share = settings.warmup_steps - time, self._left() / settings.chains
        if phase == "training":
            budget = self._left() - FEWEST_STEPS * settings.chains
            self._learner = Learner(factory, self._split(origin), self._training, settings, budget)
        elif phase == "in use":
            assert self._surrogate is not None
            self._keep(self._surrogate)
            is_good = not is_poor(self._surrogate.report, POOR)
            exact = int(max(min(steps, share, FEWEST_STEPS if is_good else MOST_STEPS), 0))
            own = settings._replace(warmup_steps=exact)
            chain = surrogate_chain(factory, self._surrogate, self._training.cheaper, origin, own)
            self.inner = RationedChain(chain, steps, exact, share)
        elif phase == "dropped":
            chain = factory.exact_chain(origin, settings._replace(warmup_steps=steps))
            self.inner = RationedChain(chain, steps, steps, share)
        self._phase, self._origin, self._since = phase, origin, time

    def _give_up(self, reason: str, values: Values, figures: str = "") -> None:
        logger.info("The surrogate is dropped for an exact kernel, since it %s%s.", reason, figures)
        self._settings.warn(
            f"A learned surrogate {reason}, so an exact kernel runs instead. "
            "Pass fall_back=False to use the surrogate regardless.",
            PerformanceWarning,
        )
        self._begin("dropped", values, self._time)
