"""Parallel tempering."""

from dataclasses import dataclass, field
from functools import partial
from numbers import Integral

from ..posterior.density import Density
from ..posterior.layout import Values
from ..signatures import checks_keywords
from ..steps.block import Block
from ..steps.settings import ChainSettings
from ..steps.step import Step
from ..tempering.pilot import Pilot
from .composite import CompositeKernel, part_of
from .kernel import Kernel


@checks_keywords
@dataclass(eq=False)
class Tempering(CompositeKernel):
    """Parallel tempering, which crosses between modes and estimates the evidence.

    It runs `kernel` on a ladder of densities between the prior and the posterior, and lets
    neighbouring rungs swap their states. The draws that it returns are those of the posterior, and
    `evidence` gives the marginal likelihood of the run. Warm-up looks for the modes, places the
    rungs and tunes each of them.

    Choose it if the posterior may have separate modes, or to compare models. A draw costs a step on
    every rung, so for a single mode use the kernel alone. A mode whose basin is a tiny part of the
    prior can still be missed, without a warning.

    The method is non-reversible parallel tempering (Syed and others, arXiv:1905.02939), with a
    second leg of the ladder that leads to a fitted reference (Surjanovic and others,
    arXiv:2206.00080).

    Args:
        kernel: The kernel that moves each rung. It may be composite, and must update every latent
            site of a model that keeps its dimension.
        num_rungs: The number of densities in the ladder, the posterior included. By default warm-up
            chooses it.

    Examples:
        The data leave the sign of x open, and the chain visits both modes:

        >>> def model(y):
        ...     x = pyro.sample("x", dist.Normal(0.0, 3.0))
        ...     pyro.sample("y", dist.Normal(x**2, 0.1), obs=y)
        >>> mcmc = pyro.infer.MCMC(pi.Tempering(pi.HMC(model)), num_samples=500, warmup_steps=500)
        >>> mcmc.run(torch.tensor(9.0))
        >>> mcmc.get_samples()["x"].sign().unique().tolist()
        [-1.0, 1.0]
    """

    kernels: list[Kernel] = field(init=False, metadata={"why": "It takes one kernel."})
    kernel: Kernel
    num_rungs: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"Tempering needs one of this package's kernels, not {self.kernel!r}.")
        rungs = self.num_rungs
        if not (rungs is None or (isinstance(rungs, Integral) and rungs >= 2)):
            raise ValueError(f"num_rungs must be an integer of at least 2, not {rungs!r}.")
        if _has_budget(self.kernel):
            raise TypeError("Tempering cannot keep to max_solves, since each draw takes many.")
        self.kernels, self.num_rungs = [self.kernel], rungs and int(rungs)
        super().__post_init__()

    def _blocks(self) -> list[Block]:
        return [*super()._blocks(), Block(sites=(), tempers=True)]

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        build, blocks = partial(part_of, self.kernel), self.kernel._blocks()
        return Pilot(build, blocks, self.num_rungs, density, start, settings).step


def _has_budget(kernel: Kernel) -> bool:
    parts = getattr(kernel, "kernels", ())
    return bool(getattr(kernel, "max_solves", None)) or any(map(_has_budget, parts))
