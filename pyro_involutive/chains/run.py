"""A chain on its way through warm-up and sampling, with the counts of what it did."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..posterior.black_box import SolverLog
from ..posterior.density import Density
from ..posterior.edges import is_at_edge
from ..posterior.layout import Values, quoted
from ..snapshots import Snapshot, Stateful, saved_as
from ..tuning.trajectory import COLLAPSED
from ..tuning.tuner import Info
from ..warning_classes import ConvergenceWarning
from .block import Block, keeps_coordinates
from .bounds import MIN_DRAWS, interval_layout, sites_cut_at_a_bound
from .chain import Chain, ChainSettings, Draws, Infos
from .counts import Counts
from .gibbs import GibbsChain
from .restart import restart
from .spot_checks import SpotChecks

logger = logging.getLogger(__name__)

REVIEWS = (0.85, 0.7, 0.5)  # the shares of warm-up that are left when a collapsed chain restarts


@dataclass
class ChainRun(Stateful):
    """Both drivers go through it, so that the chain's own log sees every call of a black box."""

    chain: Chain
    density: Density
    start: Values
    names: list[str]  # of the sites in a draw
    solver_log: SolverLog
    settings: ChainSettings
    blocks: Sequence[Block]

    _saved = saved_as(
        chain="chain", counts="counts", warmup_left="warmup_left", _warmup_calls="warmup_calls"
    )
    _saved |= saved_as(_extremes="extremes")

    def __post_init__(self) -> None:
        self.counts, self.warmup_left = Counts(), self.settings.warmup_steps
        self._checks = SpotChecks(self.settings)
        self._reviews = {round(share * self.warmup_left) for share in REVIEWS}
        self._warmup_calls: dict[str, int] = {}
        self._intervals = interval_layout(self.density)
        self._extremes: np.ndarray | None = None  # the least and greatest draws of those sites
        if not self.warmup_left:
            self._end_warmup()

    @property
    def potential_is_joint(self) -> bool:
        """Whether the chain's potential is that of all sites in their unconstrained coordinates."""
        block, *others = self.blocks
        is_partial = others or block.sites or block.whitens or block.discrete
        return bool(self.names) and not (is_partial or isinstance(self.chain, GibbsChain))

    def learn(self) -> bool:
        with self.solver_log:
            return self.chain.learn()

    def find_start(self, poll: Callable[[], None] = lambda: None) -> None:
        """`poll` is called before each evaluation, and may raise in order to end the run."""
        if self.warmup_left and self.names and not self.settings.is_start_given:
            with self.solver_log:
                restart(self.chain, self.density, self.blocks, self.settings, poll=poll)

    def branch(self, index: int) -> None:
        """Become another chain than the one that did the learning, whose solves stay its own."""
        self.solver_log.calls = Counter()
        with self.solver_log:
            self.chain.branch(index)

    def move_to(self, values: Values) -> None:
        """Carry on from values that the user gives, who may also have changed the data."""
        with self.solver_log:
            self._checks.follow_data()
            self.chain.move_to(values)

    def step(self) -> Info:
        with self.solver_log:
            info = self.chain.step()
            self.counts.add(info)
            self._checks.check_if_due(None if self.warmup_left else self.counts.draws)
        self._count_warmup(1)
        return info

    def step_many(self, most: int) -> Draws | None:
        """The caller must `count` those that it keeps. None of them pass the end of warm-up."""
        with self.solver_log:
            if left := self.warmup_left:
                stop = max((review for review in self._reviews if review < left), default=0)
                draws = self.chain.warm_up_many(min(most, left - stop))
            else:
                draws = self.chain.step_many(most)
            if draws:
                count = len(draws.infos["accepted"])
                self._checks.check_if_due(None if left else self.counts.draws + count)
        return draws

    def count(self, infos: Infos) -> None:
        self.counts.add_all(infos)
        self.chain.count(infos)
        self._count_warmup(len(infos["accepted"]))

    def _count_warmup(self, draws: int) -> None:
        if self.warmup_left:
            self.warmup_left -= draws
            if not self.warmup_left:
                self._end_warmup()
                self.chain.log_tuning()
            elif self.warmup_left in self._reviews and self.chain.has_collapsed():
                logger.info(
                    "The chain has collapsed after %d of %d warm-up steps: a step size or a "
                    "trajectory has shrunk to under %g of its first value. It searches for a start "
                    "and tunes again.",
                    self.settings.warmup_steps - self.warmup_left,
                    self.settings.warmup_steps,
                    COLLAPSED,
                )
                with self.solver_log:  # From a start that the user gave, it only ever climbs.
                    guesses = not self.settings.is_start_given
                    restart(self.chain, self.density, self.blocks, self.settings, guesses)

    def finish(self) -> None:
        """Compare compiled code with torch once more, so that no draw follows the last check."""
        with self.solver_log:
            self._checks.check(None if self.warmup_left else self.counts.draws)
            self._warn_of_bounds()

    def inspect_draws(self, rows: Values) -> None:
        """Warn of draws at the edge of their support, and note how far those on intervals reach."""
        self._warn_of_edges(rows)
        if self._intervals.size and rows:
            seen = self._intervals.pack_rows(rows).cpu().numpy()
            seen = seen if self._extremes is None else np.vstack([self._extremes, seen])
            self._extremes = np.stack([seen.min(0), seen.max(0)])

    def _warn_of_bounds(self) -> None:
        """The test evaluates the model, for which a surrogate's budget of solves has no room."""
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
            return keeps_coordinates(self.blocks) and self.density.program.corrects
        with self.solver_log:
            values = self.start, self.start | self.chain.values()
            first, last = (self.density.priors(x, [name])[name] for x in values)
        return len(self.blocks) == 1 or torch.equal(first.entropy(), last.entropy())

    def logging(self) -> dict[str, str]:
        if progress := self.chain.progress():
            return progress
        step_size, acceptance = self.chain.step_size(), f"{self.counts.acceptance_rate:.3f}"
        if step_size is None:
            return {"acc. prob": acceptance}
        return {"step size": f"{step_size:.2e}", "acc. prob": acceptance}

    def diagnostics(self) -> dict[str, Any]:
        diagnostics = self.counts.summary() | self.chain.diagnostics()
        diagnostics |= {"latent sites": self.names, "summed sites": sorted(self.density.summed)}
        for kind in ("solver calls", "adjoint calls"):
            diagnostics[kind] = self.solver_log.calls[kind]
            diagnostics[f"warm-up {kind}"] = self._warmup_calls.get(kind, 0)
        return diagnostics

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "calls": dict(self.solver_log.calls),
            "fell_back": self._checks.compiler.reason,
        }

    def restore(self, saved: Snapshot) -> None:
        with self.solver_log:
            if self.warmup_left and not saved["warmup_left"]:
                super().restore(saved)  # This builds the parts whose warm-up must end.
                self.chain.end_warmup()
            super().restore(saved)
        if saved["fell_back"]:
            self._checks.fall_back(saved["fell_back"])
        self.solver_log.calls = Counter(saved["calls"])

    def _end_warmup(self) -> None:
        with self.solver_log:
            self.chain.end_warmup()
            self._checks.check(None)
        self.counts, self._warmup_calls = Counts(), dict(self.solver_log.calls)
        self.solver_log.calls = Counter()
