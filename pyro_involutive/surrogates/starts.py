"""Where the search may start: positions that follow the prior, found without a solve."""

import torch
from pyro.distributions import ImproperUniform
from torch import Tensor

from ..posterior.observations import innermost
from ..posterior.potential import Potential
from ..tuning.start import failing_quietly, guess
from .approximation import Example
from .linear import LinearEmulator

RADII = (None, None, None, 0.5, 2.0)  # as for `guess`


def guesses(potential: Potential, values: Tensor, count: int) -> Tensor:
    """The first is the position of `values`."""
    found = [position := potential.position_of(values)]
    for index in range(count - 1):
        with failing_quietly():
            found.append(guess(potential, position, values, RADII[index % len(RADII)]))
    return (stacked := torch.stack(found))[stacked.isfinite().all(1)]


def with_factor_priors(
    positions: Tensor, potential: Potential, emulator: LinearEmulator, known: Example
) -> Tensor:
    """A flat site has no draws, and its prior is often a factor. With the outputs held constant,
    the rest of the model shows where that is."""
    layout, sites = potential.layout, potential.density.sites
    flags = {
        name: positions.new_full(shape, isinstance(innermost(sites[name].fn), ImproperUniform))
        for name, shape in layout.shapes.items()
    }
    if not (is_flat := layout.pack(flags) != 0).any():
        return positions
    constant = emulator.blank._replace(centre=known.position, intercept=known.outputs)
    for _ in range(3):
        constant = constant._replace(centre=emulator.minimum(constant, 0.1)[0])
    root = emulator.root(constant, constant.centre)
    drawn = constant.centre + positions.new_empty(len(positions), root.size(1)).normal_() @ root.mT
    is_held = root.norm(dim=1) < 2 * emulator.axes.norm(dim=0)
    return torch.where(is_flat & is_held, drawn, positions)
