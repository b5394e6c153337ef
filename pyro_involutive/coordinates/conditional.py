"""Coordinates that whiten the latents given the hyperparameters.

With the potential close to gᵀδ + ½ δᵀ G δ and G = L Lᵀ, the latents are δ = L⁻ᵀ (u - L⁻¹ g) away
from their mean (Kleppe, arXiv:1806.02068). Both g and G depend on the hyperparameters alone, which
the map leaves as they are. So it is a bijection with log Jacobian -Σ log Lᵢᵢ, however wrong they
may be.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..native import factorise, substitute, tree_map
from .budget import NANOSECOND
from .expansion import Expansion
from .graph import Graph, Replay
from .polynomials import DENSE_SHARE, Array, Features
from .precision import CURVATURE, SLOPE, Entries, Quadratic

TINY = 1e-100  # The square of a scale is raised by this, so that it can be divided by.


class _Factorised(NamedTuple):
    scales: Tensor  # of the latents, in whose products with them the rest is
    roots: Tensor  # of the pivots
    pivots: Tensor
    below: Tensor
    shift: Tensor  # L⁻¹ g
    updates: list[tuple[Tensor, Tensor]]  # vectors v for the factors I + v vᵀ, with √(1 + vᵀv)
    log_root: Tensor  # half the log determinant


class ConditionalWhitening:
    """The `Transform` from standard normal residuals to the latents, given the hyperparameters.

    Its methods take a position and the flat values of all sites, or a row of each per point.
    """

    def __init__(
        self,
        graph: Graph,
        expansion: Expansion,
        found: Quadratic,
        is_latent: Array,
        device: torch.device,
    ) -> None:
        self.is_latent, plan, size = is_latent, found.plan, expansion.latents
        self._plan, self._rank, column = plan, len(found.weights.first), np.argsort(plan.order)
        own, matrix, sides, weights = found[2:]
        used = np.unique(np.concatenate([found.scales, *(part.features for part in found[2:])]))
        self._features = _FeatureMap(graph, expansion.features, used, device)
        diagonal, below = (matrix.where((matrix.first != matrix.second) == x) for x in (0, 1))

        def assembly(places: Array, entries: Entries, size: int) -> _Assembly:
            features = used.searchsorted(entries.features)
            return _Assembly(places, features, entries.weights, size, device)

        self._parts = (
            assembly(own.first * size + column[own.second], own, 2 * size),
            assembly(column[diagonal.first], diagonal, size),
            assembly(
                plan.entries(column[below.first], column[below.second]), below, len(plan.rows)
            ),
            assembly(sides.first * size + column[sides.second], sides, (1 + self._rank) * size),
            assembly(weights.second, weights, self._rank),
        )
        # The latents are gathered in the order of elimination. They go back by another gather.
        places, back = np.flatnonzero(is_latent)[plan.order], np.arange(len(is_latent))
        back[places] = len(is_latent) + np.arange(size)
        arrays = (
            used.searchsorted(found.scales)[plan.order],
            expansion.mean[plan.order],
            places,
            back,
        )
        self._scales, self._mean, self._places, self._back = (
            torch.as_tensor(x, device=device) for x in arrays
        )
        self._constant: _Factorised | None = None
        self.given = self._features.inputs  # which inputs of the graph it depends on
        # The work of the map and its gradient, and its calls of torch, roughly.
        self.work = plan.work + (30 + 5 * self._rank) * size * NANOSECOND
        self.work += self._features.work + sum(part.work for part in self._parts)
        self.operations = 2 * (
            40 + 15 * (len(plan.levels) + self._rank) + self._features.operations
        )

    def frozen(self, position: Tensor, values: Tensor) -> "ConditionalWhitening":
        """Return the linear map that this one is at the given hyperparameters.

        It needs no factorisation at each step, and is enough where the scales hardly vary.
        """
        other = copy(self)
        other._constant, other.given = self._factorised(position, values), self.given & False
        other.work = self._plan.solving_work + (10 + 5 * self._rank) * len(self._mean) * NANOSECOND
        other.operations = 2 * (10 + 5 * (len(self._plan.levels) + self._rank))
        return other

    def forward(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the flat position, and the log Jacobian."""
        scales, roots, pivots, below, shift, updates, log_root = self._factorised(position, values)
        white = position[..., self._places] - shift
        for update in reversed(updates):
            white = _shrunk(white, *update)
        latents = self._mean + substitute(self._plan, pivots, below, roots * white) / scales
        return torch.cat([position, latents], -1)[..., self._back], -log_root

    def inverse(self, flat: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the position in these coordinates, and the log Jacobian of this direction."""
        scales, roots, pivots, below, shift, updates, log_root = self._factorised(flat, values)
        plan, deviations = self._plan, scales * (flat[..., self._places] - self._mean)
        rows, columns = (torch.as_tensor(x, device=flat.device) for x in (plan.rows, plan.columns))
        white = pivots * deviations
        if len(rows):  # Compiled code would call back into Python for an empty sum.
            white = white.index_add(-1, columns, below * deviations[..., rows])
        white = white / roots
        for vector, stretch in updates:
            white = white + vector * (vector * white).sum(-1, True) / (1 + stretch)
        return torch.cat([flat, white + shift], -1)[..., self._back], log_root

    def _factorised(self, position: Tensor, values: Tensor) -> _Factorised:
        if self._constant:
            return tree_map(lambda x: x.expand(position.shape[:-1] + x.shape), self._constant)
        features, size = self._features(torch.cat([position, values], -1)), len(self._places)
        own, diagonal, below, sides, weights = (part(features) for part in self._parts)
        terms, (gradient, *long) = own.split(size, -1), sides.split(size, -1)
        squares = features[..., self._scales].square() + TINY
        scales, diagonal = squares.sqrt(), diagonal + terms[CURVATURE] / squares
        sides = torch.stack([gradient + terms[SLOPE] / scales, *long], -2)
        pivots, below, sides = factorise(self._plan, diagonal, below, sides)
        roots = pivots.sqrt()
        shift, *vectors = (sides / roots[..., None, :]).unbind(-2)
        updates: list[tuple[Tensor, Tensor]] = []
        for index, vector in enumerate(vectors):
            vector = vector * weights[..., index, None].abs().sqrt()
            for update in updates:
                vector = _shrunk(vector, *update)
            updates.append((vector, (1 + vector.square().sum(-1, True)).sqrt()))
            shift = _shrunk(shift, *updates[-1])
        logs = (stretch[..., 0].log() for _, stretch in updates)
        log_root = sum(logs, (roots * scales).log().sum(-1))
        return _Factorised(scales, roots, pivots, below, shift, updates, log_root)


def _shrunk(x: Tensor, vector: Tensor, stretch: Tensor) -> Tensor:
    """Return x times the inverse root of I + v vᵀ."""
    return x - vector * (vector * x).sum(-1, True) / (stretch * (1 + stretch))


class _FeatureMap:
    """The features that are in use, from the inputs of the graph."""

    def __init__(self, graph: Graph, features: Features, used: Array, device: torch.device) -> None:
        powers = [features.powers[feature] for feature in used]
        factors = sorted({power for own in powers for power in own}, key=lambda power: -power[1])
        self._ids = np.array([element for element, _ in factors], int)
        self._replay = Replay(graph, self._ids, device)
        self._plain = sum(exponent > 0 for _, exponent in factors)
        places = {power: 1 + index for index, power in enumerate(factors)}  # Place 0 holds a one.
        depth = max(1, *map(len, powers))
        table = [[places[power] for power in own] + [0] * (depth - len(own)) for own in powers]
        self._table = torch.tensor(table, device=device).mT.contiguous()
        self._typical = torch.as_tensor(np.median(features.values.rows[used], 1), device=device)
        self.work = 3 * (self._replay.work + self._table.numel()) * NANOSECOND
        self.inputs, self.operations = self._replay.inputs, self._replay.operations

    def __call__(self, inputs: Tensor) -> Tensor:
        """Return the features, with its typical value for any that is not finite.

        A recorded branch may fail where the model does not, and the map must be defined there.
        """
        plain, inverted = self._replay(inputs).split(
            [self._plain, len(self._ids) - self._plain], -1
        )
        factors = torch.cat([torch.ones_like(inputs[..., :1]), plain, 1 / inverted], -1)
        features, *others = factors[..., self._table].unbind(-2)
        for other in others:
            features = features * other
        return torch.where(features.isfinite(), features, self._typical)


class _Assembly:
    """A sparse constant matrix times the features."""

    def __init__(
        self, places: Array, features: Array, weights: Array, size: int, device: torch.device
    ) -> None:
        shape = (int(features.max(initial=0)) + 1, size)
        matrix = sparse.csr_matrix((weights, (features, places)), shape)
        is_dense = np.diff(matrix.indptr) >= DENSE_SHARE * size
        rest, dense = matrix[~is_dense].tocoo(), is_dense.nonzero()[0]
        arrays: Sequence[Array] = dense, (~is_dense).nonzero()[0][rest.row], rest.col.astype(int)
        self._dense, self._features, self._places = (
            torch.as_tensor(x, device=device) for x in arrays
        )
        self._rows = torch.as_tensor(matrix[dense].toarray(), device=device)
        self._weights = torch.as_tensor(rest.data, device=device)
        self.work = 2 * self._rows.numel() + 4 * rest.nnz * NANOSECOND

    def __call__(self, features: Tensor) -> Tensor:
        if self._rows.numel():
            total = features[..., self._dense] @ self._rows
        else:
            total = features.new_zeros((*features.shape[:-1], self._rows.size(1)))
        if not len(self._weights):
            return total
        return total.index_add(-1, self._places, self._weights * features[..., self._features])
