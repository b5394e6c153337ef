"""Kernels made of kernels."""

from collections.abc import Sequence
from typing import Any

from ..target.density import Density
from ..target.layout import Values, quoted
from .base import Kernel
from .blocks import Blocks
from .chain import Conditions, Markov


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
        for option in ("init_strategy", "user_transforms", "max_plate_nesting"):
            inherited = next(filter(None, (getattr(k, f"_{option}") for k in self.kernels)), None)
            options.setdefault(option.removeprefix("user_"), inherited)
        if "acceptance" in options or "sites" in options:
            raise TypeError(f"Pass sites= and acceptance= to the kernels inside the {name}.")
        super().__init__(first.model, first.potential_fn, **options)

    def _updates(self, name: str) -> bool:
        return any(kernel._updates(name) for kernel in self.kernels)

    def _holds(self, name: str) -> bool:
        return any(kernel._holds(name) and kernel._updates(name) for kernel in self.kernels)

    def _differentiates(self, name: str) -> bool:
        return any(kernel._differentiates(name) for kernel in self.kernels)

    def _whitens(self, name: str) -> bool:
        return any(kernel._whitens(name) for kernel in self.kernels)

    def _check_sites(self, density: Density) -> None:
        for kernel in self.kernels:
            kernel._check_sites(density)

    def _check_coverage(self, density: Density) -> None:
        if idle := [name for name in density.names if not self._updates(name)]:
            raise ValueError(
                f"No kernel of this {type(self).__name__} updates site {quoted(idle)}. Add it to "
                "a kernel's sites=, or fix its value with pyro.condition."
            )

    def _part(self, kernel: Kernel, density: Density, start: Values, outer: Conditions) -> Markov:
        mode = kernel._compile if outer.compile == "auto" else outer.compile
        rule = kernel._conditions(outer.warmup_steps).rule
        return kernel._start_chain(density, start, outer._replace(rule=rule, compile=mode))


class Gibbs(Composite):
    """Apply each kernel in turn, each to its own `sites=` and with its own tuning.

    Args:
        kernels: Kernels of one model that together update every latent site.
        **options: `init_strategy` and `compile`, which by default come from the kernels.
    """

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        return Blocks([self._part(kernel, density, start, conditions) for kernel in self.kernels])
