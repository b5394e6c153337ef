"""A chain on its way through warm-up and sampling, with the counts of what it did."""

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from ..posterior.black_box import SolverLog
from ..posterior.density import Density
from ..posterior.edges import is_at_edge
from ..posterior.layout import Values, quoted
from ..snapshots import Snapshot, Stateful, saved_as
from ..steps.batches import Batch
from ..steps.block import Block, keeps_coordinates
from ..steps.counts import Counts
from ..steps.dispatch import DispatchRunner
from ..steps.hierarchies import HierarchyLearner
from ..steps.runner import Draws, Runner
from ..steps.settings import ChainSettings
from ..surrogates.learning import SurrogateLearner
from ..tempering.pilot import Pilot
from ..tuning.adapter import Tuner
from ..tuning.trajectory import COLLAPSED
from ..warning_classes import ConvergenceWarning
from .bounds import MIN_DRAWS, interval_layout, sites_cut_at_a_bound
from .padding import Padding, unpadded
from .restart import restart
from .spot_checks import SpotChecks

logger = logging.getLogger(__name__)

REVIEWS = (0.85, 0.7, 0.5)  # the shares of warm-up that are left when a collapsed chain restarts

Kind = TypeVar("Kind")


class Advice(NamedTuple):
    """What the first chain of a run has learned of coordinates, for the other chains."""

    learners: list[Snapshot]
    is_final: bool  # whether it will learn no more


