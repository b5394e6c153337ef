"""Tests that a model's density is a function of its latent values and of nothing random."""

import random
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..native import PRIVATE_SEED, Abort
from .black_box import BlackBox, SolverLog, intercepting

REPEATS = 20  # once a global generator is known to be used
TOLERANCE = 1e-9  # Sums in several threads round differently from run to run.
SOLVER_TOLERANCE = 1e-6

GP_RECIPE = """The likelihoods of pyro.contrib.gp draw noise for variational inference. Write:
    covariance = kernel(X) + 1e-6 * torch.eye(len(X))
    f = pyro.sample("f", dist.MultivariateNormal(torch.zeros(len(X)), covariance))
    pyro.sample("y", dist.Bernoulli(logits=f).to_event(1), obs=y)  # or your likelihood"""
ADVICE = {  # by the package that draws the random numbers
    "pyro.contrib.gp.likelihoods": GP_RECIPE,
    "linear_operator": "GPyTorch estimates large determinants with random probes. Do not turn "
    "gpytorch.settings.fast_computations on inside the model.",
}


class SeedsGenerator(Exception):
    """The model seeds torch's global generator, from which the chain draws too."""


def randomness(potential: Callable[[], Tensor], expected: Tensor) -> str | None:
    """What to tell the user, if calls of `potential` do not all give the `expected` value."""
    with torch.random.fork_rng(devices=[]), intercepting(_tested_solve):
        torch.default_generator.manual_seed(PRIVATE_SEED)
        before = _generators()
        try:
            found = [potential()]
            if torch.initial_seed() != PRIVATE_SEED:
                raise SeedsGenerator
            if _generators() != before:
                with intercepting(BlackBox.solve):
                    found += [potential() for _ in range(REPEATS)]
        except _RandomSolver as error:
            return f"The black box {error} gave two results for one input. Give it a fixed seed."
        except (Abort, torch.linalg.LinAlgError):
            found = [expected + torch.inf]
        if all(abs(x - expected) <= TOLERANCE * (1 + abs(expected)) for x in found):
            return None
        with _DrawFinder() as finder, intercepting(BlackBox.solve):
            potential()
    for package, advice in ADVICE.items():
        if any(module.startswith(package) for module in finder.modules):
            return advice
    return "Remove dropout, subsampling and any random numbers that do not come from pyro.sample."


def _generators() -> tuple[Any, ...]:
    legacy: Any = np.random.get_state()
    return bytes(torch.get_rng_state().numpy()), legacy[1].tobytes(), legacy[2:], random.getstate()


class _RandomSolver(Exception):
    pass


def _tested_solve(box: BlackBox, *inputs: Tensor) -> Tensor:
    """Results are remembered, so a repeated call would show nothing. One close by does, and only
    if that differs is the same input solved again."""
    result, close = (
        box.solve(*inputs),
        [x.where(x == x.round(), x * (1 + 1e-13)) if x.is_floating_point() else x for x in inputs],
    )

    def differs(other: Tensor) -> bool:
        allowed = max(SOLVER_TOLERANCE, 2 * box.tolerance) * result.abs().max()
        return bool(((other - result).abs() > allowed).any())

    if result.numel() and differs(box.solve(*close)):
        with SolverLog():
            if differs(box.solve(*inputs)):
                raise _RandomSolver(box.name)
    return result


class _DrawFinder(TorchDispatchMode):
    """Collects the modules that are on the stack when torch draws random numbers."""

    def __init__(self) -> None:
        super().__init__()
        self.modules: set[str] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.nondeterministic_seeded in func.tags:
            frames = (frame for frame, _ in traceback.walk_stack(None))
            self.modules |= {frame.f_globals.get("__name__", "") for frame in frames}
        return func(*args, **(kwargs or {}))
