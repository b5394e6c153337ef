"""Whether other coordinates are worth learning, judged by the work that an effective draw takes."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..coordinates import budget as prices
from ..coordinates.budget import Budget
from ..coordinates.fitting import Stage
from ..snapshots import Stateful, saved_as
from ..tuning.efficiency import RecentDraws
from ..tuning.schedule import Schedule
from .metropolis import Metropolis


@dataclass(frozen=True)
class LearningSettings:
    """When a chain looks for other coordinates, and how it judges them.

    Times are autocorrelation times, in draws for one effective draw.
    """

    reviews: tuple[float, ...] = (0.1, 0.22, 0.48)  # as shares of warm-up
    fewest_draws: int = 20  # before any review
    fitted_draws: int = 32  # the most that coordinates are fitted to
    trial: int = 80  # draws in which new coordinates are tried, or a quarter of a short warm-up
    glance: int = 10  # draws after each of which a trial ends if it cannot win
    run_length: float = 4.0  # that is planned for, in warm-ups. It is that of two default chains.
    share: float = 0.75  # of the work of such a run without learning, which learning may cost
    best_time: float = 1.5  # that a fit could reach, with a margin for the noise of the estimates
    good_time: float = 3.0  # that gives enough effective draws. A shorter one wins no trial.
    good_steps: float = 7.0  # in a draw, as on a posterior that is nearly a standard normal
    doubt: float = 3.0  # the factor by which a fit must promise more once there has been a trial


SETTINGS = LearningSettings()


def review_times(warmup_steps: int) -> list[int]:
    """Return the times at which a chain reviews its coordinates.

    They are updates of the mass, so that the next one has enough draws in any new coordinates.
    """
    updates, targets = Schedule(warmup_steps).updates, [x * warmup_steps for x in SETTINGS.reviews]
    late = (target for target in targets if target >= SETTINGS.fewest_draws)
    return sorted({min(updates, key=lambda time: abs(time - target)) for target in late})


class Accounts(Stateful):
    """Prices the draws of one leaf in any coordinates, and keeps learning within its budget.

    A draw also carries its share of setting the run up. So dear steps that mix better can pay in a
    short run, though they would not in an endless one.
    """

    _saved = saved_as(trials="trials", spent="spent", plain="plain", may_analyse="may_analyse")
    _saved |= saved_as(fitted_step="fitted_step")

    def __init__(self, leaf: Metropolis, warmup_steps: int) -> None:
        self._leaf, self._run_length = leaf, SETTINGS.run_length * max(warmup_steps, 1)
        self.trials, self.spent = 0, 0.0  # so far, and the work of fits and of lost trials
        self.plain = 0.0  # the work of a draw in the model's own coordinates
        self.fitted_step = 0.0  # that of a step in the coordinates that were fitted last
        self.may_analyse = True  # until an analysis has been given up

    @property
    def is_eager(self) -> bool:
        return self._leaf.compilation.path == "eager"

    @property
    def compiling(self) -> float:
        return 0 if self.is_eager else prices.COMPILING

    def step(self, stages: Sequence[Stage]) -> float:
        """Return the work of one leapfrog step in the coordinates of these stages."""
        potential, program = self._leaf.potential, self._leaf.target.model.program
        work = prices.STEP + prices.COORDINATE * potential.layout.size
        work += sum(stage.work for stage in stages)
        if program is None:
            operations = potential.operations + sum(stage.operations for stage in stages)
            return work + prices.EAGER_OPERATION * operations
        return work + program.work + prices.CALLBACK * len(program.callbacks)

    def draw(self, stages: Sequence[Stage], draws: RecentDraws) -> float:
        """Return the work of one of these draws, which were made in the given coordinates."""
        return prices.SETTING_UP / self._run_length + draws.steps * self.step(stages)

    def hope(self, step: float, draws: RecentDraws, price: float) -> float:
        """Return the work of an effective draw in coordinates that turn out well, with its share
        of their `price`. A `step` in them has that work, and the `draws` were made without them."""
        steps = min(draws.steps, SETTINGS.good_steps)
        return SETTINGS.best_time * ((prices.SETTING_UP + price) / self._run_length + steps * step)

    def budget(self) -> Budget | None:
        """Return the budget for analysing the model, or None if that would surely exceed it.

        It is half of what is left, so that something cheaper can still follow a failure.
        """
        is_affordable = self.may_analyse and self._analysing < self._left / 2
        return Budget(self._left / 2) if is_affordable else None

    def reason_not_to_fit(
        self, stages: Sequence[Stage], draws: RecentDraws, time: float
    ) -> str | None:
        """Say why a chain that has made these draws, with this autocorrelation time, should fit
        nothing now. Return None if it should."""
        price = self.compiling + self._analysing * bool(self.budget())
        hope = self.hope(self.fitted_step or self.step(stages), draws, price)
        if time * self.draw(stages, draws) < hope * (SETTINGS.doubt if self.trials else 1):
            return "others could not gain what they would cost"
        return "the budget for learning is spent" if self._left < 0 else None

    @property
    def _analysing(self) -> float:
        """The least that an analysis costs."""
        return prices.ANALYSED_OPERATION * self._leaf.potential.operations

    @property
    def _left(self) -> float:
        """What a fit may still cost, apart from compiling it."""
        return SETTINGS.share * self._run_length * self.plain - self.spent - self.compiling
