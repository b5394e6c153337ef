"""Kernels built from the user's own auxiliary program and involution."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch

from ..moves.involution_checks import faults
from ..moves.involutive import Green, Involution, Involutive, LogJacobian
from ..moves.jumps import involutive_jump
from ..target.auxiliary import Auxiliary, InvolutionError, Scored
from ..target.density import Density, white
from ..target.layout import Values, quoted
from ..target.potential import Potential
from ..target.structures import Visit, visit_at
from .base import Kernel
from .chain import Chain, Conditions, Markov, Sampler
from .jumping import JumpChain

DERIVATIVE_CHECK_PERIOD = 10


class InvolutiveMH(Kernel):
    """Draw v from `auxiliary(q)`, propose `involution(q, v)`, and accept with Green's ratio.

    Args:
        auxiliary: A Pyro program. It gets q, a dict of every latent site's value, and its own
            sample statements make up the dict v.
        involution: Maps `(q, v)` to `(q', v')` and is its own inverse. All values are in the
            model's constrained space, and q' holds every site that the model then has.
        log_jacobian: `log |det ∇S|` as a function of `(q, v)`. By default autograd finds it.
        check: When to test the involution: during "warmup", always (True) or never (False).
        **options: The arguments of `Kernel`.
    """

    _moves_discrete_sites = _survives_jumps = True

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        auxiliary: Callable[[Values], Any] | None = None,
        involution: Involution | None = None,
        *,
        log_jacobian: LogJacobian | None = None,
        check: bool | Literal["warmup"] = "warmup",
        **options: Any,
    ) -> None:
        super().__init__(model, **options)
        if not (callable(auxiliary) and callable(involution)):
            raise TypeError("InvolutiveMH needs a callable auxiliary(q) and involution(q, v).")
        if not (isinstance(check, bool) or check == "warmup"):
            raise ValueError(f'check must be "warmup", True or False, not {check!r}.')
        self.auxiliary, self.involution, self.log_jacobian = auxiliary, involution, log_jacobian
        self._green, self._check = Green(Auxiliary(auxiliary), involution, log_jacobian), check

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        move, clock = Involutive(density, self._green), itertools.count()

        def score(q: Values) -> Scored:
            run = density.run(density.layout.unpack(move.flat(q)))
            return Scored(
                density.values(density.layout.pack(run.values)),
                density.log_density(run),
                density.supports,
            )

        def inspect(q: Values, warming_up: bool) -> None:
            if self._is_due(time := next(clock), warming_up):
                self._inspect(Scored(q, torch.zeros(()), density.supports), score, time)

        potential = Potential(density, {}, start, gradient=False)
        return Chain(
            Sampler(potential, move, inspect=inspect if self._check else None), start, conditions
        )

    def _start_open_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        clock = itertools.count()

        def inspect(here: Visit, warming_up: bool) -> None:
            if self._is_due(time := next(clock), warming_up):
                self._inspect(here.scored, lambda q: visit_at(density, q).scored, time)

        return JumpChain(partial(involutive_jump, self._green), density, start, conditions, inspect)

    def _is_due(self, time: int, warming_up: bool) -> bool:
        return self._check is True or (self._check == "warmup" and (warming_up or time == 0))

    def _inspect(self, here: Scored, score: Callable[[Values], Scored], time: int) -> None:
        """A hand-written Jacobian is taken at its word here. `check_kernel` tests it."""
        thorough = time % DERIVATIVE_CHECK_PERIOD == 0 and self.log_jacobian is None
        with torch.random.fork_rng(devices=[]):  # Checking leaves the chain as it would be without.
            found = faults(self._green, here, score, self._may_change, thorough)
        if found:
            raise InvolutionError(next(iter(found.values())))

    def _may_change(self, name: str) -> bool:
        return self._updates(name.removesuffix(white("")))


class MetropolisHastings(InvolutiveMH):
    """Metropolis-Hastings with any proposal.

    Args:
        proposal: A Pyro program that gets the dict q and samples new values for some of the
            model's sites, under their names. With `auxiliary`, instead a map `F(q, v)` to a dict
            of new values.
        auxiliary: The Pyro program that draws the v of `F(q, v)`.
        inverse: `inverse(q, q')` is the v for which `F(q, v) = q'`.
        **options: The arguments of `InvolutiveMH`.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        proposal: Callable[..., Any] | None = None,
        *,
        auxiliary: Callable[[Values], Any] | None = None,
        inverse: Callable[[Values, Values], Values] | None = None,
        **options: Any,
    ) -> None:
        if not callable(proposal):
            raise TypeError("MetropolisHastings needs a callable proposal.")
        if auxiliary is None and inverse is None:
            super().__init__(model, proposal, _swap, **options)
        elif auxiliary is not None and inverse is not None:
            super().__init__(
                model, auxiliary, partial(_there_and_back, proposal, inverse), **options
            )
        else:
            raise TypeError("A proposal F(q, v) needs both auxiliary= and inverse=.")


def _swap(q: Values, v: Values) -> tuple[Values, Values]:
    """Tierney's involution: the proposed values and the current ones change places."""
    if unknown := sorted(v.keys() - q.keys()):
        raise InvolutionError(f"The proposal draws {quoted(unknown)}, which is no latent site.")
    return q | v, {name: q[name] for name in v}


def _there_and_back(
    forward: Callable[[Values, Values], Values],
    inverse: Callable[[Values, Values], Values],
    q: Values,
    v: Values,
) -> tuple[Values, Values]:
    """The only involution that proposes F(q, v): its v' is the one that would lead back."""
    proposed = q | forward(dict(q), v)
    return proposed, inverse(dict(proposed), dict(q))
