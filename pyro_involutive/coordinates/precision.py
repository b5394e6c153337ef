"""From weighted squares to a sparse precision and a gradient, both linear in the features.

In a non-centred model each latent meets the others only after it has been multiplied by its scale.
Every entry of the precision would then have its own product of two scales. So the terms that couple
latents are written for those products, the centred effects, in which most entries are constant.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..native import Elimination, plan_elimination
from .budget import TooLarge
from .expansion import Expansion, Squares
from .graph import Operand
from .polynomials import DENSE_SHARE, ONE, Array, Form

MAX_RANK = 4  # of the squares that are too long for a sparse matrix, such as a sum held near zero
RIDGE = 1e-11  # of the diagonal, against cancellation where one term dwarfs the others
SIGNIFICANCE = 3.0  # standard errors, from which a term that only a regression finds is kept
CURVATURE, SLOPE = range(2)  # the rows of `Quadratic.own`


class Entries(NamedTuple):
    """`weights[k]` times `features[k]` is a term of the entry at `first[k]` and `second[k]`."""

    first: Array
    second: Array
    features: Array
    weights: Array

    @staticmethod
    def sum(*parts: "Entries") -> "Entries":
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, kept: Array) -> "Entries":
        return Entries(*(part[kept] for part in self))

    def in_row(self, row: int) -> "Entries":
        return self._replace(first=np.full_like(self.first, row))

    def at(self, features: Array, shape: tuple[int, int]) -> sparse.coo_matrix:
        """Return the matrix that they make up when the features have these values."""
        values = self.weights * features[self.features]
        return sparse.coo_matrix((values, (self.first, self.second)), shape)


class Quadratic(NamedTuple):
    """The potential as Σ (aᵢ δᵢ² / 2 + bᵢ δᵢ) + gᵀy + ½ yᵀ (G + Σ wᵣ vᵣ vᵣᵀ) y.

    Here δ is the latents less their means, and yᵢ is δᵢ times its scale.
    """

    plan: Elimination
    scales: Array  # a feature for each latent
    own: Entries  # by row and latent: a and b
    matrix: Entries  # G, with one entry for each two latents
    sides: Entries  # by row and latent: g, and then each vᵣ
    weights: Entries  # each wᵣ, at `second`


def quadratic(expansion: Expansion, log_density: Operand, max_work: float) -> Quadratic:
    """Multiply the expansion of the log density out.

    Where factorising would take more than `max_work`, the costliest squares keep only their
    diagonal. The gradient stays whole.
    """
    linear, squares = expansion.terms(log_density)
    squares = _convex(expansion, squares._replace(weights=-squares.weights))
    left, right = expansion.centred(squares.left), expansion.centred(squares.right)
    is_coupling = _couples_latents(expansion, Form.sum(left, right), len(squares.left))

    singles = (form.where(~is_coupling[form.rows]) for form in (left, right))
    slope, first, second = _weighted(expansion, squares, *singles)
    slope = Entries.sum(slope, _as_entries(expansion, linear.scaled(-1)))
    curvature = _matrix(expansion, first, second, is_whole=~is_coupling)
    own = Entries.sum(curvature.in_row(CURVATURE), slope.in_row(SLOPE))

    left, right = (form.where(is_coupling[form.rows]) for form in (left, right))
    scales = _scales(expansion, Form.sum(left, right))
    left, right = (expansion.without_features(form, scales != ONE) for form in (left, right))
    gradient, left, right = _weighted(expansion, squares, left, right)
    lengths = [np.bincount(x.rows, minlength=len(squares.left)) for x in (left, right)]
    costs, size = lengths[0] * lengths[1], expansion.latents
    is_long = (costs > max(32**2, 16 * size)) & (squares.left == squares.right)
    is_long &= is_long.sum() <= MAX_RANK
    long = _as_entries(expansion, right.where(is_long[right.rows]).moved(is_long.cumsum()))
    ranks = np.arange(is_long.sum())
    weights = Entries(0 * ranks, ranks, squares.features[is_long], 2 * squares.weights[is_long])
    sides = Entries.sum(gradient.in_row(0), long)
    left, right = (form.where(~is_long[form.rows]) for form in (left, right))
    is_whole = is_coupling & ~is_long
    while True:
        with suppress(TooLarge):
            matrix = _matrix(expansion, left, right, is_whole)
            pairs = np.unique((matrix.first * size + matrix.second)[matrix.first != matrix.second])
            if plan := plan_elimination(size, *np.divmod(pairs, size), max_work):
                return Quadratic(plan, scales, own, matrix, sides, weights)
        if not is_whole.any():
            raise TooLarge("its factorisation would take too long")
        is_whole &= squares.groups != np.bincount(squares.groups, costs * is_whole).argmax()


def completed(found: Quadratic, features: Array, deviations: Array, gradients: Array) -> Quadratic:
    """Add what the expansion cannot see, such as a simulator, by regressing the rest of each
    latent's gradient on that latent. The last three arguments have a column for each draw."""
    size, count = deviations.shape
    predictions = [_predicted(found, *draw) for draw in zip(features.T, deviations.T, strict=True)]
    diagonal, predicted = np.stack(predictions, -1)
    rest = gradients - predicted
    variance, mean = np.maximum(deviations.var(1), 1e-200), rest.mean(1)
    slope = (rest * deviations).mean(1) / variance
    noise = np.sqrt(np.maximum(rest.var(1) - slope**2 * variance, 0) / count)
    is_clear = slope * np.sqrt(variance) > SIGNIFICANCE * noise
    is_clear &= slope > 0.1 * np.median(diagonal, 1)
    added = np.where(is_clear, slope, (diagonal.mean(1) <= 0) / variance)
    is_clear |= np.abs(mean) > SIGNIFICANCE * rest.std(1) / count**0.5
    latents, constant = np.arange(size), np.full(size, ONE)
    curvature = Entries(latents, latents, constant, added).in_row(CURVATURE)
    shift = Entries(latents, latents, constant, mean * is_clear).in_row(SLOPE)
    return found._replace(own=Entries.sum(found.own, curvature, shift))


