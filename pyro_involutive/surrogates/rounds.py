"""Train a surrogate, in rounds of exploring with it and fitting it."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..moves.mode_jump import ModeJump
from ..native import copy_tree
from .approximation import Example
from .cover import POOL, UNDERRATED, Pool, temperature
from .ensemble import Ensemble
from .evaluation import finite, joined, rows_of
from .factory import unit_vectors
from .grouping import modes_of
from .inputs import PositionInputs
from .inspection import HeldOut
from .settings import HELD_OUT
from .solves import BATCH, Solves, Work
from .surrogate import Surrogate, TrainingReport
from .table import Table
from .task import Task
from .training import fit, set_coordinates
from .validation import is_good, margin_for, report_on
from .walkers import Walkers

logger = logging.getLogger(__name__)

SPACING = 4  # the most moves between two held-out points of a walker
WARMUP = 300  # of the walkers, in each round
DISPLACED_SHARE = 0.35
DISPLACEMENT = 3.0  # standard deviations
MAX_ROUND = 3000  # Each round reaches a little further into the tails, so there must be many.
MAX_NUMBERS = 2**26  # in the training set
PROBES_PER_COORDINATE = 16
MAX_DRIFT = 2.5  # of the posterior's centre or width, in the units of the network's inputs
LIKELY = 4.0  # the most that a likely potential is above a typical one, in roots of the dimension


class Rounds:
    """Each round draws new points from the surrogate's own posterior and evaluates them exactly.

    They are nearly independent, they lie where the surrogate would lead a chain, and before they
    join the training set they measure its error honestly. Further points come from its tails and
    from beyond them. `typical` are points that take the modes in turn.
    """

    def __init__(
        self,
        task: Task,
        surrogate: Surrogate,
        inputs: PositionInputs,
        table: Table | None,
        typical: Example,
        show: Callable[[TrainingReport], None],
    ) -> None:
        self._task, self._split, self._inputs, self._table = task, task.split, inputs, table
        self.surrogate, self._show = surrogate, show
        self._homes, self._heights = rows_of(typical, torch.arange(BATCH) % len(typical[0]))[:2]
        self._span = _orthonormal(surrogate.regression.projection)  # among the network's inputs
        self._basis = self._span  # the directions of the position that the outputs depend on
        if inputs.reads_calls:
            self._basis = unit_vectors(task.split.solver_inputs(typical.outputs[0]))
        self._typical = math.inf  # the least lower quartile of the potential in any round
        self._gain = 0.0  # the share of its mass that the surrogate gained in the last round
        self._ensemble = Ensemble()
        self._sd, self._axes = torch.ones_like(self._homes[0]), self._basis
        self._follow(typical, least=2)
        self._walkers: Walkers | None = None
        self._earlier: list[tuple[int, dict[str, Tensor]]] = []  # numbers of points, and weights
        self._positions = self._homes  # of the walkers
        self._failed = self._homes[:0]  # the positions at which the model has failed

    def train(
        self, solves: Solves, examples: Example, max_points: int, is_fitted: bool = False
    ) -> Work[None]:
        """Train until there is a reason to stop, and leave the report with the surrogate."""
        limit = min(max_points, MAX_NUMBERS // (2 * len(self._sd) + 2 * self._split.outputs))
        examples = rows_of(examples, slice(limit))
        tests = min(PROBES_PER_COORDINATE * len(self._sd), HELD_OUT)
        while True:
            count, held = len(examples.position), self._held_out(solves)
            room = min(limit - count, solves.left - held - HELD_OUT - tests)
            is_last = room < max(HELD_OUT, count // 8)
            if not is_fitted:
                self._fit(examples, is_last)
                yield
            fresh, report = yield from self.validate(solves, count, held)
            noise, batches, pool = self._split.noise(finite(fresh)), [fresh], self._pool(count)
            report, is_astray = replace(report, missing_mass=self._recent_gain(pool)), False
            # The probes cost solves, so they are made only if training would otherwise stop.
            if (is_last or is_good(report, noise)) and solves.left >= 1:
                probes = pool.probes(int(min(tests, solves.left)))
                batches.append(outer := (yield from solves.at(probes.positions)))
                missing = float(probes.missing_mass(outer.potential, margin_for(report)).sum())
                report = replace(report, missing_mass=max(missing, report.missing_mass))
                is_astray = probes.are_astray(outer.potential)
            logger.info("After %d solves the surrogate is %s.", solves.spent, report)
            if is_good(report, noise) and not is_astray:
                self.surrogate.report = replace(report, stopped="when it was accurate")
                return
            if is_last:
                stopped = "at max_points" if room == limit - count else "at max_solves"
                self.surrogate.report = replace(report, stopped=stopped)
                return
            is_close = is_good(replace(report, missing_mass=0), noise)
            known = joined(*batches)
            wanted = int(min(_round_size(count, is_close), room) - len(known.position)) // BATCH
            batches += yield from self._reach_out(solves, pool, known, max(wanted, 0), is_close)
            self._earlier.append((count, copy_tree(dict(self.surrogate.regression.state_dict()))))
            new = joined(*batches)
            examples = rows_of(joined(examples, finite(new)), slice(limit))
            self._failed = torch.cat([self._failed, new.position[~new.potential.isfinite()]])
            self._start_again(fresh)
            is_fitted = False

    def validate(
        self, solves: Solves, trained_on: int, count: int
    ) -> Work[tuple[Example, TrainingReport]]:
        """Tune the walkers on the surrogate as it is, and measure its error at `count` draws."""
        (factory, split, _, settings, _), surrogate = self._task, self.surrogate
        self._walkers = walkers = self._walkers or Walkers(
            factory, surrogate._attach(split), settings, self._homes, WARMUP
        )
        walkers.tune(self._homes, self._sd)
        (self._positions, moves), batches = walkers.mix(self._homes), []
        for _ in range(count // BATCH):
            batches.append((yield from self._explore(solves, min(moves + 1, SPACING), 0.0)))
        fresh = joined(*batches)
        errors = fresh.potential - (expected := walkers.potentials(fresh.position))
        # A walker that is stuck repeats its point, and would seem to agree with itself.
        is_repeat = (fresh.position == fresh.position.roll(BATCH, 0)).all(1)
        is_repeat[:BATCH] = False
        report = report_on(errors[~is_repeat], trained_on)
        report = replace(report, held_out_points=len(errors), moves=moves)
        self._follow(fresh)
        self._move_homes(rows_of(fresh, slice(-BATCH, None)), (errors - errors.median())[-BATCH:])
        surrogate._starts = self._homes
        self._record(solves, fresh, expected, report)
        return fresh, report

    def find_modes(self) -> None:
        """Give the trained surrogate its modes, and starts that take them in turn."""
        if self._walkers is None or not self._task.is_small:
            return
        surrogate = self.surrogate
        modes, surrogate._starts = modes_of(self._walkers, self._homes)
        surrogate._modes = ModeJump.between(modes) if len(modes) > 1 else None
        surrogate.report = replace(surrogate.report, modes=len(modes))
        logger.info("The trained surrogate has %d mode(s).", len(modes))

    @property
    def _ceiling(self) -> float:
        """The potential above which a draw is a mistake of the surrogate's."""
        return self._typical + 20 + 8 * len(self._basis) ** 0.5

    def _move_homes(self, reached: Example, errors: Tensor) -> None:
        """Move each walker's home to the point that it `reached`, if the surrogate was right there.
        A walker whose home has turned out to be far too unlikely takes that of another.

        The chains start at the first homes, so those of a typical height come first. The worst may
        be on a plateau, and the best in the neck of a hierarchy.
        """
        is_right = (errors.abs() < UNDERRATED) & (reached.potential < self._ceiling)
        homes = torch.where(is_right[:, None], reached.position, self._homes)
        heights = torch.where(is_right, reached.potential, self._heights)
        is_likely, own = heights < self._ceiling, torch.arange(BATCH, device=homes.device)
        if is_likely.any():
            own = own.where(is_likely, is_likely.to(homes).multinomial(BATCH, replacement=True))
        own = own[(heights[own] - heights[own].median()).abs().argsort()]
        self._homes, self._heights = homes[own], heights[own]

    def _fit(self, examples: Example, is_last: bool) -> None:
        rows = self._inputs.rows(examples)
        rows = joined(rows, self._table.near(rows)) if self._table else rows
        has_slopes = self._task.has_slopes and not self._inputs.reads_calls
        with torch.no_grad():
            fit(self.surrogate.regression, rows, has_slopes, bool(self._split.shapes), is_last)
            if len(self._failed):
                cases = map(self._features, (examples.position, self._failed))
                self.surrogate.regression.failures.fit(*cases)

    def _features(self, positions: Tensor) -> Tensor:
        """Return what the network reads, with the axes position and call, where that is finite."""
        x = self.surrogate.regression.pulled_back(self._inputs.at(positions))[0]
        x = x.view(len(positions), -1, x.size(1))
        return x[x.isfinite().flatten(1).all(1)]

    def _start_again(self, fresh: Example) -> None:
        """Start with a new network if the posterior has outgrown the standardisation of its inputs,
        as it does on a plateau."""
        regression, typical = self.surrogate.regression, fresh.potential < self._ceiling
        if typical.sum() < HELD_OUT / 2:
            return
        features = regression.features(inputs := self._inputs.at(fresh.position[typical]))
        if features.square().mean(0).max() < MAX_DRIFT**2:
            return
        logger.info("The posterior has outgrown the network, so a new one is trained.")
        regression.reset(self._task.training.network)
        set_coordinates(regression, inputs, self._span, self._inputs.positive)

    def _record(
        self, solves: Solves, fresh: Example, expected: Tensor, report: TrainingReport
    ) -> None:
        """Keep the results of a test for `Surrogate.predict` and `Surrogate.plot`."""
        surrogate = self.surrogate
        if (is_finite := fresh.potential.isfinite()).any():
            rows = self._inputs.rows(rows_of(fresh, is_finite))
            surrogate._held_out = HeldOut.of(
                surrogate.regression, fresh.potential, expected, rows.position, rows.outputs
            )
        row = expected.new_tensor(
            [[solves.spent, report.held_out_error, report.expected_acceptance]]
        )
        earlier = surrogate._history
        surrogate._history = row if earlier is None else torch.cat([earlier, row])
        self._show(report)

    @staticmethod
    def _held_out(solves: Solves) -> int:
        return int(max(min(HELD_OUT, solves.left) // BATCH, 1) * BATCH)

    def _pool(self, count: int) -> Pool:
        """Return draws of the surrogate, which has been trained on `count` points, for comparison
        with the one that had a third fewer."""
        while len(self._earlier) > 1 and self._earlier[1][0] <= 0.7 * count:
            del self._earlier[0]
        walkers, regression = self._walkers, self.surrogate.regression
        weights, size = self._earlier[0][1] if self._earlier else {}, min(count // 2, MAX_ROUND)
        assert walkers is not None

        def earlier(positions: Tensor) -> Tensor:
            """The earlier weights take the place of the present ones, so nothing is compiled."""
            present = copy_tree(dict(regression.state_dict()))
            regression.load_state_dict(weights)
            try:
                return walkers.potentials(positions)
            finally:
                regression.load_state_dict(present)

        return Pool(walkers, self._positions, max(size, POOL), earlier if weights else None)

    def _recent_gain(self, pool: Pool) -> float:
        """Return the share of its mass that the surrogate has lately gained, which suggests how
        much it still lacks. A gain can be small by chance, so the one before it has a say too."""
        before, self._gain = self._gain, pool.gained_mass
        return max(self._gain, math.sqrt(before * self._gain))

    def _reach_out(
        self, solves: Solves, pool: Pool, known: Example, count: int, is_close: bool
    ) -> Work[list[Example]]:
        """Evaluate so many batches beyond the `known` points of this round.

        A surrogate's own draws avoid the places where it is too high, and those are where a chain
        would stick. Tempered draws and probes look for such places, and the ensemble follows them.
        """
        assert self._walkers is not None
        generations = count // 2 if self._task.is_small else 0
        batches, count = [], count - generations
        tempered = 0 if is_close else count - count // 2
        for index in range(tempered):
            batches.append((yield from self._explore(solves, 1, (index + 0.5) / tempered)))
        if count > tempered:
            probes = pool.probes(BATCH * (count - tempered))
            batches.append((yield from solves.at(probes.positions)))
        if generations:
            highest = self._typical + LIKELY * len(self._basis) ** 0.5
            batches += yield from self._ensemble.explore(
                solves, self._walkers.potentials, joined(known, *batches), highest, generations
            )
        return batches

    def _explore(self, solves: Solves, moves: int, heat: float) -> Work[Example]:
        """Move the walkers, at a `heat` between 0 and 1, and evaluate the model where they end."""
        assert self._walkers is not None
        hot = 1 + heat * (temperature(len(self._basis)) - 1)
        positions = self._walkers.walk(self._positions, moves, hot)[:, -1]
        share = DISPLACED_SHARE * bool(self._split.shapes and heat)
        displaced = torch.rand_like(positions[:, 0]) < share
        exact = yield from solves.at(positions + displaced[:, None] * self._displacements())
        is_lost = ~displaced & ~(exact.potential < self._ceiling)
        self._positions = torch.where(is_lost[:, None], self._homes, positions)
        return exact

    def _displacements(self) -> Tensor:
        """Long steps along an axis or two, where a tail may hide. A simulator's output is smooth
        there however unlikely the point, so an emulator learns from it."""
        rank = len(self._basis)
        axes = self._axes[torch.randint(rank, (BATCH, 1 + rank // 32))]
        return DISPLACEMENT * (torch.randn_like(axes[..., :1]) * axes).sum(1)

    def _follow(self, examples: Example, least: int = BATCH) -> None:
        """Take the posterior's place and scales from those of these that are likely enough."""
        potentials = examples.potential.nan_to_num(math.inf)
        self._typical = min(self._typical, float(potentials.kthvalue(1 + len(potentials) // 4)[0]))
        typical = examples.position[examples.potential < self._ceiling]
        if len(typical) >= least:
            self._sd = typical.std(0).clamp(min=1e-12)
            self._axes = self._basis * (typical @ self._basis.mT).std(0)[:, None]


def _round_size(count: int, is_close: bool) -> int:
    """Return the number of points to add to `count`. If the surrogate `is_close`, so that only its
    tails are in doubt, small rounds follow them outwards in the fewest solves."""
    wanted = max(count // 8, 4 * HELD_OUT) if is_close else max(count // 2, 3 * HELD_OUT)
    return min(wanted, MAX_ROUND)


def _orthonormal(rows: Tensor) -> Tensor:
    """Return orthonormal rows with the same span, which are axes if the span is that of some."""
    if (is_used := rows.any(0)).sum() == len(rows):
        return unit_vectors(is_used)
    return torch.linalg.qr(rows.mT)[0].mT
