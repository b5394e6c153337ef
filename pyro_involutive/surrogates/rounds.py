"""Learn a surrogate, in rounds of exploring with it and training it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..chains.chain import ChainSettings
from ..native import tree_map
from ..posterior.pyro_program import Model
from ..snapshots import Snapshot, Stateful, plain, saved_as, tensors
from .approximation import Example, ModelSplit
from .evaluation import ParallelEvaluator, joined
from .factory import SamplerFactory
from .network import Architecture
from .surrogate import Surrogate, TrainingReport
from .training import fit, set_coordinates
from .validation import report_on
from .walkers import WALKERS, Walkers

MAX_HEAT = 2.0  # how far tempering takes the walkers, in widths of the typical set
DISPLACED_SHARE = 0.4
DISPLACEMENT = 3.0  # standard deviations
MIN_DRAWS = 10
HELD_OUT = 4 * WALKERS
MAX_ROUND = 5000  # Each round reaches a little further into the tails, so there must be many.
MAX_NUMBERS = 2**26  # in the training set


@dataclass(frozen=True)
class TrainingSettings:
    """The user's choices on how to learn."""

    network: Architecture | None = None
    cheaper: Model | None = None
    max_points: int = 30_000

    def __post_init__(self) -> None:
        is_function = callable(self.network) and not isinstance(self.network, nn.Module)
        if not (self.network is None or is_function):
            raise TypeError(
                "network must be a function (inputs, outputs) -> nn.Module, since the pilot run "
                "decides the two sizes."
            )
        if self.max_points < 2 * HELD_OUT:
            raise ValueError(f"max_points must be at least {2 * HELD_OUT}, not {self.max_points}.")


