"""Ready moves for discrete sites and for lists of changing length."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch

from ..moves.birth_death import OrderedList
from ..moves.discrete import UNIFORMS, Nudge, elements
from ..moves.jumps import discrete_jump, discrete_supports
from ..target.density import Density
from ..target.layout import Values
from ..target.potential import Potential
from ..target.structures import visit_at
from ..tuning.tuner import Report
from .base import Kernel
from .blocks import merged
from .chain import Chain, Conditions, Markov, Sampler, Wrapper
from .involutive import InvolutiveMH
from .jumping import JumpChain


class DiscreteMH(Kernel):
    """Metropolis on the discrete sites, about one proposal per element and draw.

    Booleans flip, categories are redrawn, and counts take a step of any length. Sites that appear
    as a result are drawn from their priors. It takes the arguments of `Kernel`.
    """

    _moves_discrete_sites = _survives_jumps = True

    def _updates(self, name: str, is_discrete: bool = False) -> bool:
        return is_discrete and super()._updates(name, is_discrete)

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        sites = density.sites.items()
        supports = {
            name: site.support for name, site in sites if self._updates(name, site.is_discrete)
        }
        chain = Chain(
            Sampler(
                Potential(density, {}, start, False), Nudge(density, supports), uniforms=UNIFORMS
            ),
            start,
            conditions,
        )
        return Sweep(chain, supports, start)

    def _start_open_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        chain = JumpChain(partial(discrete_jump, self._updates), density, start, conditions)
        return Sweep(chain, discrete_supports(self._updates, visit_at(density, start)), start)


class Sweep(Wrapper):
    """Repeats a step a random number of times: a fixed number of flips could keep a parity."""

    _saved = ("inner", "_count")

    def __init__(self, inner: Markov, supports: Mapping[str, Any], start: Values) -> None:
        super().__init__(inner)
        self._count = sum(elements(support, start[name]) for name, support in supports.items())
        if not self._count:
            raise ValueError("DiscreteMH moves discrete sites, and was given none.")

    def step(self) -> Report:
        return merged([self.inner.step() for _ in range(self._count + int(torch.randint(2, ())))])


class BirthDeath(InvolutiveMH):
    """Adds a point to an ordered list, or removes one, with its marks.

    Args:
        count: The site that holds the number of points.
        points: The site that holds them in increasing order, such as an `OrderedUniform`.
        proposal: The distribution of a new point.
        marks: For each site with a row per point, or per gap between them, the distribution of a
            new row. The prior is a natural choice.
        **options: The arguments of `InvolutiveMH`.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        count: str,
        points: str,
        proposal: Any,
        marks: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        moves = OrderedList(count, points, {points: proposal, **(marks or {})})
        if not all(hasattr(fn, "log_prob") for fn in moves.proposals.values()):
            raise TypeError("proposal and the values of marks must be Pyro distributions.")
        options.setdefault("sites", [count, *moves.proposals])
        super().__init__(
            model, moves.auxiliary, moves.involution, log_jacobian=moves.log_jacobian, **options
        )
