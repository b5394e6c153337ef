"""The Gaussian sites of a model as one field: mean + L · position."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from .density import Density, ModelRun
from .gaussians import gaussian_of
from .layout import Layout, Values, quoted
from .potential import Potential, gradient_of
from .probes import probes
from .pyro_program import is_weighted
from .state import State
from .supports import Reference


def gaussian_sites(density: Density, values: Values, names: Collection[str]) -> list[str]:
    """Those of `names` whose whole term of the density is a Gaussian's."""
    nodes = density.run(values).trace.nodes

    def is_gaussian(name: str) -> bool:
        site = nodes[name]
        enumerated = site["fn"].shape() != density.sites[name].shape
        return not (is_weighted(site) or enumerated) and gaussian_of(site["fn"]) is not None

    return [name for name in names if name in density.whitened or is_gaussian(name)]


def not_gaussian(density: Density, others: list[str], can_split: bool) -> str:
    """The end of an error message: which site is not Gaussian, and what to do."""
    if not others:
        return "the model has no continuous site."
    fn = density.sites[others[0]].fn
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    advice = "The model has no Gaussian site, or only masked, scaled or mixed ones. Use HMC."
    if can_split:
        advice = f"Pass sites=[...] and update {quoted(others)} with another kernel in Gibbs."
    return f'site "{others[0]}" is {type(fn).__name__}. {advice}'


class GaussianField:
    """`potential` is Φ on the white noise of the sites `names`, which `density` has whitened."""

    def __init__(self, density: Density, names: list[str], start: Values, gradient: bool) -> None:
        charts = {density.moved(name): Reference() for name in names}
        self.potential = Potential(density, charts, start, gradient)
        self.names, self.start = names, start
        self.layout = Layout({name: density.sites[name].shape for name in names})

    def at(self, position: Tensor, values: Tensor) -> Tensor:
        """The flat values of the field, without running the likelihood."""
        return self.layout.pack(self.potential.run(position, values, until=self.names).values)

    def pull_back(self, gradient: Callable[[Tensor], Tensor], state: State) -> Tensor:
        """Lᵀ g: a gradient in the model's space as one in white noise. Coloured, that is C g."""
        with torch.enable_grad():
            position = state.position.detach().requires_grad_()
            field = self.at(position, state.values)
            return gradient_of(field @ gradient(field.detach()), position)

    def residuals(self, rows: Callable[[Tensor], Tensor], run: ModelRun) -> Tensor:
        """A vector whose Jacobian is B L, for B = rows(field)."""
        field = self.layout.pack(run.values)
        return rows(field.detach()) @ field

    def affects_likelihood(self) -> bool:
        values = self.potential.density.layout.pack(self.start)
        position = self.potential.position_of(values)
        elsewhere = 0.8 * position + 0.6 * probes(position)[0]
        here, there = (self.potential(x, values).potential for x in (position, elsewhere))
        return bool(here != there)

    def widest_directions(self, rank: int = 32) -> Tensor:
        """Orthonormal rows close to the prior's leading Karhunen-Loève modes."""
        values = self.potential.density.layout.pack(self.start)
        with torch.enable_grad():
            position = self.potential.position_of(values).requires_grad_()
            if len(position) <= rank:
                return torch.ones_like(position).diag()
            field = self.at(position, values)
            rows = torch.stack([gradient_of(field @ x, position) for x in probes(field, 4 * rank)])
        return torch.linalg.svd(rows, full_matrices=False)[2][:rank]
