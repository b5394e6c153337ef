"""Learning a surrogate from a cold start, a piece at a time.

The work is a function of its seed and of the exact evaluations. So those are all that a snapshot
holds, and to restore one is to do the work again with them.
"""

import logging
import math
from functools import partial

import torch
from torch import Tensor

from ..moves.gaussian import Gaussian
from ..moves.mass import Dense
from ..moves.mode_jump import ModeJump
from ..search.modes import tolerance
from ..snapshots import Snapshot, Stateful, plain, tensors
from ..steps.settings import ChainSettings
from .approximation import Example, ModelSplit
from .evaluation import ParallelEvaluator, finite, joined, rows_of
from .factory import SamplerFactory
from .inheritance import rescored
from .inputs import CallInputs, PositionInputs, varying_columns
from .levels import Levels
from .rounds import Rounds
from .search import search
from .settings import HELD_OUT, TrainingSettings
from .solves import BATCH, NotKnown, Solves, Work
from .surrogate import Surrogate, TrainingReport
from .table import Table
from .task import Task
from .training import set_coordinates

logger = logging.getLogger(__name__)

DEFAULT_SOLVES = 24_500
MIN_DRAWS = 10
DRAWS = 1000  # from which the network's inputs are standardised
FEWEST_EXAMPLES = 5 * BATCH
USABLE = 0.05  # the expected acceptance from which an earlier surrogate is trained further


