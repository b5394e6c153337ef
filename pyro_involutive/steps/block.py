"""The sites that one kernel updates, and what it needs in order to do so."""

from collections.abc import Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase

from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.potential import Potential


@dataclass(frozen=True)
class Block:
    sites: Collection[str] | None  # names or patterns, or None for all sites
    continuous: bool = True  # whether it updates continuous sites
    discrete: bool = False  # whether it updates discrete sites
    needs_gradient: bool = False
    whitens: bool = False  # whether it moves Gaussian sites through their white noise
    allows_jumps: bool = False  # whether it can run on a model whose structure changes
    learns: bool = False  # whether its warm-up trains a surrogate
    tempers: bool = False  # whether it stands for the swaps of tempering, and updates no site
    needs_start: bool = True  # A trained surrogate already knows where the posterior is.

    def updates(self, name: str, is_discrete: bool = False) -> bool:
        if not (self.discrete if is_discrete else self.continuous):
            return False
        return self.sites is None or any(matches(name, pattern) for pattern in self.sites)

    def continuous_sites(self, density: Density) -> list[str]:
        return [name for name in density.continuous if self.updates(name)]

    def potential(self, density: Density, start: Values) -> Potential:
        """Return the potential on the unconstrained coordinates of the block's continuous sites."""
        if not (names := self.continuous_sites(density)):
            raise ValueError("This kernel moves continuous sites, and was given none.")
        return Potential(density, density.unconstrained(names), start, self.needs_gradient)


def keeps_coordinates(blocks: Collection[Block]) -> bool:
    """Return whether every move of a continuous site is made in its coordinates.

    A user's involution works on the values, and may change discrete and continuous sites alike.
    """
    return not any(block.discrete and block.continuous for block in blocks)


def matches(name: str, pattern: str) -> bool:
    return name == pattern or ("*" in pattern and fnmatchcase(name, pattern))
