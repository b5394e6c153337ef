"""States that hold more than the model's own values, such as the white noise behind a site."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import Tensor

from .density import Density, white
from .gaussians import gaussian_of
from .layout import Layout, Values


class Extension(NamedTuple):
    """The `Transform` from a state with further entries to the `outer` one without them.

    The further entries follow from the others, by the function `completed`. The density of the
    `inner` state already counts the Jacobian of whichever entries a chain moves.
    """

    outer: Layout
    inner: Layout
    completed: Callable[[Values], Values]

    def forward(self, position: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        parts = zip(self.inner.shapes, position.split_with_sizes(self.inner.sizes, -1), strict=True)
        shown = torch.cat([x for name, x in parts if name in self.outer.shapes], -1)
        return shown, position.new_zeros(())

    @torch.no_grad()
    def inverse(self, value: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.pack(self.completed(self.outer.unpack(value))), value.new_zeros(())


def with_white_noise(density: Density, names: Collection[str], values: Values) -> Values:
    """Return `values` together with the noise that gives these sites their values."""
    hidden = [name for name in names if name not in density.whitened]
    priors, noise = density.priors(values, hidden), {}
    with density.program.numerics():
        for name in hidden:
            gaussian = gaussian_of(priors[name])
            assert gaussian is not None and gaussian.whiten is not None
            noise[white(name)] = gaussian.whiten(values[name] - gaussian.mean)
    return values | noise
