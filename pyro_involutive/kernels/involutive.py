"""Kernels built from the user's own auxiliary program and involution."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from ..moves.involution_checks import derivative_fault, round_trip_fault, trespass_fault
from ..moves.involutive import Image, Involution, Involutive, LogJacobian
from ..native import Abort
from ..target.auxiliary import Auxiliary, InvolutionError
from ..target.density import Density
from ..target.layout import Values, quoted
from ..target.potential import Potential
from .base import Kernel
from .chain import Chain, Conditions, Markov, Sampler

DERIVATIVE_CHECK_PERIOD = 10


class InvolutiveMH(Kernel):
    """Draw v from `auxiliary(q)`, propose `involution(q, v)`, and accept with Green's ratio.

    Args:
        auxiliary: A Pyro program. It gets q, a dict of every latent site's value, and its own
            sample statements make up the dict v.
        involution: Maps `(q, v)` to `(q', v')` and is its own inverse. All values are in the
            model's constrained space, and q' holds every site.
        log_jacobian: `log |det ∇S|` as a function of `(q, v)`. By default autograd finds it.
        check: When to test the involution: during "warmup", always (True) or never (False).
        **options: The arguments of `Kernel`.
    """

    _moves_discrete_sites = True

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
        self._check = check

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        move = Involutive(density, Auxiliary(self.auxiliary), self.involution, self.log_jacobian)
        clock = itertools.count()

        def inspect(values: Values, warming_up: bool) -> None:
            time = next(clock)
            if self._check is True or warming_up or time == 0:
                self._inspect(density, values, thorough=time % DERIVATIVE_CHECK_PERIOD == 0)

        potential = Potential(density, {}, start, gradient=False)
        return Chain(
            Sampler(potential, move, inspect=inspect if self._check else None), start, conditions
        )

    def _inspect(self, density: Density, q: Values, thorough: bool) -> None:
        """Test the involution on a draw of its own. Outside the support it may do as it likes."""
        v, _, auxiliary_supports = Auxiliary(self.auxiliary).draw(q)
        supports = density.supports, auxiliary_supports
        image = Image.of(self.involution, q, v, supports)
        if image.q.keys() != q.keys():
            return  # The move itself reports this.
        try:
            fault = round_trip_fault(self.involution, q, v, image)
        except KeyError as error:
            fault = f"applied twice, it misses site {quoted(error.args[:1])}"
        fault = fault or trespass_fault(q, image, [*map(density.moved, self.sites or q)])
        if not fault and thorough and self.log_jacobian is None:
            fault = derivative_fault(self.involution, q, v, supports)
        if fault and self._is_possible(density, image):
            raise InvolutionError(f"The involution is not valid: {fault}.")

    def _is_possible(self, density: Density, image: Image) -> bool:
        try:
            log_density = density.log_density(density.run(image.q))
            return bool(
                (
                    log_density + Auxiliary(self.auxiliary).score(image.q, image.v).log_density
                ).isfinite()
            )
        except Abort:
            return False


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