@dataclass
class ChainRun(Stateful):
    """Takes a chain through its start, warm-up and sampling, for either driver.

    All calls go through it, so that the chain's own log sees every call of a black box.
    """

    chain: Runner
    density: Density
    start: Values
    names: list[str]  # of the sites in a draw
    solver_log: SolverLog
    settings: ChainSettings
    blocks: Sequence[Block]
    potential_is_joint: bool = False  # whether the info has the log density of all the sites
    padding: Padding | None = None  # for a model whose structure changes

    _saved = saved_as(chain="chain", counts="counts", warmup_left="warmup_left", behind="behind")
    _saved |= saved_as(warmup_calls="warmup_calls", _extremes="extremes", earlier="earlier")

    def __post_init__(self) -> None:
        self.counts, self.warmup_left = Counts(), self.settings.warmup_steps
        self.behind = (
            0  # steps of warm-up that the driver has counted and the chain has yet to take
        )
        self.warmup_calls: dict[str, int] = {}
        self.earlier: dict[str, Any] = {}  # diagnostics from before the chain had to tune again
        self._checks = SpotChecks(self.settings)
        self._reviews = {round(share * self.warmup_left) for share in REVIEWS}
        self._intervals = interval_layout(self.density)
        self._extremes: np.ndarray | None = None  # the least and greatest draws of those sites
        if not self.warmup_left:
            self._end_warmup()

    def adapters(self, kind: type[Kind]) -> list[Kind]:
        return [adapter for _, adapter in self.chain.adapters if isinstance(adapter, kind)]

    def is_training(self) -> bool:
        """Return whether a surrogate, which other chains can share, has yet to be learned."""
        return any(learner.has_plans() for learner in self.adapters(SurrogateLearner))

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        """Return the current values in the form of a draw."""
        if self.padding is None:
            return self.chain.values(dtype)
        assert isinstance(self.chain, DispatchRunner)
        return self.padding(self.chain.packed, False, dtype)

    def find_start(self, poll: Callable[[], None] = lambda: None) -> None:
        """`poll` is called before each evaluation, and may raise in order to end the run."""
        if not self.chain.is_warm and self.names and not self.settings.is_start_given:
            with self.solver_log:
                restart(self.chain, self.density, self.blocks, self.settings, poll=poll)

    def advice(self) -> list[Snapshot]:
        """Return what other chains can take over of the coordinates that this one has learned."""
        return [learner.advice() for learner in self._hierarchy_learners()]

    def follow(self, advice: Advice) -> bool:
        """Let another chain's advice stand in for the analyses that are due, and return False if
        it does not reach so far yet."""
        given = itertools.chain(advice.learners, itertools.repeat({"until": 0, "winners": []}))
        pairs = zip(self._hierarchy_learners(), given, strict=False)
        return all(learner.follow(own, advice.is_final) for learner, own in pairs)

    def _hierarchy_learners(self) -> list[HierarchyLearner]:
        """Return them in an order that stays the same when a ladder replaces its pilot run."""
        found: list[Any] = []
        for _, adapter in self.chain.adapters:
            found += adapter.finished_adapters() if isinstance(adapter, Pilot) else [adapter]
        return [adapter for adapter in found if isinstance(adapter, HierarchyLearner)]

    def branch(self, index: int) -> None:
        """Become another chain than the one that did the learning, whose solves stay its own."""
        self.solver_log.calls = Counter()
        for learner in self.adapters(SurrogateLearner):
            learner.branch(index)

    def move_to(self, values: Values) -> None:
        """Carry on from values that the user gives, who may also have changed the data."""
        with self.solver_log:
            self._checks.follow_data()
            self.chain.move_to(unpadded(values) if self.padding else values)

    def learn(self) -> bool:
        """Do a piece of the work that comes before the next draw, and say if there was any.

        That is the work of an adapter, the pilot run of a ladder, or a batch of the steps by which
        the chain is behind.
        """
        if self.chain.is_warm:
            return False
        with self.solver_log:
            if self.chain.learn():
                return True
            if any(pilot.has_plans() for pilot in self.adapters(Pilot)):
                self.chain.run(self.settings.warmup_steps)
                return True
            if not self.behind:
                return False
            self.behind -= self.chain.run(self.behind).size
            if not (self.behind or self.warmup_left):
                self.chain.end_warmup()
        return True

    def advance(self, most: int) -> Draws:
        """Make between one and `most` draws, none of which pass the end of warm-up. The caller must
        `count` those that it keeps, before it asks for more.

        A driver that does not call `learn` gets a piece of a surrogate's training in place of each
        draw, so that its progress bar moves, and the rest half way through warm-up.
        """
        if left := self.warmup_left:
            if 2 * left > self.settings.warmup_steps and self.is_training() and self.chain.is_due():
                self.learn()
                self.behind += 1
                return self.chain.stay()
            most = min(most, left - max((x for x in self._reviews if x < left), default=0))
        while self.learn():
            pass
        with self.solver_log:
            if self.padding is None:
                draws = self.chain.advance(most)
            else:
                assert isinstance(self.chain, DispatchRunner)
                batch, values = self.chain.run(1), self.padding(self.chain.packed, not left)
                draws = Draws({name: x[None] for name, x in values.items()}, batch)
            self._checks.check_if_due(None if left else self.counts.draws + draws.batch.size)
        return draws

    def count(self, batch: Batch) -> None:
        self.counts.add(batch.table[0])
        with self.solver_log:
            self.chain.count(batch)
        if not self.warmup_left:
            return
        self.warmup_left -= batch.size
        if not self.warmup_left:
            self._end_warmup()
            for phrase in (x for _, adapter in self.chain.adapters for x in adapter.describe()):
                logger.info("Warm-up ends for %s.", phrase)
        elif self.warmup_left in self._reviews and any(
            tuner.has_collapsed() for tuner in self.adapters(Tuner)
        ):
            logger.info(
                "The chain has collapsed after %d of %d warm-up steps: a step size or a trajectory "
                "has shrunk to under %g of its first value. It searches for a start and tunes "
                "again.",
                self.settings.warmup_steps - self.warmup_left,
                self.settings.warmup_steps,
                COLLAPSED,
            )
            with self.solver_log:  # From a start that the user gave, it only ever climbs.
                guesses = not self.settings.is_start_given
                restart(self.chain, self.density, self.blocks, self.settings, guesses)

    def finish(self) -> None:
        """Make the last checks, so that no draw follows the last comparison with torch."""
        with self.solver_log:
            self._checks.check(None if self.warmup_left else self.counts.draws)
            self._warn_of_bounds()
            for _, adapter in self.chain.adapters:
                adapter.finish()

    def inspect_draws(self, rows: Values) -> None:
        """Warn of draws at the edge of their support, and note how far those on intervals reach."""
        self._warn_of_edges(rows)
        if self._intervals.size and rows:
            seen = self._intervals.pack_rows(rows).cpu().numpy()
            seen = seen if self._extremes is None else np.vstack([self._extremes, seen])
            self._extremes = np.stack([seen.min(0), seen.max(0)])

    def _warn_of_bounds(self) -> None:
        """Warn of failures that gather at one end of a site.

        The test evaluates the model, so it is left out where a surrogate has a budget of solves.
        """
        if self._extremes is None or self.counts.draws < MIN_DRAWS:
            return
        if any(block.learns for block in self.blocks):
            return
        values = self.start | self.chain.values()
        if cut := sites_cut_at_a_bound(self.density, values, self._extremes):
            self.settings.warn(
                f"The draws of site {quoted(cut)} press on one bound of its interval, and the "
                "other bound is as likely but was never reached, so mass is missing there. If it "
                "is an angle, give it a VonMises prior, with a concentration near zero for a flat "
                "one. Otherwise use Tempering(kernel).",
                ConvergenceWarning,
            )

    def _warn_of_edges(self, rows: Values) -> None:
        sites = [n for n in self.density.continuous if rows.get(n) is not None]
        same = [n for n in sites if rows[n].shape[1:] == self.density.sites[n].shape]
        at_edge = [name for name in same if is_at_edge(self.density.sites[name].fn, rows[name])]
        if lost := [name for name in at_edge if not self._keeps_edge_mass(name)]:
            self.settings.warn(
                f"Draws of site {quoted(lost)} are as close to the edge of its support as float64 "
                "can get, so any mass beyond them is missed. Sample its logarithm or logit, "
                "or give it a prior with less mass there.",
                ConvergenceWarning,
            )

    def _keeps_edge_mass(self, name: str) -> bool:
        """Other blocks see only the rounded value, so they must not move it or its prior."""
        own = [block for block in self.blocks if block.updates(name)]
        is_plain = self.density.keeps_edge_mass(name) and not self.density.has_jumps
        if len(own) != 1 or own[0].discrete or not is_plain:
            return not own
        if any(block.tempers for block in self.blocks):
            return keeps_coordinates(self.blocks)
        with self.solver_log:
            values = self.start, self.start | self.chain.values()
            first, last = (self.density.priors(x, [name])[name] for x in values)
        return len(self.blocks) == 1 or torch.equal(first.entropy(), last.entropy())

    def step_size(self) -> float | None:
        return next(filter(None, (x.step_size() for _, x in self.chain.adapters)), None)

    def logging(self) -> dict[str, str]:
        for learner in () if self.chain.is_warm else self.adapters(SurrogateLearner):
            if progress := learner.progress():
                return progress
        step_size, acceptance = self.step_size(), f"{self.counts.acceptance_rate:.3f}"
        if step_size is None:
            return {"acc. prob": acceptance}
        return {"step size": f"{step_size:.2e}", "acc. prob": acceptance}

    def diagnostics(self) -> dict[str, Any]:
        """Return the counts and the tuned values.

        A chain that had to tune again shows the tuning that has made most of its draws.
        """
        diagnostics = self.chain.diagnostics(self.counts)
        if self.counts.draws < 2 * self.earlier.get("draws", 0):
            diagnostics |= self.earlier | {"draws": self.counts.draws}
        for cause, count in self.counts.failures.items():  # The blocks may have begun later.
            diagnostics["failures"][cause] = max(count, diagnostics["failures"][cause])
        diagnostics |= {"latent sites": self.names, "summed sites": sorted(self.density.summed)}
        for kind in ("solver calls", "adjoint calls"):
            diagnostics[kind] = self.solver_log.calls[kind]
            diagnostics[f"warm-up {kind}"] = self.warmup_calls.get(kind, 0)
        return diagnostics

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "calls": dict(self.solver_log.calls),
            "fell_back": self._checks.compiler.reason,
        }

    def restore(self, saved: Snapshot) -> None:
        with self.solver_log:
            super().restore(saved)
        if saved["fell_back"]:
            self._checks.fall_back(saved["fell_back"])
        self.solver_log.calls = Counter(saved["calls"])

    def _end_warmup(self) -> None:
        with self.solver_log:
            self.chain.end_warmup()
            self._checks.check(None)
        self.counts, self.warmup_calls = Counts(), dict(self.solver_log.calls)
        self.solver_log.calls = Counter()
