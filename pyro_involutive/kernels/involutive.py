"""Kernels built from the user's own auxiliary program and involution."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any, Literal

from ..moves.involutive import Involution, LogJacobian, UserInvolution, swap, there_and_back
from ..posterior.auxiliary import Auxiliary
from ..posterior.density import Density
from ..posterior.layout import Values
from ..signatures import checks_keywords
from ..steps.block import Block
from ..steps.checked_involution import involutive_step
from ..steps.settings import ChainSettings
from ..steps.step import Step
from .kernel import Kernel

BUILT_IN = {"why": "It has its own. InvolutiveMH takes yours."}


@checks_keywords
@dataclass(eq=False)
class InvolutiveMH(Kernel):
    """Metropolis-Hastings from an auxiliary program and an involution that you supply.

    From the state q, each draw samples v from `auxiliary(q)` and proposes `involution(q, v)`. The
    kernel works out the acceptance ratio, which is Green's and includes the Jacobian. The move may
    change discrete sites, and may add or remove sites. Nothing is tuned.

    Choose it for a move that no other kernel offers, such as a split and merge, and test the result
    with `check_kernel`. If your proposal is a Pyro program over the model's own sites,
    `MetropolisHastings` needs no involution.

    The method is the main theorem of Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493), in
    their section 2.2.

    Args:
        auxiliary: A Pyro program that takes q, a dict with the value of every latent site. Its own
            sample statements make up the dict v.
        involution: A function that maps `(q, v)` to `(q', v')` and is its own inverse. All values
            are in the model's constrained space, and q' must hold every site that the model then
            has. Compute with torch, so that autograd can follow.
        log_jacobian: A function of `(q, v)` that returns `log |det ∇S|` for the involution S. By
            default autograd finds it.
        check: When to test that the involution undoes itself: during `"warmup"`, always (`True`) or
            never (`False`).

    Examples:
        A move that multiplies a rate by s is undone by the same move with 1 / s:

        >>> def model():
        ...     pyro.sample("rate", dist.Gamma(3.0, 1.0))
        >>> def auxiliary(q):
        ...     pyro.sample("s", dist.LogNormal(0.0, 1.0))
        >>> def involution(q, v):
        ...     return {"rate": q["rate"] * v["s"]}, {"s": 1 / v["s"]}
        >>> kernel = pi.InvolutiveMH(model, auxiliary, involution)
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=2000, warmup_steps=100)
        >>> mcmc.run()
        >>> mcmc.get_samples()["rate"].shape
        torch.Size([2000])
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

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        return involutive_step(self._user, self._blocks()[0], self.check, density, start, settings)


@checks_keywords
@dataclass(eq=False)
class MetropolisHastings(InvolutiveMH):
    """Metropolis-Hastings with any proposal that you supply.

    The kernel scores the proposal in both directions, so it need not be symmetric. The proposal is
    either a Pyro program over the model's sites, or a map `F(q, v)` of the state q and some noise v
    that you can solve for v. Nothing is tuned.

    Choose it if you know a good proposal for some sites. `RandomWalk` and `DiscreteMH` have ready
    ones, and `InvolutiveMH` takes moves that fit neither form.

    Section 3 of Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493) shows how both forms become
    involutions.

    Args:
        proposal: A Pyro program that takes the dict q of the current values, and samples new values
            for some of the model's sites under their names. If `auxiliary` is given, it is instead
            the map `F(q, v)`, which returns a dict of new values.
        auxiliary: The Pyro program that takes q and draws the v of `F(q, v)`. It needs `inverse`.
        inverse: A function `inverse(q, q')` that returns the v for which `F(q, v) = q'`.

    Examples:
        >>> def model():
        ...     pyro.sample("rate", dist.Gamma(3.0, 1.0))
        >>> def proposal(q):
        ...     pyro.sample("rate", dist.LogNormal(q["rate"].log(), 1.0))
        >>> kernel = pi.MetropolisHastings(model, proposal)
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=2000, warmup_steps=100)
        >>> mcmc.run()
        >>> mcmc.get_samples()["rate"].shape
        torch.Size([2000])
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
