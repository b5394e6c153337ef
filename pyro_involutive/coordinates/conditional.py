"""Coordinates that whiten the latents given the hyperparameters.

With the potential close to gᵀδ + ½ δᵀ G δ and G = L Lᵀ, the latents are δ = L⁻ᵀ (u - L⁻¹ g) away
from their mean (Kleppe, arXiv:1806.02068). Both g and G depend on the hyperparameters alone, which
the map leaves as they are. So it is a bijection with log Jacobian -Σ log Lᵢᵢ, however wrong they
may be.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..native import factorise, substitute
from .expansion import Expansion
from .graph import Graph, Replay
from .polynomials import Array, Features
from .precision import Entries, Quadratic

DENSE_SHARE = 0.2  # A feature in at least this share of the entries gets a dense row.


class _Factorised(NamedTuple):
    roots: Tensor  # of the pivots
    pivots: Tensor
    below: Tensor
    shift: Tensor  # L⁻¹ g
    updates: list[tuple[Tensor, Tensor]]  # vectors v for the factors I + v vᵀ, with √(1 + vᵀv)
    log_root: Tensor  # half the log determinant


class ConditionalWhitening:
    """Its methods take a position and the flat values of all sites, or a row of each per point."""

    def __init__(
        self,
        graph: Graph,
        expansion: Expansion,
        found: Quadratic,
        is_latent: Array,
        device: torch.device,
    ) -> None:
        self.is_latent, self._plan, size = is_latent, found.plan, expansion.latents
        matrix, sides, weights = found[1:]
        used = np.unique(np.concatenate([matrix.features, sides.features, weights.features]))
        self._features = _FeatureMap(graph, expansion.features, used, device)
        diagonal, below = (matrix.where((matrix.first != matrix.second) == x) for x in (0, 1))
        self._rank = len(weights.first)

        def assembly(places: Array, entries: Entries, size: int) -> _Assembly:
            return _Assembly(
                places, used.searchsorted(entries.features), entries.weights, size, device
            )

        self._parts = (
            assembly(diagonal.first, diagonal, size),
            assembly(self._plan.entries(below.first, below.second), below, len(self._plan.rows)),
            assembly(sides.first * size + sides.second, sides, (1 + self._rank) * size),
            assembly(weights.first, weights, self._rank),
        )
        # Runs of latents and of hyperparameters alternate in the position.
        edges = np.flatnonzero(np.diff(is_latent, prepend=~is_latent[0], append=~is_latent[-1]))
        self._runs = list(zip(np.diff(edges).tolist(), is_latent[edges[:-1]].tolist(), strict=True))
        self._mean = torch.as_tensor(expansion.mean, device=device)
        self.given = self._features.inputs  # which inputs of the graph it depends on
        # The multiplications in the map and its gradient, and its calls of torch, roughly.
        self.work = 3 * self._plan.work + (12 + 4 * self._rank) * (size + len(self._plan.rows) // 2)
        self.operations = (
            40 + 15 * (len(self._plan.levels) + self._rank) + self._features.operations
        )
        self.work += 2 * sum(part.work for part in self._parts) + 2 * self._features.work

    def forward(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The flat position, and the log Jacobian."""
        roots, pivots, below, shift, updates, log_root = self._factorised(position, values)
        white = self._latents(position) - shift
        for update in reversed(updates):
            white = _shrunk(white, *update)
        latents = self._mean + substitute(self._plan, pivots, below, roots * white)
        return self._with_latents(position, latents), -log_root

    def inverse(self, flat: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The position in these coordinates, and the log Jacobian of this direction."""
        roots, pivots, below, shift, updates, log_root = self._factorised(flat, values)
        plan, deviations = self._plan, self._latents(flat) - self._mean
        rows, columns = (torch.as_tensor(x, device=flat.device) for x in (plan.rows, plan.columns))
        white = pivots * deviations
        if len(rows):  # Compiled code would call back into Python for an empty sum.
            white = white.index_add(-1, columns, below * deviations[..., rows])
        white = white / roots
        for vector, stretch in updates:
            white = white + vector * (vector * white).sum(-1, True) / (1 + stretch)
        return self._with_latents(flat, white + shift), log_root

    def _factorised(self, position: Tensor, values: Tensor) -> _Factorised:
        features = self._features(torch.cat([position, values], -1))
        diagonal, below, sides, weights = (part(features) for part in self._parts)
        sides = sides.reshape(*sides.shape[:-1], 1 + self._rank, -1)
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
        log_root = sum((stretch[..., 0].log() for _, stretch in updates), roots.log().sum(-1))
        return _Factorised(roots, pivots, below, shift, updates, log_root)

    def _latents(self, position: Tensor) -> Tensor:
        parts = position.split([length for length, _ in self._runs], -1)
        return torch.cat([x for x, run in zip(parts, self._runs, strict=True) if run[1]], -1)

    def _with_latents(self, position: Tensor, latents: Tensor) -> Tensor:
        old = position.split([length for length, _ in self._runs], -1)
        new = iter(latents.split([length for length, is_latent in self._runs if is_latent], -1))
        pairs = zip(old, self._runs, strict=True)
        return torch.cat([next(new) if is_latent else x for x, (_, is_latent) in pairs], -1)


def _shrunk(x: Tensor, vector: Tensor, stretch: Tensor) -> Tensor:
    """x times the inverse root of I + v vᵀ."""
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
        self.work, self.inputs = self._replay.work + self._table.numel(), self._replay.inputs
        self.operations = self._replay.operations

    def __call__(self, inputs: Tensor) -> Tensor:
        """A frozen branch may fail where the model does not, and the map must be defined there."""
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
        self.work = self._rows.numel() // 4 + 2 * rest.nnz

    def __call__(self, features: Tensor) -> Tensor:
        if self._rows.numel():
            total = features[..., self._dense] @ self._rows
        else:
            total = features.new_zeros((*features.shape[:-1], self._rows.size(1)))
        if not len(self._weights):
            return total
        return total.index_add(-1, self._places, self._weights * features[..., self._features])
