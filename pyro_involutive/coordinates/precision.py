"""From weighted squares to a sparse precision and a gradient, both linear in the features."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..native import Elimination, plan_elimination
from .expansion import Expansion, Squares
from .graph import Operand
from .polynomials import ONE, Array, Form
from .recording import TooLarge

MAX_RANK = 4  # of the squares that are too long for a sparse matrix, such as a sum held near zero
MAX_PRODUCTS = 10**8  # of the terms that are multiplied out
MAX_ENTRIES = 10**6
RIDGE = 1e-11  # of the diagonal, against cancellation where one term dwarfs the others
SIGNIFICANCE = 3.0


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


class Quadratic(NamedTuple):
    """The potential as gᵀδ + ½ δᵀ (G + Σ wᵣ vᵣ vᵣᵀ) δ, where δ is the latents less their means."""

    plan: Elimination
    matrix: Entries  # G, with one entry for each two latents
    sides: Entries  # by row and latent: g, and then each vᵣ
    weights: Entries  # each wᵣ, at `first`


def quadratic(expansion: Expansion, log_density: Operand, max_work: float) -> Quadratic:
    """Where factorising would take more than `max_work`, the costliest squares keep only their
    diagonal. The gradient stays whole."""
    linear, squares = expansion.terms(log_density)
    squares = _convex(expansion, squares._replace(weights=-squares.weights))
    left, right = expansion.centred(squares.left), expansion.centred(squares.right)
    left = expansion.times(left, squares.features, squares.weights)
    variables, size = expansion.variables.rows, expansion.latents
    is_fixed = [variables[form.monomials] == ONE for form in (left, right)]
    gradient = Entries.sum(
        _multiplied(expansion, left.where(is_fixed[0]), right.where(~is_fixed[1])),
        _multiplied(expansion, right.where(is_fixed[1]), left.where(~is_fixed[0])),
        _as_entries(expansion, linear.scaled(-1)),
    )
    left, right = left.where(~is_fixed[0]), right.where(~is_fixed[1])
    lengths = [np.bincount(x.rows, minlength=len(squares.left)) for x in (left, right)]
    costs = lengths[0] * lengths[1]
    is_long = (costs > max(32**2, 16 * size)) & (squares.left == squares.right)
    is_long &= is_long.sum() <= MAX_RANK
    long = _as_entries(expansion, right.where(is_long[right.rows]).moved(is_long.cumsum()))
    ranks = np.arange(is_long.sum())
    weights = Entries(ranks, ranks, squares.features[is_long], 2 * squares.weights[is_long])
    sides = Entries.sum(gradient._replace(first=0 * gradient.first), long)
    is_whole = ~is_long
    while True:
        with suppress(TooLarge):
            matrix = _matrix(expansion, left, right, is_whole, ~is_whole & ~is_long)
            pairs = np.unique((matrix.first * size + matrix.second)[matrix.first != matrix.second])
            if plan := plan_elimination(size, *np.divmod(pairs, size), max_work):
                return Quadratic(plan, matrix, sides, weights)
        if not is_whole.any():
            raise TooLarge
        spent = np.bincount(squares.groups, costs * (is_whole & (costs > 1)) + 1e-9 * is_whole)
        is_whole &= squares.groups != spent.argmax()


def completed(found: Quadratic, features: Array, deviations: Array, gradients: Array) -> Quadratic:
    """Add what the expansion cannot see, such as a simulator, by regressing the rest of each
    latent's gradient on that latent. The last three arguments have a column for each draw."""
    (size, count), (first, second, own, weights) = deviations.shape, found.matrix
    terms = weights[:, None] * features[own]
    diagonal = _summed(first, terms * (first == second)[:, None], size)
    rest = gradients - _summed(first, terms * deviations[second], size)
    rest -= _summed(second, terms * deviations[first] * (first != second)[:, None], size)
    sides = _at_draws(found.sides, features, (1 + len(found.weights.first), size))
    scales = found.weights.weights[:, None] * features[found.weights.features]
    rest -= sides[0] + np.einsum("rid,rd->id", sides[1:], scales * (sides[1:] * deviations).sum(1))
    variance, mean = np.maximum(deviations.var(1), 1e-200), rest.mean(1)
    slope = (rest * deviations).mean(1) / variance
    noise = np.sqrt(np.maximum(rest.var(1) - slope**2 * variance, 0) / count)
    is_clear = slope * np.sqrt(variance) > SIGNIFICANCE * noise
    is_clear &= slope > 0.1 * np.median(diagonal, 1)
    added = np.where(is_clear, slope, np.where(diagonal.mean(1) > 0, 1e-9, 1) / variance)
    latents, constant = np.arange(size), np.full(size, ONE)
    matrix = found.matrix._replace(weights=weights * (1 + RIDGE * (first == second)))
    is_clear |= np.abs(mean) > SIGNIFICANCE * rest.std(1) / count**0.5
    shift = Entries(0 * latents, latents, constant, mean * is_clear)
    return found._replace(
        matrix=Entries.sum(matrix, Entries(latents, latents, constant, added)),
        sides=Entries.sum(found.sides, shift),
    )


