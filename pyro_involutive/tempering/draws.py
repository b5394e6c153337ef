"""Independent draws from the two references."""

import math
from collections.abc import Collection
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..native import Checked, Unsupported, attempt, is_traced, trace
from ..posterior.density import coordinates_of, white
from ..posterior.edges import draw_coordinates
from ..posterior.gaussians import gaussian_of
from ..posterior.layout import Values
from ..posterior.pyro_program import Message
from ..posterior.structures import dtype_of
from ..snapshots import Stateful, saved_as
from ..steps.settings import ChainSettings
from .path import RUNG, Path

BLOCK = 64  # scans, for which the references are drawn from at once


class _AllDrawn(Exception):
    """Ends a run of the model before its likelihood."""


class ReferenceDraws(Stateful):
    """Draws rows of flat values, which are NaN where the model fails."""

    _saved = saved_as(_block="block", _used="used")

    def __init__(self, path: Path, start: Values, settings: ChainSettings) -> None:
        self._path, self._start, self._settings = path, start, settings
        self._block, self._used = path.density.layout.pack(start).repeat(BLOCK, 2, 1), BLOCK
        self._programs: dict[tuple[str, ...], Checked] = {}
        self._is_product = not (path.density.summed or path.density.whitened or self._has_parents())

    def take(self, most: int, has_prior: bool, has_fitted: bool) -> Tensor:
        """Return a draw of the prior and one of the fitted reference for up to `most` scans.

        They are made in blocks of a fixed size, so that the size of a batch changes no draw.
        """
        if self._used == BLOCK:
            self._used = 0
            if has_prior:
                self._block[:, 0] = self.prior(BLOCK)
            if has_fitted:
                self._block[:, 1] = self.fitted(BLOCK)
        first, self._used = self._used, min(self._used + most, BLOCK)
        return self._block[first : self._used]

    def discard(self) -> None:
        """Drop the draws that have not been taken, since the references have changed."""
        self._used = BLOCK

    def prior(self, count: int) -> Tensor:
        path = self._path
        return self._given(
            path.replaced, path.widths * path.widths.new_empty(count, len(path.widths)).normal_()
        )

    def fitted(self, count: int) -> Tensor:
        return self._given(self._path.charts, self._path.mixture.sample(count))

    def _given(self, names: Collection[str], coordinates: Tensor) -> Tensor:
        """Return values with these sites at the coordinates, and the others from their priors."""
        path, density = self._path, self._path.density
        if not self._is_product:
            if (key := tuple(names)) not in self._programs:
                self._programs[key] = self._settings.compiled(
                    partial(self._one, key), coordinates[0]
                )
            return self._programs[key].on_rows(coordinates)
        rows, values = (
            path.layout.unpack_rows(coordinates),
            {RUNG: path.target.expand(len(coordinates), -1)},
        )
        with torch.no_grad(), density.program.numerics():
            for name, fn in density.priors(self._start, density.names).items():
                if name in names or name in density.located:
                    x = rows[name] if name in names else draw_coordinates(fn, (len(coordinates),))
                    values[name] = path.charts[name].bijection(fn)(x).double()
                    values[coordinates_of(name)] = x
                else:
                    values[name] = fn.sample((len(coordinates),)).double()
        return density.layout.pack_rows(values)

    def _one(self, names: Collection[str], coordinates: Tensor) -> Tensor:
        path, density, values = self._path, self._path.density, {RUNG: self._path.target}

        def supply(site: Message) -> None:
            name, fn = site["name"], site["fn"]
            if name in names or name in density.located:
                x = path.layout.unpack(coordinates)[name] if name in names else draw_coordinates(fn)
                value, values[coordinates_of(name)] = path.charts[name].bijection(fn)(x), x
            elif name in density.whitened and (gaussian := gaussian_of(fn)):
                noise = coordinates.new_empty(density.sites[white(name)].shape).normal_()
                values[white(name)] = noise
                value = gaussian.mean + gaussian.colour(noise)
            else:
                value = fn.sample()
            values[name] = site["value"] = value.to(dtype_of(fn, density.dtype))
            if values.keys() >= density.sites.keys():
                raise _AllDrawn

        def draw() -> Tensor:
            with torch.no_grad(), suppress(_AllDrawn):
                density.program.run(supply)
            return density.layout.pack(values)

        return attempt(draw, coordinates.new_full((density.layout.size,), math.nan))[1]

    def _has_parents(self) -> bool:
        """Return whether some prior depends on other sites, so that they must be drawn in turn."""
        path, density, found = self._path, self._path.density, []
        located = density.locate(self._start, path.charts)

        def look(flat: Tensor) -> Tensor:
            for name, fn in density.priors(density.layout.unpack(flat), density.names).items():
                found.append(is_traced(fn.log_prob(density.typed(name, self._start[name]))))
                if name in located:
                    found.append(is_traced(path.charts[name].bijection(fn)(located[name])))
            return flat

        try:
            with density.program.numerics():
                trace(look, (density.layout.pack(self._start),))
        except Unsupported:
            return True
        return any(found)
