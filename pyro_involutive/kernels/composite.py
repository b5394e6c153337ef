"""Kernels made of kernels."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..target.density import Density
from ..target.layout import Values, quoted
from .base import Kernel
from .blocks import Blocks
from .chain import Conditions, Markov
from .choice import Choice


class Composite(Kernel):
    def __init__(self, kernels: Sequence[Kernel], **options: Any) -> None:
        self.kernels = list(kernels)
        name = type(self).__name__
        if not self.kernels or not all(isinstance(kernel, Kernel) for kernel in self.kernels):
            raise TypeError(f"{name} needs a list of this package's kernels.")
        first = self.kernels[0]
        if any(
            (k.model, k.potential_fn) != (first.model, first.potential_fn) for k in self.kernels
        ):
            raise ValueError(f"All the kernels of a {name} must be given the same model.")
        for option in ("init_strategy", "user_transforms", "max_plate_nesting", "max_shapes"):
            inherited = next(filter(None, (getattr(k, f"_{option}") for k in self.kernels)), None)
            options.setdefault(option.removeprefix("user_"), inherited)
        if "acceptance" in options or "sites" in options:
            raise TypeError(f"Pass sites= and acceptance= to the kernels inside the {name}.")
        super().__init__(first.model, first.potential_fn, **options)
        self._moves_discrete_sites = any(kernel._moves_discrete_sites for kernel in self.kernels)
        self._survives_jumps = all(kernel._survives_jumps for kernel in self.kernels)

    def _updates(self, name: str, is_discrete: bool = False) -> bool:
        return any(kernel._updates(name, is_discrete) for kernel in self.kernels)

    def _holds(self, name: str) -> bool:
        return any(kernel._holds(name) and kernel._updates(name, True) for kernel in self.kernels)

    def _differentiates(self, name: str) -> bool:
        return any(kernel._differentiates(name) for kernel in self.kernels)

    def _whitens(self, name: str) -> bool:
        return any(kernel._whitens(name) for kernel in self.kernels)

    def _learns(self) -> bool:
        return any(kernel._learns() for kernel in self.kernels)

    def _check_sites(self, names: Collection[str]) -> None:
        for kernel in self.kernels:
            kernel._check_sites(names)

    def _check_coverage(self, density: Density) -> None:
        idle = [n for n in density.names if not self._updates(n, density.sites[n].is_discrete)]
        if idle:
            raise ValueError(
                f"No kernel of this {type(self).__name__} updates site {quoted(idle)}. Add it to "
                "a kernel's sites=, or fix its value with pyro.condition."
            )

    def _start_open_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        return self._start_chain(density, start, conditions)

    def _part(self, kernel: Kernel, density: Density, start: Values, outer: Conditions) -> Markov:
        mode = kernel._compile if outer.compile == "auto" else outer.compile
        rule = kernel._conditions(outer.warmup_steps).rule
        return kernel._start(density, start, outer._replace(rule=rule, compile=mode))


class Gibbs(Composite):
    """Apply each kernel in turn, each to its own `sites=` and with its own tuning.

    Args:
        kernels: Kernels of one model that together update every latent site.
        **options: `init_strategy`, `compile` and `max_shapes`, which by default come from the
            kernels.
    """

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        return Blocks([self._part(k, density, start, conditions) for k in self.kernels], start)


class Mixture(Composite):
    """Apply one kernel per draw, chosen at random.

    Kernel j is run on the posterior times its weight κⱼ(q). For a single proposal that puts the
    paper's κⱼ(q') / κⱼ(q) into the ratio, and it stays exact when the kernel is itself composite.

    Args:
        kernels: Kernels of one model that together update every latent site.
        weights: One non-negative number per kernel, or a function from the dict of latent values
            to such numbers. They are normalised, and by default equal.
        **options: As for `Gibbs`.
    """

    def __init__(
        self,
        kernels: Sequence[Kernel],
        weights: Sequence[float] | Callable[[Values], Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(kernels, **options)
        self.weights = [1.0] * len(self.kernels) if weights is None else weights
        if not callable(self.weights):
            self._checked_chances({})

    def _chances(self, q: Values) -> Tensor:
        weights = self.weights(q) if callable(self.weights) else self.weights
        if not isinstance(weights, Tensor):
            weights = torch.stack(
                [torch.as_tensor(weight, dtype=torch.float64) for weight in weights]
            )
        return weights.double() / weights.double().sum()

    def _checked_chances(self, q: Values) -> Tensor:
        chances = self._chances(q)
        if chances.shape != (len(self.kernels),) or not (chances >= 0).all():
            raise ValueError(
                f"weights must be {len(self.kernels)} non-negative numbers that are not all zero, "
                f"one per kernel. Normalised, they are {chances.tolist()}."
            )
        return chances

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        def starter(index: int, values: Values, warmup_steps: int) -> Markov:
            tilts = (lambda q: self._chances(q)[index].log(),) if callable(self.weights) else ()
            tilted = replace(density, tilts=density.tilts + tilts)
            return self._part(
                self.kernels[index], tilted, values, conditions._replace(warmup_steps=warmup_steps)
            )

        def chances(values: Values) -> Tensor:
            return self._checked_chances(
                {name: density.typed(name, x) for name, x in values.items()}
            )

        starters = [partial(starter, index) for index in range(len(self.kernels))]
        return Choice(starters, chances, start, conditions.warmup_steps)
