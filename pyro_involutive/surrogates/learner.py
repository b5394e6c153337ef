"""Learning a surrogate from a cold start, a piece at a time.

The work is a function of its seed and of the exact evaluations. So those are all that a snapshot
holds, and to restore one is to do the work again with them.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from pyro.distributions import ImproperUniform
from torch import Tensor

from ..chains.chain import ChainSettings
from ..moves.mode_jump import Modes
from ..native import Compiler
from ..posterior.observations import innermost
from ..snapshots import Snapshot, Stateful, plain, tensors
from .approximation import Example, ModelSplit
from .descent import Mode
from .evaluation import ParallelEvaluator, finite, joined, rows_of
from .factory import MAX_INPUTS, SamplerFactory
from .levels import Levels
from .linear import LinearEmulator
from .rounds import Rounds
from .search import find_modes, guesses, with_factor_priors
from .settings import HELD_OUT, TrainingSettings
from .solves import BATCH, Solves, Work
from .surrogate import Surrogate, TrainingReport
from .training import set_coordinates

DEFAULT_SOLVES = 24_500
CANDIDATES = 64
MIN_DRAWS = 10
FEWEST_EXAMPLES = 5 * BATCH
USABLE = 0.05  # the expected acceptance from which an earlier surrogate is trained further


class Learner(Stateful):
    """It searches for the posterior, unless it has `draws` of it or an `earlier` surrogate."""

    def __init__(
        self,
        factory: SamplerFactory,
        split: ModelSplit,
        training: TrainingSettings,
        settings: ChainSettings,
        budget: float,
        draws: Tensor | None = None,
        earlier: Surrogate | None = None,
    ) -> None:
        self._factory, self._split, self._training = factory, split, training
        self._settings, self._draws, self._earlier = settings, draws, earlier
        self._has_slopes = not split.levels and factory.differentiated(split.start) is not None
        is_bounded = training.max_solves or training.max_points
        evaluator = ParallelEvaluator(split, partial(split.example, self._has_slopes), settings)
        self.solves = Solves(evaluator, 1 + self._has_slopes, budget if is_bounded else DEFAULT_SOLVES)
        if self.solves.left < FEWEST_EXAMPLES:
            raise ValueError(
                f"max_solves={training.max_solves} leaves too few for a surrogate. Allow {math.ceil((training.max_solves or 0) + (1 + self._has_slopes) * FEWEST_EXAMPLES - budget)} or more."
            )
        self.phase, self.report, self.best = "search", TrainingReport(), split.position
        self._seed, self._pieces = int(torch.randint(2**62, ())), 0
        self._inherited = earlier._solves if earlier else None
        self._random: Tensor | None = None
        self._work = self._learn()

    def work(self) -> Surrogate | None:
        """Do one batch of evaluations or one fit, and return the surrogate if that was the last."""
        with torch.random.fork_rng(devices=[]):
            if self._random is None:
                torch.default_generator.manual_seed(self._seed)
            else:
                torch.set_rng_state(self._random)
            try:
                next(self._work)
            except StopIteration as end:
                return end.value
            self._random, self._pieces = torch.get_rng_state(), self._pieces + 1
        return None

    def progress(self) -> dict[str, str]:
        error = (
            {"held-out error": f"{self.report.held_out_error:.2f}"}
            if self.report.held_out_points
            else {}
        )
        return {"phase": self.phase, "solves": f"{self.solves.spent:,}"} | error

    def snapshot(self) -> Snapshot:
        saved = {"seed": self._seed, "pieces": self._pieces, "solves": self.solves.known()}
        return plain(saved | {"inherited": self._inherited})

    def restore(self, saved: Snapshot) -> None:
        solves, inherited = tensors([saved["solves"], saved["inherited"]], self._split.position)
        self._seed, self._inherited = saved["seed"], inherited and Example(*inherited)
        if solves:
            self.solves.remember(Example(*solves), is_paid=False)
        while self._pieces < saved["pieces"] and self.work() is None:
            pass

    def _learn(self) -> Work[Surrogate]:
        split, known = self._split, self._inherit()
        surrogate = (yield from self._further(known)) if self._earlier else None
        if surrogate is None:
            levels = Levels(split, self._training, self._settings) if split.levels else None
            if self._draws is None:
                basis, modes = yield from self._search(known, levels)
                surrogate = yield from self._train(basis, modes, levels)
            else:
                surrogate = yield from self._train(None, [], levels)
        surrogate._solves = self.solves.asked()
        self.report = surrogate.report
        return surrogate

    def _inherit(self) -> Example | None:
        """Earlier solves with their potentials under today's data, if they are solves of today."""
        split, old = self._split, self._inherited
        if old is None:
            return None
        if split.shapes:
            settings = self._settings._replace(compiler=Compiler())
            scored = settings.compiled(
                split.example_from, old.position[0], old.outputs[0], split.values
            )
            rows = [
                scored(*pair, split.values) for pair in zip(old.position, old.outputs, strict=True)
            ]
            new = Example(*map(torch.stack, zip(*rows, strict=True)))
            is_same = torch.isclose(new.inputs, old.inputs, 1e-9) | old.inputs.isnan()
            new = old._replace(potential=new.potential) if self._has_slopes else new
            known = rows_of(new, is_same & old.potential.isfinite())
        else:
            old = finite(old)
            again = split.example(False, old.position[0], split.values).potential
            known = rows_of(old, slice(None if torch.isclose(again, old.potential[0], 1e-9) else 0))
        if not len(known.position):
            self._settings.warn(
                "The surrogate's solves depend on data that have changed, so none is used again."
            )
            return None
        self.solves.remember(known, is_paid=True)
        return known

    def _further(self, known: Example | None) -> Work[Surrogate | None]:
        """Go on with the earlier network, if it is still of some use."""
        assert self._earlier is not None
        earlier, split, self.phase = self._earlier, self._split, "training"
        if known is None or split.levels:
            return None
        surrogate = Surrogate._restored(
            earlier._problem, self._training.network, earlier._snapshot(), split.position
        )
        typical = rows_of(known, known.potential.argsort()[: 2 * BATCH])
        rounds = self._rounds(surrogate, typical)
        report = (yield from rounds.validate(self.solves, len(known.position), 2 * BATCH))[1]
        if report.expected_acceptance < USABLE or earlier._modes:
            return None
        examples = self._within(surrogate, self.solves.asked())
        yield from rounds.train(
            self.solves, examples, self._training.most_points + len(examples.position), True
        )
        return surrogate

    def _search(
        self, known: Example | None, levels: Levels | None
    ) -> Work[tuple[Tensor, list[Mode]]]:
        split, factory, self.phase = self._split, self._factory, "search"
        solves = levels.coarsest if levels else self.solves
        here = yield from self.solves.at(split.position[None])
        count = (
            2 * CANDIDATES
            if self._has_slopes and len(split.position) > MAX_INPUTS * (not factory.has_reference)
            else CANDIDATES
        )
        positions = guesses(split.exact, split.values, count)
        sd = (positions - positions.median(0).values).abs().quantile(0.7, 0).clamp(min=1e-8)
        positions = positions[: int(max(min(count, solves.left / 8), 2))]
        is_used = split.solver_inputs(here.outputs[0])
        gradients = None
        if self._has_slopes and (factory.has_reference or is_used.sum() > MAX_INPUTS):
            gradients = finite((yield from solves.at(positions))).slope
        basis = factory.basis(positions, gradients, is_used)
        is_small = len(sd) <= MAX_INPUTS and not factory.has_reference
        axes = sd.diag() if is_small else basis * (basis * sd).norm(dim=1, keepdim=True)
        emulator = LinearEmulator(split, basis, axes, factory.has_reference, self._settings)
        if self._settings.is_start_given:
            positions = split.position[None]
        elif (is_flat := self._flat_coordinates()).any():
            positions = with_factor_priors(positions, is_flat, emulator, rows_of(here, 0))
        candidates = rows_of(known, known.potential.argsort()[:CANDIDATES]) if known else None
        candidates = finite(
            candidates
            or (yield from solves.at(torch.cat([split.position[None], positions]).unique(dim=0)))
        )
        reserve = max(self.solves.left / 2, 3 * BATCH) if self.solves.left < math.inf else 0
        if levels and (modes := (yield from find_modes(emulator, solves, candidates, False, 0))):
            candidates = finite(
                (yield from self.solves.at(torch.stack([x.example.position for x in modes])))
            )
        modes = yield from find_modes(
            emulator,
            self.solves,
            candidates if len(candidates.position) else here,
            self._has_slopes,
            reserve,
        )
        if not modes:
            raise ValueError(
                f"max_solves={self._training.max_solves} is too few to find the posterior of {len(basis)} parameters."
            )
        self.best = modes[0].example.position
        return basis, modes if is_small else modes[:1]

    def _train(
        self, basis: Tensor | None, modes: list[Mode], levels: Levels | None
    ) -> Work[Surrogate]:
        """The first points come from the linear emulator's posterior, or are the user's draws."""
        split, training, self.phase = self._split, self._training, "training"
        searched = self.solves.asked()
        if basis is None:
            assert self._draws is not None
            draws = self._draws.unique(dim=0)
            draws, count = draws[torch.randperm(len(draws))], training.most_points
        else:
            is_quadratic = split.outputs == 1 and not self._has_slopes
            count = max(HELD_OUT, 4 * len(basis), is_quadratic * len(basis) ** 2)
            draws = _laplace_draws(modes, max(count, 1000), self._factory.has_reference)
        count = int(min(count, training.most_points, self.solves.left / 2))
        first = finite((yield from self.solves.at(draws[:count])))
        if len(first.position) < MIN_DRAWS:
            raise ValueError(f"A surrogate needs {MIN_DRAWS} distinct draws of finite density.")
        if basis is None:
            slopes = first.slope if self._has_slopes else None
            basis = self._factory.basis(draws, slopes, split.solver_inputs(first.outputs[0]))
        surrogate = Surrogate._untrained(split, len(basis), training.network)
        set_coordinates(surrogate.regression, draws, basis)
        if len(modes) > 1:
            means = torch.stack([mode.example.position for mode in modes])
            surrogate._modes = Modes.of(means, torch.stack([mode.root for mode in modes]))
        typical = _typical(first, modes)
        rounds = self._rounds(surrogate, typical)
        if levels:
            yield from levels.train(rounds, self.solves, first)
        else:
            radius = float(surrogate.regression.features(first.position).norm(dim=1).max())
            reused = (
                self._within(surrogate, searched, radius) if searched else rows_of(first, slice(0))
            )
            most = len(reused.position) if self._inherited else len(first.position) // 2
            reused = rows_of(reused, torch.randperm(len(reused.position))[:most])
            yield from rounds.train(self.solves, joined(first, reused), training.most_points)
        surrogate.report = replace(surrogate.report, modes=max(len(modes), 1))
        return surrogate

    def _rounds(self, surrogate: Surrogate, typical: Example) -> Rounds:
        show = partial(setattr, self, "report")
        return Rounds(
            self._factory,
            self._split,
            surrogate,
            typical,
            self._has_slopes,
            self._settings,
            show,
        )

    @staticmethod
    def _within(
        surrogate: Surrogate, examples: Example | None, radius: float | None = None
    ) -> Example:
        """Those near enough for the network to learn from."""
        assert examples is not None
        examples, regression = finite(examples), surrogate.regression
        distances = regression.features(examples.position).norm(dim=1)
        return rows_of(examples, distances < (radius or 1.5 * regression.radius))

    def _flat_coordinates(self) -> Tensor:
        layout, sites = self._split.exact.layout, self._split.exact.density.sites
        flags = {
            name: self._split.position.new_full(
                shape, isinstance(innermost(sites[name].fn), ImproperUniform)
            )
            for name, shape in layout.shapes.items()
        }
        return layout.pack(flags) != 0


