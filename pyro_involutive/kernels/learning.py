"""Learn a surrogate: a pilot run, then rounds of exploring with it and training it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from ..native import copy_tree
from ..surrogates.network import Architecture
from ..surrogates.potentials import Approximate, Example, Split, Tempered
from ..surrogates.surrogate import Surrogate, TrainingReport
from ..surrogates.training import fit, set_coordinates, stacked
from ..surrogates.validation import report_on
from ..target.layout import Values
from ..target.state import State
from .chain import Chain, Conditions
from .engine import compiled_if_possible
from .family import Family

MAX_HEAT = 2.0  # in widths of the typical set
POKED_SHARE = 0.4
POKE = 3.0  # standard deviations
MIN_DRAWS = 10
HELD_OUT = 128
MAX_ROUND = 5000  # Each round reaches a little further into the tails, so there must be many.
MAX_NUMBERS = 2**26  # in the training set
EXPLORER_WARMUP = 300
PILOT_DRAWS = 100


@dataclass(frozen=True)
class Recipe:
    """The user's choices on how to learn."""

    network: Architecture | None = None
    cheaper: Callable[..., Any] | None = None
    max_points: int = 30_000
    progress: bool = False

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


class Pilot:
    """An exact chain whose later draws are the first training points."""

    def __init__(self, family: Family, start: Values, conditions: Conditions) -> None:
        size = family.exact.layout.size
        self.has_gradient = family.differentiated(start) is not None
        self.draws = max(PILOT_DRAWS, min(3 * size, 2 * PILOT_DRAWS))
        self.thinning = 1 if self.has_gradient else min(max(10, 3 * size), 100)
        self.chain = family.exact_chain(
            start, conditions._replace(warmup_steps=self.draws * self.thinning)
        )
        self._time, self._evaluations = 0, 0.0
        self._kept: list[State] = []

    def step(self) -> Any:
        for _ in range(self.thinning):
            report = self.chain.step()
            self._evaluations += report["exact values"] + report["exact gradients"]
        self._time += 1
        if 2 * self._time > self.draws:
            self._kept.append(copy_tree(self.chain.state))
        return report

    def finish(self) -> tuple[Tensor, Tensor | None]:
        """Run to the end. The positions, and the gradients there if there are any."""
        while self._time < self.draws:
            self.step()
        positions = torch.stack([state.position for state in self._kept])
        return positions, torch.stack(
            [state.gradient for state in self._kept]
        ) if self.has_gradient else None

    def progress(self) -> "Progress":
        """That of the kept draws."""
        positions = torch.stack([state.position for state in self._kept])
        progress = Progress(positions.std(0), positions[0])
        for position in positions[1:]:
            progress.add(position, self._evaluations / self._time)
        return progress


class Progress:
    """Squared distance covered per exact evaluation, which compares two chains on one target."""

    def __init__(self, sd: Tensor, position: Tensor) -> None:
        self.sd, self._position, self._distance, self._cost = sd, position.clone(), 0.0, 0.0

    def add(self, position: Tensor, evaluations: float) -> None:
        self._distance += float(((position - self._position) / self.sd).square().mean())
        self._position, self._cost = position.clone(), self._cost + evaluations

    @property
    def rate(self) -> float:
        return self._distance / max(self._cost, 1)


