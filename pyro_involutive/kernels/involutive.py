"""Kernels built from the user's own auxiliary program and involution."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any, Literal

from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..chains.checked_involution import involutive_chain
from ..moves.involutive import Involution, LogJacobian, UserInvolution, swap, there_and_back
from ..posterior.auxiliary import Auxiliary
from ..posterior.density import Density
from ..posterior.layout import Values
from ..signatures import checks_keywords
from .kernel import Kernel

BUILT_IN = {"why": "It has its own. InvolutiveMH takes yours."}


@checks_keywords
@dataclass(eq=False)
class InvolutiveMH(Kernel):
    """Draw v from `auxiliary(q)`, propose `involution(q, v)`, and accept with Green's ratio.

    Args:
        auxiliary: A Pyro program. It gets q, a dict of every latent site's value, and its own
            sample statements make up the dict v.
        involution: Maps `(q, v)` to `(q', v')` and is its own inverse. All values are in the
            model's constrained space, and q' holds every site that the model then has.
        log_jacobian: `log |det ∇S|` as a function of `(q, v)`. By default autograd finds it.
        check: When to test the involution: during "warmup", always (True) or never (False).
    """

    auxiliary: Callable[[Values], Any] | None = None
    involution: Involution | None = None
    _: KW_ONLY
    log_jacobian: LogJacobian | None = None
    check: bool | Literal["warmup"] = "warmup"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.auxiliary) and callable(self.involution)):
            raise TypeError("InvolutiveMH needs a callable auxiliary(q) and involution(q, v).")
        if not (isinstance(self.check, bool) or self.check == "warmup"):
            raise ValueError(f'check must be "warmup", True or False, not {self.check!r}.')
        self._user = UserInvolution(Auxiliary(self.auxiliary), self.involution, self.log_jacobian)

    def _blocks(self) -> list[Block]:
        return [Block(self.sites, discrete=True, allows_jumps=True)]

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        return involutive_chain(self._user, self._blocks()[0], self.check, density, start, settings)


@checks_keywords
@dataclass(eq=False)
class MetropolisHastings(InvolutiveMH):
    """Metropolis-Hastings with any proposal.

    Args:
        proposal: A Pyro program that gets the dict q and samples new values for some of the
            model's sites, under their names. With `auxiliary`, instead a map `F(q, v)` to a dict
            of new values.
        auxiliary: The Pyro program that draws the v of `F(q, v)`.
        inverse: `inverse(q, q')` is the v for which `F(q, v) = q'`.
    """

    proposal: Callable[..., Any] | None = None
    _: KW_ONLY
    auxiliary: Callable[[Values], Any] | None = None
    inverse: Callable[[Values, Values], Values] | None = None
    involution: Involution | None = field(default=None, init=False, metadata=BUILT_IN)

    def __post_init__(self) -> None:
        if not callable(self.proposal):
            raise TypeError("MetropolisHastings needs a callable proposal.")
        if self.auxiliary is None and self.inverse is None:
            self.auxiliary, self.involution = self.proposal, swap
        elif self.auxiliary is not None and self.inverse is not None:
            self.involution = partial(there_and_back, self.proposal, self.inverse)
        else:
            raise TypeError("A proposal F(q, v) needs both auxiliary= and inverse=.")
        super().__post_init__()
