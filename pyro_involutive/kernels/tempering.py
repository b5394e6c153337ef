"""Parallel tempering."""

from dataclasses import dataclass, field
from functools import partial
from numbers import Integral

from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..posterior.density import Density
from ..posterior.layout import Values
from ..signatures import checks_keywords
from ..tempering.chain import TemperingChain
from .composite import CompositeKernel, part_of
from .kernel import Kernel


@checks_keywords
@dataclass(eq=False)
class Tempering(CompositeKernel):
    """Run `kernel` on a ladder of densities between the prior and the posterior, whose neighbours
    swap. That crosses between modes, and gives the `evidence`. The draws are the posterior's.

    Args:
        kernel: Any kernel that updates every latent site, of a model that keeps its dimension.
        num_rungs: All the densities, the posterior included. By default warm-up chooses.
        init_strategy, compile, transforms, max_shapes: By default they come from the kernel.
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

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        build, blocks = partial(part_of, self.kernel), self.kernel._blocks()
        return TemperingChain(build, blocks, self.num_rungs, density, start, settings)


def _has_budget(kernel: Kernel) -> bool:
    parts = getattr(kernel, "kernels", ())
    return bool(getattr(kernel, "max_solves", None)) or any(map(_has_budget, parts))
