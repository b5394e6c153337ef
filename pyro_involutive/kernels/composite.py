"""Kernels made of kernels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..chains.specification import Specification
from ..moves.accept import RULES
from ..posterior.density import Density
from ..posterior.layout import Packed, Values
from ..posterior.pyro_program import Model
from ..signatures import checks_keywords
from ..steps.block import Block
from ..steps.combinators import Choice, InTurn
from ..steps.settings import ChainSettings
from ..steps.step import Step
from .kernel import Kernel, PotentialFn

LEAST_CHANCE = 1e-300  # A part is built at the start, where its chance may be zero.
OF_PARTS = {"why": "Pass it to the kernels inside."}


@dataclass(eq=False)
class CompositeKernel(Kernel):
    """A kernel made of other kernels, from which it takes the model.

    Args:
        kernels: A list of this package's kernels, which may be composite themselves. They must all
            have the same model, and together they must update every latent site.
        init_strategy: One of Pyro's `init_to_*` functions, which says where the chain starts. By
            default it comes from the first kernel inside that has one.
        compile: With `"auto"`, each kernel inside keeps its own setting. `True` or `False`
            overrides them all.
        transforms: A dict from the name of a site to a bijection from its constrained to its
            unconstrained space. By default it comes from the first kernel inside that has one.
        max_shapes: For a model whose sites come, go or grow, a dict from the name of a site to the
            largest shape for which the draws leave room. By default it comes from the first kernel
            inside that has one, and is otherwise twice what the prior and a short run show.
    """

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


def shared_values(density: Density, start: Values) -> Tensor | Packed:
    """Return values as parts hand them on: flat, and with their layout if that may change."""
    return Packed.of(start) if density.has_jumps else density.layout.pack(start).detach()


def part_of(kernel: Kernel, density: Density, start: Values, outer: ChainSettings) -> Step:
    mode = kernel.compile if outer.compile == "auto" else outer.compile
    settings = outer._replace(rule=RULES[kernel.acceptance], compile=mode)
    return kernel._step(density, start, settings)


@checks_keywords
@dataclass(eq=False)
class Gibbs(CompositeKernel):
    """Apply several kernels in turn, each to its own sites.

    One draw is a sweep through the list. Each kernel updates its `sites` given the current values
    of the others, and has its own tuning. The diagnostics list those of each kernel under
    `"blocks"`.

    Choose it if the sites need different kernels, as discrete and continuous ones do. Sites that
    are strongly correlated mix faster within one kernel. To apply some moves less often than
    others, use `Mixture`.

    The method is Metropolis within Gibbs: each kernel leaves the posterior invariant, so their
    composition does too.

    Examples:
        >>> def model(y):
        ...     is_shifted = pyro.sample("is_shifted", dist.Bernoulli(0.5))
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        ...     pyro.sample("y", dist.Normal(mean + is_shifted, 1.0), obs=y)
        >>> kernel = pi.Gibbs([pi.DiscreteMH(model), pi.HMC(model, sites=["mean"])])
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=200, warmup_steps=200)
        >>> mcmc.run(torch.tensor(1.5))
        >>> len(kernel.diagnostics()["blocks"])
        2
    """

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        parts = [part_of(kernel, density, start, settings) for kernel in self.kernels]
        return InTurn(parts, shared_values(density, start))


@checks_keywords
@dataclass(eq=False)
class Mixture(CompositeKernel):
    """Apply one of several kernels in each draw, chosen at random.

    Each kernel has its own tuning. The chances may depend on the current state, and the acceptance
    ratio then accounts for that.

    Choose it to make an expensive move only now and then, or to use a move only where it helps. If
    every kernel should run in every draw, use `Gibbs`.

    The ratio of weights is that of the remark on the Metropolis-Hastings-Green algorithm in section
    2.2 of Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493).

    Args:
        weights: One non-negative number for each kernel, or a function from the dict of latent
            values to such numbers. They are normalised to give the chances, and by default are
            equal.

    Examples:
        >>> def model():
        ...     pyro.sample("x", dist.StudentT(5.0))
        >>> kernel = pi.Mixture([pi.RandomWalk(model), pi.HMC(model)], weights=[3, 1])
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=200, warmup_steps=200)
        >>> mcmc.run()
        >>> mcmc.get_samples()["x"].shape
        torch.Size([200])
    """

    weights: Sequence[float] | Callable[[Values], Any] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.weights = [1.0] * len(self.kernels) if self.weights is None else self.weights
        if not callable(self.weights):
            checked_chances(self.weights, {}, len(self.kernels))

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        def chances(values: Any) -> Tensor:
            if not density.has_jumps:
                return _chances(self.weights, density.values(values))
            q = {name: density.typed(name, x) for name, x in values.values().items()}
            return _chances(self.weights, q)

        q = {name: density.typed(name, x) for name, x in start.items() if name not in density.held}
        first, parts = checked_chances(self.weights, q, len(self.kernels)), []
        for index, kernel in enumerate(self.kernels):
            turns = round(settings.warmup_steps * max(float(first[index]), 1 / len(first)))
            terms = [partial(_log_chance, self.weights, index)] if callable(self.weights) else []
            own = replace(density, extra_terms=(*density.extra_terms, *terms))
            parts.append(part_of(kernel, own, start, settings._replace(warmup_steps=turns)))
        choose = chances if callable(self.weights) else lambda values: first
        return Choice(parts, shared_values(density, start), choose)


def _chances(weights: Any, q: Values) -> Tensor:
    weights = weights(q) if callable(weights) else weights
    if not isinstance(weights, Tensor):
        weights = torch.stack([torch.as_tensor(x, dtype=torch.float64) for x in weights])
    return weights.double() / weights.double().sum()


def _log_chance(weights: Any, index: int, q: Values) -> Tensor:
    return _chances(weights, q)[index].clamp(min=LEAST_CHANCE).log()


def checked_chances(weights: Any, q: Values, count: int) -> Tensor:
    found = _chances(weights, q)
    if found.shape != (count,) or not (found >= 0).all():
        raise ValueError(
            f"weights must be {count} non-negative numbers that are not all zero, one per kernel. "
            f"Normalised, they are {found.tolist()}."
        )
    return found