class Trainer(Stateful):
    """Each round draws new points from the surrogate's own posterior and evaluates them exactly.

    They are nearly independent, they lie where the surrogate would lead a chain, and before they
    join the training set they measure its error honestly. The first round takes the given `draws`.
    """

    _saved = saved_as(evaluations="evaluations", _wanted="wanted", _ceiling="ceiling")
    _saved |= saved_as(_errors="errors", _order="order")

    def __init__(
        self,
        factory: SamplerFactory,
        split: ModelSplit,
        training: TrainingSettings,
        settings: ChainSettings,
        draws: Tensor,
        gradients: Tensor | None,
    ) -> None:
        self.factory, self.split, self.settings = factory, split, settings
        self._network, self._draws, self._gradients = training.network, draws, gradients
        self._with_gradient = factory.differentiated(split.start) is not None
        self._evaluator = ParallelEvaluator(split, self._with_gradient, settings)
        width = 2 * len(split.position) + 2 * split.outputs
        self._limit = min(training.max_points, MAX_NUMBERS // width)
        self._distinct = draws.unique(dim=0)
        self._order = torch.randperm(len(self._distinct))[: self._limit]
        self._basis = factory.basis(draws, gradients)
        self._axes = self._basis * (draws @ self._basis.mT).std(0)[:, None]
        self.evaluations, self._wanted, self._ceiling = 0, len(self._order), math.inf
        self._errors = draws.new_zeros(HELD_OUT)
        self._examples: Example | None = None
        self._round: list[Example] = []
        self._surrogate: Surrogate | None = None
        self._walkers: Walkers | None = None

    @property
    def expected_acceptance(self) -> float:
        return self._surrogate.report.expected_acceptance if self._surrogate else 0.0

    def work(self) -> Surrogate | None:
        """Do one batch of evaluations or one fit, and return the surrogate if that was the last."""
        done = sum(len(batch.position) for batch in self._round)
        if done >= self._wanted:
            return None if self._train() else self._surrogate
        if self._surrogate is None:
            self._evaluate(self._distinct[self._order[done : done + WALKERS]])
            return None
        self._explore(self._surrogate, done)
        return self._validate(self._surrogate) if done + WALKERS == HELD_OUT else None

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "examples": plain(self._examples),
            "round": plain([joined(*self._round)] if self._round else []),
            "surrogate": self._surrogate and self._surrogate._snapshot(),
            "walkers": plain(self._walkers),
        }

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        examples, batches = tensors([saved["examples"], saved["round"]], self._draws)
        self._examples = examples and Example(*examples)
        self._round = [Example(*batch) for batch in batches]
        self._surrogate = self._walkers = None
        if saved["surrogate"]:
            self._surrogate = Surrogate._restored(self.split, self._network, saved["surrogate"])
        if self._surrogate and saved["walkers"]:
            self._walkers = self._new_walkers(self._surrogate)
            self._walkers.restore(saved["walkers"])

    def _evaluate(self, positions: Tensor) -> Example:
        self._round.append(self._evaluator(positions))
        self.evaluations += len(positions)
        return self._round[-1]

    def _new_walkers(self, surrogate: Surrogate) -> Walkers:
        return Walkers(self.factory, surrogate._attach(self.split), self.settings)

    def _explore(self, surrogate: Surrogate, done: int) -> None:
        """After the held-out points, a round reaches further and further out. A surrogate's own
        draws avoid the places where it is too high, and those are where a chain would stick."""
        assert self._examples is not None
        if self._walkers is None:
            self._walkers = self._new_walkers(surrogate)
            self._walkers.warm_up(self._examples.position[0])
        heat = max(done - HELD_OUT + WALKERS / 2, 0) / max(self._wanted - HELD_OUT, 1)
        inputs, walkers = len(self._basis), self._walkers.positions
        expected = self._walkers.advance(1 + heat * MAX_HEAT / inputs**0.5, 1 + (inputs < 20))
        displaced = torch.rand_like(expected) < DISPLACED_SHARE * bool(self.split.shapes and heat)
        exact = self._evaluate(walkers + displaced[:, None] * self._displacements()).potential
        if done < HELD_OUT:
            self._errors[done : done + WALKERS] = exact - expected
        lost = ~displaced & ~(exact < self._ceiling)
        walkers[lost] = self._examples.position[torch.randint(MIN_DRAWS, (int(lost.sum()),))]

    def _displacements(self) -> Tensor:
        """Long steps along an axis or two, where a tail may hide. A simulator's output is smooth
        there however unlikely the point, so an emulator learns from it."""
        axes = self._axes[torch.randint(len(self._axes), (WALKERS, 1 + len(self._axes) // 32))]
        return DISPLACEMENT * (torch.randn_like(axes[..., :1]) * axes).sum(1)

    def _validate(self, surrogate: Surrogate) -> Surrogate | None:
        assert self._examples is not None
        count = len(self._examples.position)
        surrogate.report, room = report_on(self._errors, count), self._limit - count
        if _is_good(surrogate.report) or self._is_full(count):
            return surrogate
        self._wanted = min(max(min(count, MAX_ROUND), 3 * HELD_OUT), room) // WALKERS * WALKERS
        return None

    def _is_full(self, count: int) -> bool:
        return self._limit - count < max(HELD_OUT, self._limit // 8)

    def _train(self) -> bool:
        """Learn from this round, unless the model failed at all of its points."""
        fresh = joined(*self._round)
        finite = torch.stack([x.reshape(len(x), -1).isfinite().all(1) for x in fresh]).all(0)
        fresh = tree_map(lambda column: column[finite], fresh)
        if self._surrogate is None:
            self._surrogate = self._untrained(fresh.potential)
        self._examples = joined(self._examples, fresh) if self._examples else fresh
        self._round, self._wanted, self._walkers = [], HELD_OUT, None
        if finite.any():
            emulates, is_last = bool(self.split.shapes), self._is_full(len(self._examples.position))
            regression = self._surrogate.regression
            with torch.no_grad():
                fit(regression, self._examples, self._with_gradient, emulates, is_last)
        return bool(finite.any())

    def _untrained(self, potentials: Tensor) -> Surrogate:
        if len(potentials) < MIN_DRAWS:
            raise ValueError(f"A surrogate needs {MIN_DRAWS} distinct draws of finite density.")
        # Points far less likely than these are a mistake of the surrogate's, not the posterior.
        self._ceiling = float(potentials.median()) + 20 + 8 * len(self._basis) ** 0.5
        surrogate = Surrogate._untrained(self.split, len(self._basis), self._network)
        gradients = self._gradients
        if gradients is not None and self.factory.has_reference:
            gradients = gradients + self._draws
        set_coordinates(surrogate.regression, self._draws, gradients, self._basis)
        return surrogate


def _is_good(report: TrainingReport) -> bool:
    """A small training set says little about the tails, so it must fit almost perfectly."""
    return report.expected_acceptance >= (0.85 if report.training_points >= 3 * HELD_OUT else 0.98)
