"""Train a surrogate, in rounds of exploring with it and fitting it."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .approximation import Example
from .evaluation import finite, joined, rows_of
from .settings import HELD_OUT
from .solves import BATCH, Solves, Work
from .surrogate import Surrogate, TrainingReport
from .task import Task
from .training import fit
from .validation import is_good, report_on
from .walkers import Walkers

logger = logging.getLogger(__name__)

MAX_HEAT = 2.0  # how far tempering takes the walkers, in widths of the typical set
DISPLACED_SHARE = 0.35
DISPLACEMENT = 3.0  # standard deviations
MAX_ROUND = 3000  # Each round reaches a little further into the tails, so there must be many.
MAX_NUMBERS = 2**26  # in the training set
PATIENCE, PROGRESS = 3, 0.85  # Training ends after so many rounds with no error below this share.


class Rounds:
    """Each round draws new points from the surrogate's own posterior and evaluates them exactly.

    They are nearly independent, they lie where the surrogate would lead a chain, and before they
    join the training set they measure its error honestly. `typical` are points that take the modes
    in turn.
    """

    def __init__(
        self,
        task: Task,
        surrogate: Surrogate,
        typical: Example,
        show: Callable[[TrainingReport], None],
    ) -> None:
        self._factory, self._split, _, self._settings, self._has_slopes = task
        self.surrogate, self._show = surrogate, show
        self._homes = typical.position[torch.arange(BATCH) % len(typical.position)]
        self._rank = len(projection := surrogate.regression.projection)
        is_used = projection.any(0)
        is_plain = is_used.sum() == self._rank  # Then the inputs are some of the coordinates.
        self._basis = (
            is_used.diag()[is_used].to(projection)
            if is_plain
            else torch.linalg.qr(projection.mT)[0].mT
        )
        self._ceiling = math.inf
        self._sd, self._axes = torch.ones_like(self._homes[0]), self._basis
        self._follow(typical, least=2)
        self.walkers: Walkers | None = None

    def train(
        self, solves: Solves, examples: Example, max_points: int, is_fitted: bool = False
    ) -> Work[None]:
        """It leaves the report with the surrogate."""
        limit = min(max_points, MAX_NUMBERS // (2 * len(self._sd) + 2 * self._split.outputs))
        examples, errors = rows_of(examples, slice(limit)), []
        while True:
            count = len(examples.position)
            room = min(limit - count, solves.left - (held := self._held_out(solves)) - HELD_OUT)
            is_last = room < max(HELD_OUT, count // 8)
            if not is_fitted:
                with torch.no_grad():
                    fit(
                        self.surrogate.regression,
                        examples,
                        self._has_slopes,
                        bool(self._split.shapes),
                        is_last,
                    )
                yield
            fresh, report = yield from self.validate(solves, count, held)
            errors.append(report.typical_error)
            logger.info("In round %d the surrogate is %s.", len(errors), report)
            if stopped := _why_to_stop(report, errors, is_last, room == limit - count):
                self.surrogate.report = replace(report, stopped=stopped)
                return
            wanted = int(min(max(min(count, MAX_ROUND), 3 * HELD_OUT), room)) - HELD_OUT
            batches = [fresh]
            for done in range(0, wanted - BATCH + 1, BATCH):
                batches.append((yield from self._explore(solves, (done + BATCH / 2) / wanted))[0])
            examples, is_fitted = joined(examples, finite(joined(*batches))), False

    def validate(
        self, solves: Solves, trained_on: int, count: int
    ) -> Work[tuple[Example, TrainingReport]]:
        self.walkers = self.walkers or Walkers(
            self._factory, self.surrogate._attach(self._split), self._settings, self._homes
        )
        self.walkers.warm_up(self._homes, self._sd)
        batches = []
        for _ in range(count // BATCH):
            batches.append((yield from self._explore(solves, 0.0)))
        fresh = joined(*(examples for examples, _ in batches))
        errors = fresh.potential - torch.cat([expected for _, expected in batches])
        # A walker that is stuck repeats its point, and would seem to agree with itself.
        is_repeat = (fresh.position == fresh.position.roll(BATCH, 0)).all(1)
        is_repeat[:BATCH] = False
        report = report_on(errors[~is_repeat], trained_on)
        report = replace(report, held_out_points=len(errors), moves=self.walkers.moves)
        self._follow(fresh)
        # Where the surrogate was right, a walker has a better home than it had.
        is_right = (errors - errors.median()).abs()[-BATCH:] < 2
        is_right &= fresh.potential[-BATCH:] < self._ceiling
        self._homes = torch.where(is_right[:, None], fresh.position[-BATCH:], self._homes)
        self.surrogate._starts = self._homes
        self._show(report)
        return fresh, report

    @staticmethod
    def _held_out(solves: Solves) -> int:
        return int(max(min(HELD_OUT, solves.left) // BATCH, 1) * BATCH)

    def _explore(self, solves: Solves, heat: float) -> Work[tuple[Example, Tensor]]:
        """After the held-out points, a round reaches further and further out. A surrogate's own
        draws avoid the places where it is too high, and those are where a chain would stick."""
        walkers = self.walkers
        assert walkers is not None
        moves = max(walkers.moves, 1 + (self._rank < 20))
        expected = walkers.advance(1 + heat * MAX_HEAT / self._rank**0.5, moves)
        displaced = torch.rand_like(expected) < DISPLACED_SHARE * bool(self._split.shapes and heat)
        exact = yield from solves.at(walkers.positions + displaced[:, None] * self._displacements())
        is_lost = ~displaced & ~(exact.potential < self._ceiling)
        walkers.positions[is_lost] = self._homes[is_lost]
        return exact, expected

    def _displacements(self) -> Tensor:
        """Long steps along an axis or two, where a tail may hide. A simulator's output is smooth
        there however unlikely the point, so an emulator learns from it."""
        axes = self._axes[torch.randint(self._rank, (BATCH, 1 + self._rank // 32))]
        return DISPLACEMENT * (torch.randn_like(axes[..., :1]) * axes).sum(1)

    def _follow(self, examples: Example, least: int = BATCH) -> None:
        """Take the posterior's place and scales from those of these that are likely enough.
        Points far less likely than the best so far are a mistake of the surrogate's."""
        ceiling = float(
            examples.potential.nan_to_num(math.inf).kthvalue(1 + len(examples.position) // 4)[0]
        )
        self._ceiling = min(self._ceiling, ceiling + 20 + 8 * self._rank**0.5)
        typical = examples.position[examples.potential < self._ceiling]
        if len(typical) >= least:
            self._sd = typical.std(0).clamp(min=1e-12)
            self._axes = self._basis * (typical @ self._basis.mT).std(0)[:, None]


def _why_to_stop(report: TrainingReport, errors: list[float], is_last: bool, is_full: bool) -> str:
    if is_good(report):
        return "when it was accurate"
    if is_last:
        return "at max_points" if is_full else "at max_solves"
    earlier = min(errors[:-PATIENCE], default=torch.inf)
    has_gained = len(errors) <= PATIENCE or min(errors[-PATIENCE:]) < PROGRESS * earlier
    return "" if has_gained else f"when {PATIENCE} rounds had not lowered its error"
