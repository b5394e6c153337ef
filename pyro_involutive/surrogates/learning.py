"""The adapter that learns a surrogate in warm-up, and then samples with it."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..posterior.layout import Values
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..steps.rationed import Rationed
from ..steps.settings import ChainSettings
from ..steps.step import InvalidStart, Transformed
from ..tuning.adapter import FOREVER, Adapter, Turn
from ..warning_classes import ConvergenceWarning, PerformanceWarning
from .approximation import Example, ModelSplit
from .factory import SamplerFactory
from .learner import Learner
from .sampling import surrogate_step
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


class SurrogateLearner(Adapter):
    """Trains a surrogate and installs a step that uses it, or warns and installs an exact one.

    It goes through the phases "pilot", in which an exact step runs while the sites of other kernels
    settle, and "training", and ends as "in use", "dropped" or "unfinished". All that is decided
    before other chains branch off.
    """

    _saved = saved_as(_time="time", _spent="spent", _branch="branch")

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
        self.step = Transformed(factory.exact_step(start, settings), adapter=self)
        density, (self._exact,) = factory.exact.density, self.step.leaves()
        is_alone = all(density.moved(name) in factory.exact.charts for name in density.names)
        self._pilot_steps = 0 if is_alone else min(PILOT_STEPS, settings.warmup_steps // 4)
        self._learner: Learner | None = None
        self._surrogate: Surrogate | None = None
        self._outputs: int | None = None  # of the surrogate or the solves in a checkpoint
        self._branch: int | None = None  # the index of a start that the chain has yet to move to
        # A phase is built from the values and the time at which it began, and from a seed.
        self._phase, self._origin, self._since = "pilot", start, 0
        self._seed = int(torch.randint(2**62, ()))
        model = self._exact.target.model.program
        if fall_back and model and not model.callbacks and model.work < NETWORK_WORK:
            figures = f" ({NETWORK_WORK} multiplications or more, against {model.work})"
            self._give_up("would be dearer than the model's exact gradient", start, figures)

    def has_plans(self) -> bool:
        return self._phase in ("pilot", "training")

    def held_for(self) -> int:
        return 1 if self._phase == "pilot" else FOREVER

    def adapt(self, turns: Turn) -> None:
        self._time += len(turns.info.accepted)
        if self._phase == "pilot":
            self._spent += float(turns.info.solves.sum())

    def is_due(self) -> bool:
        is_pilot_over = self._time >= self._pilot_steps or self._spent > self._left() / 4
        return (self.has_plans() and is_pilot_over) or self._branch is not None

    def learn(self, values: Tensor) -> Tensor:
        if self._phase == "pilot":
            self._begin("training", self._factory.exact.density.layout.unpack(values), self._time)
            return values
        if self._learner and self._train(self._learner):
            return values
        (leaf,), index, self._branch = self.step.leaves(), self._branch, None
        starts = self._surrogate._starts if self._surrogate and self._phase == "in use" else None
        if starts is None:
            return values if index is not None else leaf.state.values.clone()
        return leaf.target(starts[(index or 0) % len(starts)], values).values

    def branch(self, index: int) -> None:
        """Give this chain a start of its own. The chains take the modes in turn."""
        self._branch = index

    def end_warmup(self) -> None:
        if self._phase == "pilot":  # In a mixture a kernel may get fewer turns than expected.
            logger.info(
                "No surrogate is learned, since warm-up gave its kernel %d turns and training was "
                "to begin after %d.",
                self._time,
                self._pilot_steps,
            )
            self._settings.warn(
                "A learned surrogate was not ready when warm-up ended, so an exact kernel runs. "
                "Raise warmup_steps.",
                PerformanceWarning,
            )
            self._phase = "unfinished"

    def progress(self) -> dict[str, str]:
        """Say how far the training has come, for a progress bar."""
        return self._learner.progress() if self._learner else {}

    def summary(self) -> dict[str, Any]:
        training = {"training": self._surrogate.report} if self._surrogate else {}
        return {"surrogate": self._phase} | training

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "phase": [self._phase, plain(self._origin), self._since],
            "seed": self._seed,
            "surrogate": self._surrogate and self._surrogate._snapshot(),
            "learner": plain(self._learner),
        }

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        like, self._seed = self._exact.state.values, saved["seed"]
        phase, origin, since = tensors(saved["phase"], like)
        if phase != self._phase:
            self._outputs = _stored_outputs(saved)
            if saved["surrogate"]:
                problem = describe(self._split(origin))
                self._surrogate = Surrogate._restored(
                    problem, self._training.network, saved["surrogate"], like
                )
            self._begin(phase, origin, since)
        if self._learner:
            self._learner.restore(saved["learner"])

    def _split(self, start: Values) -> ModelSplit:
        return ModelSplit(self._factory.exact, start, self._training.cheaper, self._outputs)

    def _left(self) -> float:
        """Return what is left of `max_solves`, for all the chains together."""
        most = self._training.max_solves or math.inf
        return most - self._spent - SETUP * (1 + self._settings.chains)

    def _values_at(self, learner: Learner) -> Values:
        exact = self._factory.exact
        state = exact(learner.best, exact.density.layout.pack(self._origin))
        return exact.density.layout.unpack(state.values)

    def _train(self, learner: Learner) -> bool:
        """Do a piece of the training, and return whether it goes on."""
        try:
            if surrogate := learner.work():
                self._spent += learner.solves.spent
                self._adopt(surrogate, self._values_at(learner))
        except InvalidStart:
            if not self._may_fall_back:
                raise
            reason = "is too poor to be finite where the posterior is"
            self._give_up(reason, self._values_at(learner))
        return self._phase == "training"

    def _adopt(self, surrogate: Surrogate, values: Values) -> None:
        self._surrogate, has_gradient = surrogate, self._exact.potential.has_gradient
        if self._may_fall_back and has_gradient and is_poor(surrogate.report, USELESS):
            self._give_up(f"is too poor to pay ({surrogate.report})", values)
            return
        if is_poor(surrogate.report, POOR):
            self._settings.warn(
                f"A learned surrogate is poor, so the chain will mix slowly: {surrogate.report}.",
                ConvergenceWarning,
            )
        logger.info("After %d warm-up steps the chain starts to use the surrogate.", self._time)
        self._begin("in use", values, self._time)

    def _begin(self, phase: str, origin: Values, time: int) -> None:
        """Build what a phase needs. The seed makes a resumed run build the very same."""
        factory, settings, self._learner = self._factory, self._settings, None
        steps, share = settings.warmup_steps - time, self._left() / settings.chains
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self._seed)
            if phase == "training":
                budget = self._left() - FEWEST_STEPS * settings.chains
                split = self._split(origin)
                self._learner = Learner(factory, split, self._training, settings, budget)
            elif phase == "in use":
                assert self._surrogate is not None
                self._keep(self._surrogate)
                is_good = not is_poor(self._surrogate.report, POOR)
                exact = int(max(min(steps, share, FEWEST_STEPS if is_good else MOST_STEPS), 0))
                own = settings._replace(warmup_steps=exact)
                step = surrogate_step(factory, self._surrogate, self._training.cheaper, origin, own)
                self.step.install(Rationed(step, steps, exact, share))
            elif phase == "dropped":
                step = factory.exact_step(origin, settings._replace(warmup_steps=steps))
                self.step.install(Rationed(step, steps, steps, share) if share < math.inf else step)
        self._phase, self._origin, self._since = phase, origin, time

    def _give_up(self, reason: str, values: Values, figures: str = "") -> None:
        logger.info("The surrogate is dropped for an exact kernel, since it %s%s.", reason, figures)
        self._settings.warn(
            f"A learned surrogate {reason}, so an exact kernel runs instead. "
            "Pass fall_back=False to use the surrogate regardless.",
            PerformanceWarning,
        )
        self._begin("dropped", values, self._time)


def _stored_outputs(saved: Snapshot) -> int | None:
    """Return the number of outputs of the network or of the solves in a snapshot, if it has any."""
    if saved["surrogate"]:
        return len(saved["surrogate"]["weights"]["intercept"])
    solves = saved["learner"] and (saved["learner"]["solves"] or saved["learner"]["inherited"])
    return Example(*solves).outputs.shape[1] if solves else None
