"""A chain's mass matrix in the forms in which Pyro's kernels show theirs."""

from contextlib import suppress
from typing import Any

import torch
from pyro.infer.mcmc.adaptation import ArrowheadMassMatrix
from pyro.ops.arrowhead import SymmArrowhead
from torch import Tensor

from ..moves.mass import Dense, Diagonal, Scale
from ..posterior.layout import Layout
from ..steps.step import Step


class MassMatrix:
    """Reads a chain's mass matrices while it runs, and keeps them afterwards."""

    def __init__(self, step: Step) -> None:
        self._step: Step | None = step
        self._scales: list[tuple[Layout, Scale]] = []

    def freeze(self) -> None:
        self._scales, self._step = self._current(), None

    def inverse(self, full_mass: Any) -> dict[tuple[str, ...], Tensor]:
        """A list in `full_mass` names dense blocks, and the other sites make a diagonal one."""
        found = {}
        for layout, scale in self._current():
            names = tuple(layout.shapes)
            if isinstance(scale, Diagonal) and full_mass:  # Warm-up was too short to fill it.
                scale = Dense(scale.sd.diag())
            if isinstance(scale, Diagonal):
                found[names] = scale.sd.square()
            elif not isinstance(scale, Dense):
                stretched = (scale.stretch.square() - 1) @ scale.directions.square()
                found[names] = scale.sd.square() * (1 + stretched)
            elif isinstance(full_mass, list):
                found |= _blocks(scale.factor @ scale.factor.mT, layout, full_mass)
            else:
                found[names] = scale.factor @ scale.factor.mT
        return found

    def show_in(self, adapter: ArrowheadMassMatrix, full_mass: Any) -> None:
        """Write the mass into an adapter of Pyro's that the user has put on the kernel.

        Our dense mass holds all that an arrowhead would, so the adapter takes no part in the run.
        It gets the rows of the sites that `full_mass` names, and the diagonal of the others.
        """
        for layout, scale in self._current():
            if not isinstance(scale, Dense):
                continue
            dense = full_mass if isinstance(full_mass, list) else [layout.shapes] * bool(full_mass)
            head = tuple(name for block in dense for name in block)
            rest = tuple(name for name in layout.shapes if name not in head)
            inverse = _blocks(scale.factor @ scale.factor.mT, layout, [head + rest])[head + rest]
            size = sum(
                n for name, n in zip(layout.shapes, layout.sizes, strict=True) if name in head
            )
            with suppress(RuntimeError):  # These parts alone may not be positive definite.
                mass = inverse.inverse()
                adapter.configure({head: (size, size), rest: (layout.size - size,)})
                adapter.mass_matrix = {
                    head + rest: SymmArrowhead(mass[:size], mass.diagonal()[size:])
                }

    def _current(self) -> list[tuple[Layout, Scale]]:
        """Return the mass matrix of each move that has one, with the sites that it covers."""
        if self._step is None:
            return self._scales
        found = []
        for leaf in self._step.leaves():
            tuning = getattr(leaf.adapter.params, "inner", leaf.adapter.params)
            found += [(leaf.potential.layout, tuning.scale)] if hasattr(tuning, "scale") else []
        return found


def _blocks(matrix: Tensor, layout: Layout, dense: list[Any]) -> dict[tuple[str, ...], Tensor]:
    places = layout.unpack(torch.arange(layout.size, device=matrix.device))
    rest = tuple(name for name in places if not any(name in block for block in dense))
    found = {}
    for names in filter(None, (*map(tuple, dense), rest)):
        index = torch.cat([places[name].reshape(-1) for name in names])
        found[names] = matrix[index, index] if names == rest else matrix[index][:, index]
    return found
