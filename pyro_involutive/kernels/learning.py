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
from ..surrogates.potentials import Example, Split
from ..surrogates.surrogate import Surrogate
from ..surrogates.training import fit, set_coordinates, stacked
from ..surrogates.validation import report_on
from ..target.layout import Values
from ..target.state import State
from .chain import Chain, Conditions
from .engine import compiled_if_possible
from .family import Family

GOOD_ACCEPTANCE = 0.85
HELD_OUT = 128
MAX_NUMBERS = 2**26  # in the training set
EXPLORER_WARMUP = 300
PILOT_DRAWS = 100


@dataclass(frozen=True)
class Recipe:
    """The user's choices on how to learn."""

    network: Architecture | None = None
    cheaper: Callable[..., Any] | None = None
    max_points: int = 16_000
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
        self._time += 1
        self._evaluations += report["exact values"] + report["exact gradients"]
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

    @property
    def efficiency(self) -> float:
        """A guess at the exact chain's effective draws per evaluation."""
        if self.has_gradient:
            return 0.5 * self._time / self._evaluations
        return 0.3 / len(self.chain.state.position)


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
                room = self.limit - len(self._examples)
                wanted = max(
                    HELD_OUT, min(max(len(self._examples), 4 * len(self.split.position)), room)
                )
                explore = self._explorer(potential)
                fresh = [explore() for _ in range(HELD_OUT)]
                surrogate.report = report_on(
                    torch.stack([error for _, error in fresh]), len(self._examples)
                )
                self._bar.set_postfix(acceptance=f"{surrogate.report.expected_acceptance:.2f}")
                if surrogate.report.expected_acceptance >= GOOD_ACCEPTANCE or room < max(
                    HELD_OUT, self.limit // 8
                ):
                    return surrogate
                fresh += [explore() for _ in range(wanted - HELD_OUT)]
                if not self._add([example for example, _ in fresh]):
                    return surrogate
                self._fit(surrogate)

    def _first_fit(self, draws: Tensor, gradients: Tensor | None) -> Surrogate:
        distinct = draws.unique(dim=0)
        distinct = distinct[torch.randperm(len(distinct))[: self.limit]]
        if self._add([self._example(position) for position in distinct]) < 10:
            raise ValueError(
                "A surrogate needs at least 10 distinct draws at which the model is finite."
            )
        potentials = torch.stack([example.potential for example in self._examples])
        # Points far less likely than these are a mistake of the surrogate's, not the posterior.
        self._ceiling = (
            potentials.median() + 20 + 6 * math.sqrt(min(len(draws[0]), self.split.outputs + 64))
        )
        self._home = self._examples[-1].position
        basis = self.family.basis(draws, gradients)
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

    def _add(self, examples: list[Example]) -> int:
        usable = [example for example in examples if all(part.isfinite().all() for part in example)]
        self._examples += usable
        return len(usable)

    def _explorer(self, potential: Any) -> Callable[[], tuple[Example, Tensor]]:
        """Draws from the surrogate, each with its exact example and the surrogate's error there."""
        conditions = self.conditions._replace(warmup_steps=EXPLORER_WARMUP)
        chain = Chain(
            self.family.hamiltonian(potential, EXPLORER_WARMUP), self.split.start, conditions
        )
        chain.jump(self._home)
        for _ in range(EXPLORER_WARMUP):
            chain.step()

        def explore() -> tuple[Example, Tensor]:
            for _ in range(1 + (len(chain.state.position) < 20)):
                chain.step()
            example = self._example(chain.state.position.clone())
            error = example.potential - chain.state.potential
            if example.potential < self._ceiling:
                self._home = example.position
            else:
                chain.jump(
                    self._examples[int(torch.randint(min(len(self._examples), 50), ()))].position
                )
            return example, error

        return explore
