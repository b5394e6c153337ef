"""Ready moves for discrete sites and for lists of changing length."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ..moves.birth_death import OrderedList
from ..moves.discrete import DiscreteWalk, elements
from ..moves.involutive import Involution, LogJacobian
from ..moves.jumps import discrete_jump, discrete_supports
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential
from ..posterior.pyro_program import Model
from ..posterior.structures import scored_trace_at
from ..signatures import checks_keywords
from ..steps.block import Block
from ..steps.combinators import Repeat
from ..steps.metropolis import Metropolis
from ..steps.reversible_jump import ReversibleJump
from ..steps.settings import ChainSettings
from ..steps.step import Step
from .involutive import BUILT_IN, InvolutiveMH
from .kernel import Kernel, PotentialFn


@checks_keywords
@dataclass(eq=False)
class DiscreteMH(Kernel):
    """Metropolis updates of the discrete sites, with about one proposal per element in a draw.

    Each proposal changes one element that is picked at random. A boolean flips, a category is
    redrawn, and a count takes a step of any length, so nothing needs tuning. If the change makes
    new sites appear in the model, they are drawn from their priors.

    Choose it for discrete sites that cannot be summed out, and put it in `Gibbs` with a kernel for
    the continuous ones. For a count that sets the length of an ordered list use `BirthDeath`, and
    for a proposal of your own `MetropolisHastings`.

    The method is Metropolis-Hastings as in section 5.1.1 of Glatt-Holtz, Krometis and Mondaini
    (arXiv:2011.04493), with Green's ratio where sites come and go.

    Examples:
        >>> def model(seen):
        ...     count = pyro.sample("count", dist.Poisson(4.0))
        ...     pyro.sample("seen", dist.Normal(count, 2.0), obs=seen)
        >>> mcmc = pyro.infer.MCMC(pi.DiscreteMH(model), num_samples=2000, warmup_steps=100)
        >>> mcmc.run(torch.tensor(6.0))
        >>> bool((mcmc.get_samples()["count"] % 1 == 0).all())
        True
    """

    potential_fn: PotentialFn | None = None

    def _blocks(self) -> list[Block]:
        return [Block(self.sites, continuous=False, discrete=True, allows_jumps=True)]

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        updates, sites = self._blocks()[0].updates, density.sites.items()
        if density.has_jumps:
            supports = discrete_supports(updates, scored_trace_at(density, start))
        else:
            supports = {n: site.support for n, site in sites if updates(n, site.is_discrete)}
        if not (count := sum(elements(support, start[n]) for n, support in supports.items())):
            raise ValueError("DiscreteMH moves discrete sites, and was given none.")
        if density.has_jumps:
            jump = partial(discrete_jump, updates)
            return Repeat(ReversibleJump(jump, density, start, settings), count)
        potential, move = Potential(density, {}, start, False), DiscreteWalk(density, supports)
        return Repeat(Metropolis(potential, move, start, settings), count)


@checks_keywords
@dataclass(eq=False)
class BirthDeath(InvolutiveMH):
    """A reversible jump that adds a point to an ordered list, or removes one.

    A birth draws a new point and inserts it in order, with a new row in each of its marks. A death
    removes a point that is picked at random, with its rows. The points that remain do not move, so
    the kernel usually goes in `Gibbs` with one such as `HMC`. The draws are padded with NaN to a
    fixed shape, and `ragged` and `summarize` read them.

    Choose it for an unknown number of change points or knots. For other changes of dimension, such
    as a split and merge, write the move for `InvolutiveMH`.

    The method is Green's (1995), which section 2.2 of Glatt-Holtz, Krometis and Mondaini
    (arXiv:2011.04493) recovers as an involution.

    Args:
        count: The name of the site that holds the number of points.
        points: The name of the site that holds the points in increasing order. `OrderedUniform` is
            a prior for it.
        proposal: The Pyro distribution from which a new point is drawn.
        marks: A dict for the sites that have a row for each point, or for each gap between the
            points. It maps the name of such a site to the distribution of a new row, for which the
            prior is a natural choice.
        sites: The latent sites that the move may change. By default they are the count, the points
            and the marks.

    Examples:
        >>> def model():
        ...     count = pyro.sample("count", dist.Poisson(2.0))
        ...     pyro.sample("points", pi.OrderedUniform(0.0, 1.0, count))
        >>> kernel = pi.BirthDeath(
        ...     model, "count", "points", dist.Uniform(0.0, 1.0), max_shapes={"points": [20]}
        ... )
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=90, warmup_steps=20)
        >>> mcmc.run()
        >>> draws = pi.ragged(mcmc.get_samples())
        >>> all(len(draw.get("points", [])) == draw["count"] for draw in draws)
        True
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