class Learner(Stateful):
    """It searches for the posterior, unless it has `draws` of it or an `earlier` surrogate.

    A `table` of past runs guides the search, and its rows near the posterior are trained on.
    """

    _random: Tensor
    _work: Work[Surrogate]
    _pieces: int

    def __init__(
        self,
        factory: SamplerFactory,
        split: ModelSplit,
        training: TrainingSettings,
        settings: ChainSettings,
        budget: float,
        draws: Tensor | None = None,
        earlier: Surrogate | None = None,
        table: Table | None = None,
    ) -> None:
        has_slopes = not split.levels and factory.differentiated(split.start) is not None
        self._task = Task(factory, split, training, settings, has_slopes)
        self._draws, self._earlier, self._cost = draws, earlier, 1 + has_slopes
        self._table = table
        self._calls = None if split.why_not_one_function() else CallInputs(self._task)
        self._budget = budget if training.max_solves or training.max_points else DEFAULT_SOLVES
        if training.max_solves and (lack := self._cost * FEWEST_EXAMPLES - budget) > 0:
            raise ValueError(
                f"max_solves={training.max_solves} leaves too few for a surrogate. "
                f"Allow {math.ceil(training.max_solves + lack)} or more."
            )
        self._evaluator = ParallelEvaluator(split, partial(split.example, has_slopes), settings)
        self._begin(int(torch.randint(2**62, ())), earlier._solves if earlier else None, 0)

    def work(self) -> Surrogate | None:
        """Do one batch of evaluations or one fit, and return the surrogate if that was the last."""
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(self._random)
            try:
                next(self._work)
            except StopIteration as end:
                return end.value
            self._random, self._pieces = torch.get_rng_state(), self._pieces + 1
        return None

    def progress(self) -> dict[str, str]:
        shown = {"phase": self._phase, "solves": f"{self.solves.spent:,}"}
        error = {"held-out error": f"{self.report.held_out_error:.2f}"}
        return shown | error if self.report.held_out_points else shown

    def snapshot(self) -> Snapshot:
        saved = {"seed": self._seed, "pieces": self._pieces, "solves": self.solves.known()}
        return plain(saved | {"inherited": self._inherited, "debt": self._debt})

    def restore(self, saved: Snapshot) -> None:
        """Replay the work up to where it was saved.

        On another machine or release it may go another way. It then starts again, and inherits the
        solves.
        """
        columns = tensors([saved["solves"], saved["inherited"]], self._task.split.position)
        solves, inherited = (x and Example(*x) for x in columns)
        self._begin(saved["seed"], inherited, saved["debt"])
        logger.info("The surrogate's training is replayed from its saved solves.")
        try:
            with self.solves.replaying(solves):
                while self._pieces < saved["pieces"] and self.work() is None:
                    pass
        except NotKnown:
            logger.info("The replay went another way, so training starts again with those solves.")
            new = len(solves.position if solves else ()) - len(
                inherited.position if inherited else ()
            )
            spent = min(
                saved["debt"] + self._cost * new, self._budget - self._cost * FEWEST_EXAMPLES
            )
            self._begin(saved["seed"], solves, int(spent))

    def _begin(self, seed: int, inherited: Example | None, debt: int) -> None:
        self._seed, self._inherited, self._debt, self._pieces = seed, inherited, debt, 0
        self._random = torch.Generator().manual_seed(seed).get_state()
        self.solves = Solves(self._evaluator, self._cost, self._budget, debt)
        self._phase, self.report, self.best = "search", TrainingReport(), self._task.split.position
        self._work = self._learn()

    def _learn(self) -> Work[Surrogate]:
        if self._inherited and (known := rescored(self._task, self._inherited)):
            self.solves.inherit(known)
        levels = Levels(self._task) if self._task.split.levels else None
        coarse = levels.coarsest if levels else None
        if self._table and self._calls:
            coarse = self._table.as_level(self._task, self._calls)
        surrogate = None if levels else (yield from self._further())
        surrogate = surrogate or (yield from self._from_draws(levels))
        surrogate = surrogate or (yield from self._from_cold(levels, coarse))
        surrogate._solves, self.report = self.solves.asked(), surrogate.report
        logger.info(
            "The surrogate's training ended %s, after %d solves in all, with an expected "
            "acceptance of %.2f.",
            self.report.stopped,
            self.solves.spent,
            self.report.expected_acceptance,
        )
        return surrogate

    def _further(self) -> Work[Surrogate | None]:
        """Go on with an earlier network of one mode, if it is still of some use."""
        (_, split, training, *_), earlier, known = self._task, self._earlier, self.solves.asked()
        if earlier is None or earlier._modes or known is None:
            return None
        if self._table and not earlier.regression.reads_calls:
            return None
        saved, self._phase = earlier._snapshot(), "training"
        surrogate = Surrogate._restored(earlier._problem, training.network, saved, split.position)
        surrogate._history = None
        rounds = self._rounds(surrogate, rows_of(known, known.potential.argsort()[: 2 * BATCH]))
        fresh, report = yield from rounds.validate(self.solves, len(known.position), 2 * BATCH)
        logger.info(
            "The earlier surrogate %s, since its expected acceptance is now %.2f and %g is needed.",
            "is set aside" if report.expected_acceptance < USABLE else "is trained further",
            report.expected_acceptance,
            USABLE,
        )
        if report.expected_acceptance < USABLE:
            return None
        examples = self._within(
            surrogate, joined(known, fresh), 1.5 * float(surrogate.regression.radius)
        )
        most = training.most_points + len(examples.position)
        yield from rounds.train(self.solves, examples, most, is_fitted=True)
        rounds.find_modes()
        return surrogate

    def _from_draws(self, levels: Levels | None) -> Work[Surrogate | None]:
        """Train from the user's draws, unless the first few show that they are not typical."""
        if self._draws is None:
            return None
        draws = self._draws.unique(dim=0)
        draws = draws[torch.randperm(len(draws))]
        heights = (yield from self.solves.at(draws[:BATCH])).potential.nan_to_num(math.inf)
        if heights.median() > heights.min() + tolerance(draws.size(1)):
            logger.info("The draws are far broader than the posterior, so it is searched for.")
            return None
        return (yield from self._train(draws, len(draws), None, [], levels))

    def _from_cold(self, levels: Levels | None, coarse: Solves | None) -> Work[Surrogate]:
        """Search for the modes, and train from draws of the Gaussians that the search finds."""
        task, self._phase = self._task, "search"
        logger.info("The surrogate's search begins, with a budget of %.0f solves.", self._budget)
        basis, modes = yield from search(task, self.solves, coarse)
        self.best, is_quadratic = modes[0].mean, task.split.outputs == 1 and not task.has_slopes
        count = max(HELD_OUT, 4 * len(basis), is_quadratic * len(basis) ** 2)
        draws = _draws_of(modes, max(count, DRAWS), task.factory.has_reference)
        return (yield from self._train(draws, count, basis, modes, levels))

    def _train(
        self,
        draws: Tensor,
        count: int,
        basis: Tensor | None,
        modes: list[Gaussian[Dense]],
        levels: Levels | None,
    ) -> Work[Surrogate]:
        factory, split, training, *_ = self._task
        earlier = self.solves.asked() if modes or self._inherited else None
        self._phase = "training"
        count = int(min(count, training.most_points, self.solves.left / 2))
        first = finite((yield from self.solves.at(draws[:count])))
        if len(first.position) < MIN_DRAWS:
            raise ValueError(f"A surrogate needs {MIN_DRAWS} distinct draws of finite density.")
        if basis is None:
            slopes = first.slope if self._task.has_slopes else None
            basis = factory.basis(draws, slopes, split.solver_inputs(first.outputs[0]))
        inputs = self._inputs_for(draws, len(basis))
        rows = inputs.at(draws[:DRAWS] if inputs.reads_calls else draws)
        basis = varying_columns(rows) if inputs.reads_calls else basis
        surrogate = Surrogate._untrained(split, basis, inputs.reads_calls, training.network)
        logger.info(
            "The surrogate's training begins after %d solves, for a network with %d input(s) and "
            "%d output(s), %s gradients to fit.",
            self.solves.spent,
            len(basis),
            len(surrogate.regression.intercept),
            "with" if self._task.has_slopes and not inputs.reads_calls else "without",
        )
        set_coordinates(surrogate.regression, rows, basis, inputs.positive)
        jump = ModeJump.between(modes) if len(modes) > 1 else None
        rounds = self._rounds(surrogate, _likelier_half(first, jump))
        if levels:
            yield from levels.train(rounds, self.solves, first)
        else:
            yield from rounds.train(
                self.solves, self._with(earlier, first, surrogate), training.most_points
            )
        rounds.find_modes()
        return surrogate

    def _with(self, earlier: Example | None, first: Example, surrogate: Surrogate) -> Example:
        """Return the first points with some of the search's solves, which crowd at the modes."""
        if earlier is None:
            return first
        near = self._within(surrogate, earlier, float(self._radii(surrogate, first).max()))
        most = len(near.position) if self._inherited else len(first.position) // 2
        return joined(first, rows_of(near, torch.randperm(len(near.position))[:most]))

    def _rounds(self, surrogate: Surrogate, typical: Example) -> Rounds:
        inputs, show = self._inputs_of(surrogate), partial(setattr, self, "report")
        return Rounds(self._task, surrogate, inputs, self._table, typical, show)

    def _inputs_for(self, draws: Tensor, directions: int) -> PositionInputs:
        """Choose what a new network reads. One that can be fitted to gradients, or whose inputs are
        the informed directions of a field, reads the position."""
        calls, task = self._calls, self._task
        is_free = not (task.has_slopes or task.factory.has_reference)
        if calls and (self._table or (is_free and calls.are_fewer(draws[:BATCH], directions))):
            return calls
        return PositionInputs()

    def _inputs_of(self, surrogate: Surrogate) -> PositionInputs:
        return self._calls if self._calls and surrogate.regression.reads_calls else PositionInputs()

    def _radii(self, surrogate: Surrogate, examples: Example) -> Tensor:
        """Return how far each example lies from the centre of the network's inputs."""
        features = surrogate.regression.features(self._inputs_of(surrogate).at(examples.position))
        return features.norm(dim=1).view(len(examples.position), -1).amax(1)

    def _within(self, surrogate: Surrogate, examples: Example, radius: float) -> Example:
        examples = finite(examples)
        return rows_of(examples, self._radii(surrogate, examples) < radius)


def _draws_of(modes: list[Gaussian[Dense]], count: int, has_reference: bool) -> Tensor:
    """Return draws that take the modes in turn."""
    draws = []
    for mode in modes:
        own = mode.forward(mode.mean.new_empty(count, mode.root.factor.size(1)).normal_())[0]
        if has_reference:  # Outside the search's axes the posterior is the prior.
            others, axes = torch.randn_like(own) - mode.mean, torch.linalg.qr(mode.root.factor)[0]
            own += others - others @ axes @ axes.mT
        draws.append(own)
    return torch.stack(draws, 1).flatten(0, 1)[:count]


def _likelier_half(examples: Example, modes: ModeJump | None) -> Example:
    """Return the likelier half of the examples near each mode, from one mode after another."""
    if modes is None:
        return rows_of(examples, examples.potential <= examples.potential.median())
    owners = torch.stack([modes.nearest(x)[0] for x in examples.position]).argmax(1)
    ranks, count = torch.zeros_like(owners), len(modes.means)
    for index in range(count):
        ranks[owners == index] = examples.potential[owners == index].argsort().argsort()
    return rows_of(examples, (ranks * count + owners).argsort()[: len(owners) // 2])
