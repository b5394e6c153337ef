"""A chain on the white noise behind Gaussian sites, which shows the model's own values."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from ..native import Checked
from ..posterior.density import Density, white
from ..posterior.gaussians import gaussian_of
from ..posterior.layout import Layout, Values
from .chain import Chain, ChainSettings, DelegatingChain, Draws


def with_white_noise(density: Density, names: Collection[str], values: Values) -> Values:
    """`values` together with the noise that gives these sites their values."""
    hidden = [name for name in names if name not in density.whitened]
    priors, noise = density.priors(values, hidden), {}
    with density.program.numerics():
        for name in hidden:
            gaussian = gaussian_of(priors[name])
            assert gaussian is not None and gaussian.whiten is not None
            noise[white(name)] = gaussian.whiten(values[name] - gaussian.mean)
    return values | noise


class WhitenedChain(DelegatingChain):
    """`completed` adds to the values of the `outer` sites those that the inner chain has too."""

    def __init__(
        self,
        inner: Chain,
        outer: Layout,
        layout: Layout,
        completed: Callable[[Values], Values],
        settings: ChainSettings,
    ) -> None:
        self.inner, self._outer, self._layout = inner, outer, layout
        self.whiten = torch.no_grad()(lambda flat: layout.pack(completed(outer.unpack(flat))))
        self._settings = settings._replace(compile=inner.diagnostics()["path"] != "eager")
        self._compiled: Checked | None = None

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        values = self.inner.values(dtype)
        return {name: values[name] for name in self._outer.shapes}

    def shown(self, flat: Tensor) -> Tensor:
        """The opposite of `whiten`: the outer values among the inner chain's."""
        return self._outer.pack(self._layout.unpack(flat))

    def step_many(self, most: int) -> Draws | None:
        draws = self.inner.step_many(most)
        return draws and draws._replace(values={n: draws.values[n] for n in self._outer.shapes})

    def move_to(self, values: Values) -> None:
        flat = self._outer.pack(values).detach()
        self._compiled = self._compiled or self._settings.compiled(self.whiten, flat)
        self.inner.move_to(self._layout.unpack(self._compiled(flat)))