class Learner:
    """Each round draws new points from the surrogate's own posterior and evaluates them exactly.

    They are nearly independent, they lie where the surrogate would lead a chain, and before they
    join the training set they measure its error honestly.
    """

    def __init__(
        self,
        family: Family,
        split: Split,
        recipe: Recipe,
        conditions: Conditions,
        with_gradient: bool,
    ) -> None:
        self.family, self.split, self.recipe, self.conditions = family, split, recipe, conditions
        self.with_gradient = with_gradient
        self._label: Callable[..., Example] = partial(split.example, with_gradient)
        if conditions.compile:
            self._label = compiled_if_possible(self._label, split.position, split.values)
        self._examples: list[Example] = []
        self.limit = min(
            recipe.max_points, MAX_NUMBERS // (2 * len(split.position) + 2 * split.outputs)
        )

    def learn(self, draws: Tensor, gradients: Tensor | None) -> Surrogate:
        with tqdm(desc="Surrogate", unit=" points", disable=not self.recipe.progress) as self._bar:
            surrogate = self._first_fit(draws, gradients)
            potential = surrogate._attach(self.split)
            while True:
                explore, count = self._explorer(potential), len(self._examples)
                held_out = [explore(0.0) for _ in range(HELD_OUT)]
                surrogate.report = report_on(torch.stack([error for _, error in held_out]), count)
                self._bar.set_postfix(acceptance=f"{surrogate.report.expected_acceptance:.2f}")
                if _is_good(surrogate.report) or self.limit - count < max(
                    HELD_OUT, self.limit // 8
                ):
                    return surrogate
                more = min(max(min(count, MAX_ROUND), 3 * HELD_OUT), self.limit - count) - HELD_OUT
                fresh = held_out + [explore(index / more) for index in range(more)]
                if not self._add([example for example, _ in fresh]):
                    return surrogate
                self._fit(surrogate)

    def _first_fit(self, draws: Tensor, gradients: Tensor | None) -> Surrogate:
        distinct = draws.unique(dim=0)
        distinct = distinct[torch.randperm(len(distinct))[: self.limit]]
        if self._add([self._example(position) for position in distinct]) < MIN_DRAWS:
            raise ValueError(
                f"A surrogate needs {MIN_DRAWS} distinct draws at which the model is finite."
            )
        potentials = torch.stack([example.potential for example in self._examples])
        # Points far less likely than these are a mistake of the surrogate's, not the posterior.
        basis = self.family.basis(draws, gradients)
        self._inputs, self._axes = len(basis), basis * (draws @ basis.mT).std(0)[:, None]
        self._ceiling = potentials.median() + 20 + 8 * math.sqrt(self._inputs)
        surrogate = Surrogate._untrained(self.split, len(basis), self.recipe.network)
        if gradients is not None and self.family.has_reference:
            gradients = gradients + draws
        set_coordinates(surrogate.regression, draws, gradients, basis)
        self._fit(surrogate)
        return surrogate

    def _fit(self, surrogate: Surrogate) -> None:
        with torch.no_grad():
            fit(
                surrogate.regression,
                stacked(self._examples),
                self.with_gradient,
                bool(self.split.shapes),
            )

    def _example(self, position: Tensor) -> Example:
        self._bar.update()
        return self._label(position, self.split.values)

    def _poked(self, position: Tensor) -> Tensor:
        """A point far out along an axis or two, where a long tail may hide. A simulator's output is
        smooth there however unlikely the point, so an emulator learns from it."""
        axes = self._axes[torch.randint(len(self._axes), (1 + len(self._axes) // 32,))]
        return position + POKE * torch.randn_like(axes[:, 0]) @ axes

    def _add(self, examples: list[Example]) -> int:
        usable = [example for example in examples if all(part.isfinite().all() for part in example)]
        self._examples += usable
        return len(usable)

    def _explorer(self, potential: Approximate) -> Callable[[float], tuple[Example, Tensor]]:
        """Draws from the surrogate, each with its exact example and the surrogate's error there.

        With `heat` up to 1 they come from further out. A surrogate's own draws avoid the places
        where it is too high, and those are where a chain would stick.
        """
        tempered = Tempered(potential, self.split.start)
        conditions = self.conditions._replace(warmup_steps=EXPLORER_WARMUP)
        chain = Chain(
            self.family.hamiltonian(tempered, EXPLORER_WARMUP), self.split.start, conditions
        )
        chain.jump(self._examples[0].position)
        for _ in range(EXPLORER_WARMUP):
            chain.step()

        def explore(heat: float) -> tuple[Example, Tensor]:
            tempered.temperature.fill_(1 + heat * MAX_HEAT / math.sqrt(self._inputs))
            chain.jump(chain.state.position.clone())
            for _ in range(1 + (self._inputs < 20)):
                chain.step()
            if self.split.shapes and heat and torch.rand(()) < POKED_SHARE:
                return self._example(
                    self._poked(chain.state.position)
                ), chain.state.potential * math.nan
            example = self._example(chain.state.position.clone())
            error = example.potential - chain.state.potential * tempered.temperature
            if not example.potential < self._ceiling:
                chain.jump(self._examples[int(torch.randint(MIN_DRAWS, ()))].position)
            return example, error

        return explore


def _is_good(report: TrainingReport) -> bool:
    """A few points say little about the tails, so they must fit all but perfectly."""
    return report.expected_acceptance >= (0.85 if report.training_points >= 3 * HELD_OUT else 0.98)