def _laplace_draws(modes: list[Mode], count: int, has_reference: bool) -> Tensor:
    """They take the modes in turn."""
    draws = []
    for mode in modes:
        centre, root = mode.example.position, mode.root
        own = centre + centre.new_empty(count, root.size(1)).normal_() @ root.mT
        if has_reference:  # Outside the search's axes the posterior is the prior.
            others, axes = torch.randn_like(own) - centre, torch.linalg.qr(root)[0]
            own += others - others @ axes @ axes.mT
        draws.append(own)
    return torch.stack(draws, 1).flatten(0, 1)[:count]


def _typical(examples: Example, modes: list[Mode]) -> Example:
    """The likelier half of the examples near each mode, from one mode after another."""
    if len(modes) < 2:
        is_low = examples.potential <= examples.potential.median()
        return rows_of(examples, is_low)
    means = torch.stack([mode.example.position for mode in modes])
    found = Modes.of(means, torch.stack([mode.root for mode in modes]))
    owners = torch.stack([found.nearest(x)[0] for x in examples.position]).argmax(1)
    ranks = torch.zeros_like(owners)
    for index in range(len(modes)):
        ranks[owners == index] = examples.potential[owners == index].argsort().argsort()
    order = (ranks * len(modes) + owners).argsort()
    return rows_of(examples, order[: len(order) // 2])
