"""Ready moves for discrete sites and for lists of changing length."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..chains.gibbs import RepeatedChain
from ..chains.metropolis import MetropolisChain
from ..chains.reversible_jump import JumpChain
from ..chains.samplers import Sampler
from ..moves.birth_death import OrderedList
from ..moves.discrete import UNIFORMS, DiscreteWalk, elements
from ..moves.involutive import Involution, LogJacobian
from ..moves.jumps import discrete_jump, discrete_supports
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.pyro_program import Model
from ..posterior.structures import scored_trace_at
from ..signatures import checks_keywords
from .involutive import BUILT_IN, InvolutiveMH
from .kernel import Kernel, PotentialFn


@checks_keywords
@dataclass(eq=False)
class DiscreteMH(Kernel):
    """Metropolis on the discrete sites, with about one proposal per element and draw.

    Booleans flip, categories are redrawn, and counts take a step of any length. Sites that appear
    as a result are drawn from their priors.
    """

    potential_fn: PotentialFn | None = None

    def _blocks(self) -> list[Block]:
        return [Block(self.sites, continuous=False, discrete=True, allows_jumps=True)]

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        updates, sites = self._blocks()[0].updates, density.sites.items()
        if density.has_jumps:
            supports = discrete_supports(updates, scored_trace_at(density, start))
        else:
            supports = {n: site.support for n, site in sites if updates(n, site.is_discrete)}
        if not (count := sum(elements(support, start[n]) for n, support in supports.items())):
            raise ValueError("DiscreteMH moves discrete sites, and was given none.")
        if density.has_jumps:
            jump = partial(discrete_jump, updates)
            return RepeatedChain(JumpChain(jump, density, start, settings), count)
        potential, move = Potential(density, {}, start, False), DiscreteWalk(density, supports)
        sampler = Sampler(potential, move, uniforms=UNIFORMS)
        return RepeatedChain(MetropolisChain(sampler, start, settings), count)


@checks_keywords
@dataclass(eq=False)
class BirthDeath(InvolutiveMH):
    """Adds a point to an ordered list, or removes one, with its marks.

    Args:
        count: The site that holds the number of points.
        points: The site that holds them in increasing order, such as an `OrderedUniform`.
        proposal: The distribution of a new point.
        marks: For each site with a row per point, or per gap between them, the distribution of a
            new row. The prior is a natural choice.
    """

    model: Model = field()
    count: str
    points: str
    proposal: Any
    marks: Mapping[str, Any] | None = None
    auxiliary: Callable[[Values], Any] | None = field(default=None, init=False, metadata=BUILT_IN)
    involution: Involution | None = field(default=None, init=False, metadata=BUILT_IN)
    log_jacobian: LogJacobian | None = field(default=None, init=False, metadata=BUILT_IN)

    def __post_init__(self) -> None:
        proposals = {self.points: self.proposal, **(self.marks or {})}
        if not all(hasattr(fn, "log_prob") for fn in proposals.values()):
            raise TypeError("proposal and the values of marks must be Pyro distributions.")
        moves = OrderedList(self.count, self.points, proposals)
        self.sites = [self.count, *proposals] if self.sites is None else self.sites
        self.auxiliary, self.involution = moves.auxiliary, moves.involution
        self.log_jacobian = moves.log_jacobian
        super().__post_init__()