def _summed(rows: Array, terms: Array, size: int) -> Array:
    ones = np.ones(len(rows)), (rows, np.arange(len(rows)))
    return sparse.csr_matrix(ones, (size, len(rows))) @ terms


def _at_draws(entries: Entries, features: Array, shape: tuple[int, int]) -> Array:
    terms = entries.weights[:, None] * features[entries.features]
    flat = _summed(entries.first * shape[1] + entries.second, terms, shape[0] * shape[1])
    return flat.reshape(*shape, -1)


def _convex(expansion: Expansion, squares: Squares) -> Squares:
    """Without the squares whose weight, summed over the features, is negative at some draw."""
    rows, back = np.unique(squares.left, return_inverse=True)
    terms = squares.weights[:, None] * expansion.features.values.rows[squares.features]
    is_convex = _summed(back, terms, len(rows)).min(1)[back] >= 0
    return Squares(*(part[is_convex | (squares.left != squares.right)] for part in squares))


def _as_entries(expansion: Expansion, form: Form) -> Entries:
    """The terms that have a latent, by their row and that latent."""
    form = form.where(expansion.variables.rows[form.monomials] != ONE)
    latents = expansion.variables.rows[form.monomials] - 1
    return Entries(form.rows, latents, expansion.feature_of.rows[form.monomials], form.weights)


def _multiplied(expansion: Expansion, left: Form, right: Form) -> Entries:
    """The inner product of two forms, by the two latents of each term."""
    size = 1 + max(left.rows.max(initial=0), right.rows.max(initial=0))
    a, b = expansion.matrix(left, size), expansion.matrix(right, size)
    products = np.diff(a.indptr).astype(float) @ np.diff(b.indptr)
    entries = min(products, len(np.unique(a.indices)) * len(np.unique(b.indices)))
    if products > MAX_PRODUCTS or entries > MAX_ENTRIES + 40 * expansion.latents:
        raise TooLarge
    product = (a.T @ b).tocoo()
    ends = product.row, product.col
    features, ratios = expansion.features.products(*(expansion.feature_of.rows[x] for x in ends))
    first, second = (expansion.variables.rows[x] - 1 for x in ends)
    return Entries(first, second, features, product.data * ratios)


def _matrix(
    expansion: Expansion, left: Form, right: Form, is_whole: Array, is_diagonal: Array
) -> Entries:
    """Giving each latent of a square a row of its own leaves just the diagonal."""
    forms = [form.where((is_whole | is_diagonal)[form.rows]) for form in (left, right)]
    keys = [
        x.rows * (expansion.latents + 1)
        + expansion.variables.rows[x.monomials] * is_diagonal[x.rows]
        for x in forms
    ]
    rows = np.split(np.unique(np.concatenate(keys), return_inverse=True)[1], [len(keys[0])])
    forms = [form._replace(rows=own) for form, own in zip(forms, rows, strict=True)]
    first, second, features, weights = _multiplied(expansion, *forms)
    weights = weights * (1 + (first == second))
    return Entries(np.maximum(first, second), np.minimum(first, second), features, weights)
