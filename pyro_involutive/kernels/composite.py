"""Kernels made of kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..chains.gibbs import GibbsChain
from ..chains.mixture import MixtureChain, checked_chances
from ..chains.specification import Specification
from ..moves.accept import RULES
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.pyro_program import Model
from ..signatures import checks_keywords
from .kernel import Kernel, PotentialFn

OF_PARTS = {"why": "Pass it to the kernels inside."}


@dataclass(eq=False)
class CompositeKernel(Kernel):
    kernels: Sequence[Kernel]
    model: Model | None = field(default=None, init=False, metadata=OF_PARTS)
    potential_fn: PotentialFn | None = field(default=None, init=False, metadata=OF_PARTS)
    sites: None = field(default=None, init=False, metadata=OF_PARTS)
    acceptance: str = field(default="metropolis", init=False, metadata=OF_PARTS)

    def __post_init__(self) -> None:
        self.kernels = parts = list(self.kernels)
        name = type(self).__name__
        if not parts or not all(isinstance(kernel, Kernel) for kernel in parts):
            raise TypeError(f"{name} needs a list of this package's kernels.")
        if any(block.tempers for kernel in parts for block in kernel._blocks()):
            raise TypeError(
                f"Tempering must be the outermost kernel, and cannot be a part of {name}."
            )
        given = [kernel._specification() for kernel in parts]
        self.model, self.potential_fn = given[0].model, given[0].potential_fn
        if any((g.model, g.potential_fn) != (self.model, self.potential_fn) for g in given):
            raise ValueError(f"All the kernels of a {name} must be given the same model.")
        for option in ("init_strategy", "transforms", "max_plate_nesting", "max_shapes"):
            if getattr(self, option) is None:
                setattr(self, option, next(filter(None, (getattr(g, option) for g in given)), None))
        super().__post_init__()

    def _blocks(self) -> list[Block]:
        return [block for kernel in self.kernels for block in kernel._blocks()]

    def _specification(self) -> Specification:
        return replace(super()._specification(), is_composite=True)


def part_of(kernel: Kernel, density: Density, start: Values, outer: ChainSettings) -> Chain:
    mode = kernel.compile if outer.compile == "auto" else outer.compile
    settings = outer._replace(rule=RULES[kernel.acceptance], compile=mode)
    return kernel._chain(density, start, settings)


@checks_keywords
@dataclass(eq=False)
class Gibbs(CompositeKernel):
    """Apply each kernel in turn, each to its own `sites=` and with its own tuning.

    Args:
        kernels: Kernels of one model that together update every latent site.
        init_strategy, compile, transforms, max_shapes: By default they come from the kernels.
    """

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        return GibbsChain(
            [part_of(k, density, start, settings) for k in self.kernels], start, settings
        )


@checks_keywords
@dataclass(eq=False)
class Mixture(CompositeKernel):
    """Apply one kernel per draw, chosen at random.

    Args:
        kernels: As for `Gibbs`.
        weights: One non-negative number per kernel, or a function from the dict of latent values
            to such numbers. They are normalised, and by default equal.
    """

    weights: Sequence[float] | Callable[[Values], Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.weights = [1.0] * len(self.kernels) if self.weights is None else self.weights
        if not callable(self.weights):
            checked_chances(self.weights, {}, len(self.kernels))

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        parts = [partial(part_of, kernel) for kernel in self.kernels]
        return MixtureChain(parts, self.weights, density, start, settings)
