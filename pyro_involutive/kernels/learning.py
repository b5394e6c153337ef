"""Learn a surrogate, in rounds of exploring with it and training it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..native import tree_map
from ..snapshots import Snapshot, Stateful, plain, tensors
from ..surrogates.network import Architecture
from ..surrogates.potentials import Example, Split
from ..surrogates.surrogate import Surrogate, TrainingReport
from ..surrogates.training import fit, set_coordinates
from ..surrogates.validation import report_on
from .chain import Conditions
from .explorer import WALKERS, Explorer
from .family import Family
from .labelling import Labeller, joined

MAX_HEAT = 2.0  # in widths of the typical set
POKED_SHARE = 0.4
POKE = 3.0  # standard deviations
MIN_DRAWS = 10
HELD_OUT = 4 * WALKERS
MAX_ROUND = 5000  # Each round reaches a little further into the tails, so there must be many.
MAX_NUMBERS = 2**26  # in the training set


@dataclass(frozen=True)
class Recipe:
    """The user's choices on how to learn."""

    network: Architecture | None = None
    cheaper: Callable[..., Any] | None = None
    max_points: int = 30_000

    def __post_init__(self) -> None:
        if isinstance(self.network, nn.Module) or not (
            self.network is None or callable(self.network)
        ):
            raise TypeError(
                "network must be a function (inputs, outputs) -> nn.Module, since the pilot run "
                "decides the two sizes."
            )
        if self.max_points < 2 * HELD_OUT:
            raise ValueError(f"max_points must be at least {2 * HELD_OUT}, not {self.max_points}.")


class Learner(Stateful):
    """Each round draws new points from the surrogate's own posterior and evaluates them exactly.

    They are nearly independent, they lie where the surrogate would lead a chain, and before they
    join the training set they measure its error honestly. The first round takes the given `draws`.
    """

    _saved = ("evaluations", "_wanted", "_ceiling", "_errors", "_order")

    def __init__(
        self,
        family: Family,
        split: Split,
        recipe: Recipe,
        conditions: Conditions,
        draws: Tensor,
        gradients: Tensor | None,
    ) -> None:
        self.family, self.split, self.conditions = family, split, conditions
        self._network, self._draws, self._gradients = recipe.network, draws, gradients
        self._with_gradient = family.differentiated(split.start) is not None
        self._label = Labeller(split, self._with_gradient, conditions)
        self._limit = min(
            recipe.max_points, MAX_NUMBERS // (2 * len(split.position) + 2 * split.outputs)
        )
        self._distinct = draws.unique(dim=0)
        self._order = torch.randperm(len(self._distinct))[: self._limit]
        self._basis = family.basis(draws, gradients)
        self._axes = self._basis * (draws @ self._basis.mT).std(0)[:, None]
        self.evaluations, self._wanted, self._ceiling = 0, len(self._order), math.inf
        self._errors = draws.new_zeros(HELD_OUT)
        self._examples: Example | None = None
        self._round: list[Example] = []
        self._surrogate: Surrogate | None = None
        self._explorer: Explorer | None = None

    @property
    def expected_acceptance(self) -> float:
        return self._surrogate.report.expected_acceptance if self._surrogate else 0.0

    def work(self) -> Surrogate | None:
        """One batch of evaluations or one fit. The surrogate, if that was the last."""
        done = sum(len(batch.position) for batch in self._round)
        if done >= self._wanted:
            return None if self._train() else self._surrogate
        if self._surrogate is None:
            self._evaluate(self._distinct[self._order[done : done + WALKERS]])
            return None
        self._explore(self._surrogate, done)
        return self._judge(self._surrogate) if done + WALKERS == HELD_OUT else None

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "examples": plain(self._examples),
            "round": plain([joined(*self._round)] if self._round else []),
            "surrogate": self._surrogate and self._surrogate._snapshot(),
            "explorer": plain(self._explorer),
        }

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        examples, batches = tensors([saved["examples"], saved["round"]], self._draws)
        self._examples = examples and Example(**examples)
        self._round = [Example(**batch) for batch in batches]
        self._surrogate = self._explorer = None
        if saved["surrogate"]:
            self._surrogate = Surrogate._restored(self.split, self._network, saved["surrogate"])
        if self._surrogate and saved["explorer"]:
            self._explorer = self._new_explorer(self._surrogate)
            self._explorer.restore(saved["explorer"])

    def _evaluate(self, positions: Tensor) -> Example:
        self._round.append(self._label(positions))
        self.evaluations += len(positions)
        return self._round[-1]

    def _new_explorer(self, surrogate: Surrogate) -> Explorer:
        return Explorer(self.family, surrogate._attach(self.split), self.conditions)

    def _explore(self, surrogate: Surrogate, done: int) -> None:
        """After the held-out points, a round reaches further and further out. A surrogate's own
        draws avoid the places where it is too high, and those are where a chain would stick."""
        assert self._examples is not None
        if self._explorer is None:
            self._explorer = self._new_explorer(surrogate)
            self._explorer.warm_up(self._examples.position[0])
        heat = max(done - HELD_OUT + WALKERS / 2, 0) / max(self._wanted - HELD_OUT, 1)
        inputs, walkers = len(self._basis), self._explorer.walkers
        expected = self._explorer.advance(1 + heat * MAX_HEAT / inputs**0.5, 1 + (inputs < 20))
        poked = torch.rand_like(expected) < POKED_SHARE * bool(self.split.shapes and heat)
        exact = self._evaluate(walkers + poked[:, None] * self._pokes()).potential
        if done < HELD_OUT:
            self._errors[done : done + WALKERS] = exact - expected
        lost = ~poked & ~(exact < self._ceiling)
        walkers[lost] = self._examples.position[torch.randint(MIN_DRAWS, (int(lost.sum()),))]

    def _pokes(self) -> Tensor:
        """Far out along an axis or two, where a long tail may hide. A simulator's output is smooth
        there however unlikely the point, so an emulator learns from it."""
        axes = self._axes[torch.randint(len(self._axes), (WALKERS, 1 + len(self._axes) // 32))]
        return POKE * (torch.randn_like(axes[..., :1]) * axes).sum(1)

    def _judge(self, surrogate: Surrogate) -> Surrogate | None:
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
        self._round, self._wanted, self._explorer = [], HELD_OUT, None
        if finite.any():
            emulates, is_last = bool(self.split.shapes), self._is_full(len(self._examples.position))
            with torch.no_grad():
                fit(
                    self._surrogate.regression,
                    self._examples,
                    self._with_gradient,
                    emulates,
                    is_last,
                )
        return bool(finite.any())

    def _untrained(self, potentials: Tensor) -> Surrogate:
        if len(potentials) < MIN_DRAWS:
            raise ValueError(
                f"A surrogate needs {MIN_DRAWS} distinct draws at which the model is finite."
            )
        # Points far less likely than these are a mistake of the surrogate's, not the posterior.
        self._ceiling = float(potentials.median()) + 20 + 8 * len(self._basis) ** 0.5
        surrogate = Surrogate._untrained(self.split, len(self._basis), self._network)
        gradients = self._gradients
        if gradients is not None and self.family.has_reference:
            gradients = gradients + self._draws
        set_coordinates(surrogate.regression, self._draws, gradients, self._basis)
        return surrogate


def _is_good(report: TrainingReport) -> bool:
    """A few points say little about the tails, so they must fit all but perfectly."""
    return report.expected_acceptance >= (0.85 if report.training_points >= 3 * HELD_OUT else 0.98)
