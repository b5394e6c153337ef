"""The base of every kernel."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from torch import Tensor

from ..chains.pyro_adapter import PyroAdapter
from ..chains.pyro_driver import Identities
from ..chains.specification import Specification
from ..moves.accept import RULES
from ..native import Compiler
from ..posterior.density import Density
from ..posterior.initialization import InitStrategy
from ..posterior.layout import Values, quoted
from ..posterior.pyro_program import Model
from ..steps.block import Block
from ..steps.settings import ChainSettings, CompileMode
from ..steps.step import Step
from ..warning_classes import WarnOnce

PotentialFn = Callable[[Values], Tensor]


@dataclass(eq=False)
class Kernel(PyroAdapter):
    """The base of every kernel, with the arguments that all of them take.

    Args:
        model: The Pyro model to sample. Its own arguments go to `sample` or to `MCMC.run`.
        potential_fn: An alternative to `model`. It is a function from a dict of unconstrained
            tensors to minus the log density. The run then needs `initial_params`.
        sites: The latent sites to update, given by name or by a pattern such as `"mu_*"`. The
            kernel leaves the other sites as they are. By default it updates all that it can.
        init_strategy: One of Pyro's `init_to_*` functions, which says where the chain starts. By
            default warm-up searches for a start.
        compile: Whether to compile the model and the kernel to machine code. `"auto"` compiles what
            it can and warns of the rest, `True` raises an error instead of warning, and `False`
            runs everything eagerly in torch.
        acceptance: The rule that accepts or rejects a proposal, `"metropolis"` or `"barker"`.
        transforms: A dict from the name of a site to a bijection from its constrained to its
            unconstrained space. With a `model` it replaces the automatic bijection. With a
            `potential_fn` it is only used to map the draws back.
        max_plate_nesting: The greatest depth of nested plates, as in Pyro. By default it is read
            from the model.
        max_shapes: For a model whose sites come, go or grow, a dict from the name of a site to the
            largest shape for which the draws leave room. By default that is twice what the prior
            and a short run show.
        jit_compile: Accepted so that calls written for Pyro's kernels work, and ignored.
        jit_options: Accepted and ignored, like `jit_compile`.
        ignore_jit_warnings: Accepted and ignored, like `jit_compile`.
    """

    model: Model | None = None
    _: KW_ONLY
    potential_fn: PotentialFn | None = None
    sites: Collection[str] | None = None
    init_strategy: InitStrategy | None = None
    compile: CompileMode = "auto"
    acceptance: str = "metropolis"
    transforms: Mapping[str, Any] | None = None
    max_plate_nesting: int | None = None
    max_shapes: Mapping[str, Sequence[int]] | None = None
    jit_compile: bool = False
    jit_options: Any = None
    ignore_jit_warnings: bool = False

    def __post_init__(self) -> None:
        if (self.model is None) == (self.potential_fn is None):
            raise ValueError("Pass either a model or a potential_fn.")
        if not callable(self.model if self.potential_fn is None else self.potential_fn):
            raise TypeError("The model or potential_fn must be callable.")
        if not (isinstance(self.compile, bool) or self.compile == "auto"):
            raise ValueError(f'compile must be "auto", True or False, not {self.compile!r}.')
        if self.acceptance not in RULES:
            rules = quoted(list(RULES))
            raise ValueError(f"acceptance must be one of {rules}, not {self.acceptance!r}.")
        if self.sites is not None and not self.sites:
            raise ValueError("sites is empty. Leave it out to update every site.")
        super().__init__()
        self.sites = [self.sites] if isinstance(self.sites, str) else self.sites and [*self.sites]
        # Pyro's driver applies `transforms` to the draws, which is right only for a potential_fn.
        self._given_transforms = dict(self.transforms or {})
        self.transforms = self._given_transforms if self.model is None else Identities()
        self._given_potential_fn = self.potential_fn
        self._warn = WarnOnce()

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """What the kernel updates: one block, unless it is made of other kernels."""

    @abstractmethod
    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        """Build the kernel's step on a model that is bound to its data, from a valid start."""

    def _specification(self) -> Specification:
        return Specification(
            self.model,
            self._given_potential_fn,
            self._blocks(),
            self._step,
            ChainSettings(0, self._warn, Compiler(), self.compile, RULES[self.acceptance]),
            self.init_strategy,
            self._given_transforms,
            self.max_plate_nesting,
            self.max_shapes or {},
        )