def _predicted(found: Quadratic, features: Array, deviations: Array) -> tuple[Array, Array]:
    """Return the diagonal of the quadratic's Hessian at one draw, and its gradient."""
    size, rank, scales = len(deviations), len(found.weights.first), features[found.scales]
    own, lower = (
        found.own.at(features, (2, size)).toarray(),
        found.matrix.at(features, (size, size)),
    )
    sides, y = found.sides.at(features, (1 + rank, size)).toarray(), scales * deviations
    weights, diagonal = found.weights.weights * features[found.weights.features], lower.diagonal()
    coupled = (
        sides[0] + lower @ y + y @ lower - diagonal * y + weights * (sides[1:] @ y) @ sides[1:]
    )
    gradient = own[CURVATURE] * deviations + own[SLOPE] + scales * coupled
    return own[CURVATURE] + scales**2 * diagonal, gradient


def _convex(expansion: Expansion, squares: Squares) -> Squares:
    """Leave out the squares whose weight, summed over the features, is negative at some draw."""
    rows, back = np.unique(squares.left, return_inverse=True)
    values = expansion.features.values.rows
    weights = sparse.csr_matrix(
        (squares.weights, (back, squares.features)), (len(rows), len(values))
    )
    is_convex = (weights @ values).min(1)[back] >= 0
    return Squares(*(part[is_convex | (squares.left != squares.right)] for part in squares))


def _couples_latents(expansion: Expansion, form: Form, size: int) -> Array:
    """Return for each element of a form whether it has more than one latent."""
    terms = _as_entries(expansion, form)
    one_of_them = np.zeros(size, int)
    one_of_them[terms.first] = terms.second
    return np.bincount(terms.first, terms.second != one_of_them[terms.first], size) > 0


