"""The Gaussian sites of a model as one field: mean + L · position."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from .density import Density, Run
from .gaussians import gaussian_of
from .layout import Layout, Values
from .potential import Potential, gradient_of
from .probes import probes
from .state import State


def gaussian_sites(density: Density, values: Values, names: Collection[str]) -> list[str]:
    """Those of `names` whose whole term of the density is a Gaussian's."""
    nodes = density.run(values).trace.nodes

    def is_gaussian(name: str) -> bool:
        site = nodes[name]
        plain = (
            site["mask"] is None and not isinstance(site["scale"], Tensor) and site["scale"] == 1
        )
        enumerated = site["fn"].shape() != density.sites[name].shape
        return plain and not enumerated and gaussian_of(site["fn"]) is not None

    return [name for name in names if name in density.whitened or is_gaussian(name)]


class GaussianField:
    """`potential` is Φ on the white noise of the sites `names`."""

    def __init__(self, potential: Potential, names: Collection[str]) -> None:
        self.potential, self.names = potential, names
        self.layout = Layout({name: potential.density.sites[name].shape for name in names})

    def at(self, position: Tensor, values: Tensor) -> Tensor:
        """The flat values of the field, without running the likelihood."""
        return self.layout.pack(self.potential.run(position, values, until=self.names).values)

    def pull_back(self, gradient: Callable[[Tensor], Tensor], state: State) -> Tensor:
        """Lᵀ g: a gradient in the model's space as one in white noise. Coloured, that is C g."""
        with torch.enable_grad():
            position = state.position.detach().requires_grad_()
            field = self.at(position, state.values)
            return gradient_of(field @ gradient(field.detach()), position)

    def residuals(self, rows: Callable[[Tensor], Tensor], run: Run) -> Tensor:
        """A vector whose Jacobian is B L, for B = rows(field)."""
        field = self.layout.pack(run.values)
        return rows(field.detach()) @ field

    def affects_likelihood(self, start: Values) -> bool:
        values = self.potential.density.layout.pack(start)
        position = self.potential.position_of(values)
        elsewhere = 0.8 * position + 0.6 * probes(position)[0]
        return bool(
            self.potential(position, values).potential
            != self.potential(elsewhere, values).potential
        )

    def widest_directions(self, start: Values, rank: int) -> Tensor:
        """Orthonormal rows close to the prior's leading Karhunen-Loève modes."""
        values = self.potential.density.layout.pack(start)
        with torch.enable_grad():
            position = self.potential.position_of(values).requires_grad_()
            if len(position) <= rank:
                return torch.ones_like(position).diag()
            field = self.at(position, values)
            rows = torch.stack(
                [gradient_of(field @ probe, position) for probe in probes(field, 4 * rank)]
            )
        return torch.linalg.svd(rows, full_matrices=False)[2][:rank]