def _scales(expansion: Expansion, form: Form) -> Array:
    """Return for each latent the positive feature that all its terms have, or else one."""
    terms, scales = _as_entries(expansion, form), np.full(expansion.latents, ONE)
    scales[terms.second] = terms.features
    scales[terms.second[terms.features != scales[terms.second]]] = ONE
    return np.where((expansion.features.values.rows[scales] >= 0).all(1), scales, ONE)


def _weighted(
    expansion: Expansion, squares: Squares, left: Form, right: Form
) -> tuple[Entries, Form, Form]:
    """Split the weighted products of two forms into a gradient, and the two sides of a matrix."""
    left = expansion.times(left, squares.features, squares.weights)
    is_fixed = [expansion.variables.rows[form.monomials] == ONE for form in (left, right)]
    gradient = Entries.sum(
        _multiplied(expansion, left.where(is_fixed[0]), right.where(~is_fixed[1])),
        _multiplied(expansion, right.where(is_fixed[1]), left.where(~is_fixed[0])),
    )
    return gradient, left.where(~is_fixed[0]), right.where(~is_fixed[1])


def _as_entries(expansion: Expansion, form: Form) -> Entries:
    """Return the terms that have a latent, by their row and that latent."""
    form = form.where(expansion.variables.rows[form.monomials] != ONE)
    latents = expansion.variables.rows[form.monomials] - 1
    return Entries(form.rows, latents, expansion.feature_of.rows[form.monomials], form.weights)


def _multiplied(expansion: Expansion, left: Form, right: Form) -> Entries:
    """Return the inner product of two forms, by the two latents of each term.

    The monomials that are in many rows, such as those of a regression, go through BLAS.
    """
    size = 1 + max(left.rows.max(initial=0), right.rows.max(initial=0))
    a, b = expansion.matrix(left, size), expansion.matrix(right, size)
    counts = [np.bincount(x.indices, minlength=x.shape[1]) for x in (a, b)]
    products = np.diff(a.indptr).astype(float) @ np.diff(b.indptr)
    expansion.budget.allow(min(products, np.count_nonzero(counts[0]) * np.count_nonzero(counts[1])))
    dense = [np.flatnonzero(x > DENSE_SHARE * size) for x in counts]
    block = a[:, dense[0]].toarray().T @ b[:, dense[1]].toarray()
    rows, columns = block.nonzero()
    thin = [
        x.multiply(count <= DENSE_SHARE * size).tocsr()
        for x, count in zip((a, b), counts, strict=True)
    ]
    for x in thin:
        x.eliminate_zeros()
    rest = (thin[0].T @ b + (a - thin[0]).T @ thin[1]).tocoo()
    ends = np.append(dense[0][rows], rest.row), np.append(dense[1][columns], rest.col)
    features, ratios = expansion.features.products(*(expansion.feature_of.rows[x] for x in ends))
    first, second = (expansion.variables.rows[x] - 1 for x in ends)
    return Entries(first, second, features, np.append(block[rows, columns], rest.data) * ratios)


def _matrix(expansion: Expansion, left: Form, right: Form, is_whole: Array) -> Entries:
    """Return the lower triangle of the Hessian of the products of two forms.

    Elements that are not whole give just the diagonal, as each of their latents gets its own row.
    """
    if not is_whole[left.rows].all():
        keys = [
            x.rows * (expansion.latents + 1)
            + expansion.variables.rows[x.monomials] * ~is_whole[x.rows]
            for x in (left, right)
        ]
        rows = np.unique(np.concatenate(keys), return_inverse=True)[1]
        left, right = (
            left._replace(rows=rows[: len(keys[0])]),
            right._replace(rows=rows[len(keys[0]) :]),
        )
    first, second, features, weights = _multiplied(expansion, left, right)
    weights = weights * np.where(first == second, 2 + 2 * RIDGE, 1)
    return Entries(np.maximum(first, second), np.minimum(first, second), features, weights)
