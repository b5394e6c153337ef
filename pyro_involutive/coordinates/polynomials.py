"""Sparse vectors that are linear in some variables, with coefficients that are products of others.

A *factor* is an element of the graph that depends on hyperparameters alone, and a *feature* is a
product of factors and their reciprocals. A *monomial* is a variable times a feature. Each is known
by its values at a few draws, which also show when two features differ only by a constant.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .budget import Budget

ONE = 0  # the number of the variable, the feature and the monomial that are constant
DENSE_SHARE = 0.2  # A row or a column that has this share of its entries is treated as dense.

Array = np.ndarray
Powers = tuple[tuple[int, int], ...]  # factors, each with an exponent of 1 or -1


class Table:
    """An array that grows at its end."""

    def __init__(self, rows: Array) -> None:
        self._room, self.rows = rows, rows

    def append(self, rows: Array) -> Array:
        """Add rows, and give their numbers."""
        old, new = len(self.rows), len(self.rows) + len(rows)
        if new > len(self._room):
            self._room = np.empty((2 * new, *self.rows.shape[1:]), self.rows.dtype)
            self._room[:old] = self.rows
        self._room[old:new], self.rows = rows, self._room[:new]
        return np.arange(old, new)


class Form(NamedTuple):
    """A vector of sums: `weights[k]` times `monomials[k]` is a term of element `rows[k]`."""

    rows: Array
    monomials: Array
    weights: Array

    @staticmethod
    def constant(values: Array) -> "Form":
        return Form(np.arange(len(values)), np.full(len(values), ONE), values.astype(float))

    @staticmethod
    def sum(*forms: "Form") -> "Form":
        return Form(*map(np.concatenate, zip(*forms, strict=True)))

    def scaled(self, factors: Any) -> "Form":
        """Multiply each element by a number."""
        factors = factors[self.rows] if np.ndim(factors) else factors
        return self._replace(weights=self.weights * factors)

    def moved(self, rows: Array) -> "Form":
        """Move element i to `rows[i]`, and add up those that meet."""
        return self._replace(rows=rows[self.rows])

    def where(self, kept: Array) -> "Form":
        return Form(*(part[kept] for part in self))


class Features:
    """The features so far, with their `values` at the draws and the `powers` that make them up."""

    def __init__(self, draws: int, budget: Budget) -> None:
        self._budget = budget
        self.values, self._probe = Table(np.ones((1, draws))), np.sin(np.arange(1, draws + 1) ** 2)
        self.powers: list[Powers] = [()]
        self._known = {float(self._keys(self.values.rows)[0][0]): ONE}

    def of_factors(self, ids: Array, values: Array, exponent: int) -> tuple[Array, Array]:
        """Return a feature and a multiplier for each of these factors, or for its reciprocal."""
        return self._found(values**exponent, lambda i: ((int(ids[i]), exponent),))

    def products(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return a feature and a multiplier for each product of two features."""
        keys, back = np.unique(left * (count := len(self.powers)) + right, return_inverse=True)
        (a, b), values = np.divmod(keys, count), self.values.rows
        self._budget.allow(len(keys) * values.shape[1] // 2)
        found = self._found(values[a] * values[b], lambda i: self.powers[a[i]] + self.powers[b[i]])
        return found[0][back], found[1][back]

    def _keys(self, values: Array) -> tuple[Array, Array]:
        largest = np.abs(values).argmax(1)
        shapes = values / values[np.arange(len(values)), largest, None]
        return (shapes @ self._probe).round(10), largest

    def _found(self, values: Array, powers: Callable[[int], Powers]) -> tuple[Array, Array]:
        is_void = ~(np.isfinite(values).all(1) & values.any(1))
        values = np.where(is_void[:, None], 1.0, values)
        keys, largest = self._keys(values)
        keys, first, back = np.unique(keys, return_index=True, return_inverse=True)
        fresh = [i for i, key in enumerate(keys.tolist()) if key not in self._known]
        numbers = self.values.append(values[first[fresh]])
        self._known.update(zip(keys[fresh].tolist(), numbers.tolist(), strict=True))
        self.powers += map(powers, first[fresh])
        features = np.array([self._known[key] for key in keys.tolist()], int)[back]
        ratios = values[np.arange(len(values)), largest] / self.values.rows[features, largest]
        return features, np.where(is_void, 0.0, ratios)


class Polynomials:
    """The monomials in use, and stored forms with their values at the draws."""

    def __init__(self, draws: int, budget: Budget) -> None:
        self.features, self.budget = Features(draws, budget), budget
        self.variables = Table(np.array([ONE]))  # of each monomial
        self.feature_of = Table(np.array([ONE]))
        self._plain = Table(np.array([ONE]))  # for each variable, the monomial that is just it
        self._values, self._known = Table(np.ones((1, draws))), {ONE: ONE}
        self._starts = Table(np.zeros(1, int))
        self._monomials, self._weights = Table(np.zeros(0, int)), Table(np.zeros(0))

    def new_variables(self, values: Array) -> Array:
        """Add variables that have these values at the draws, and return their monomials."""
        monomials = self._values.append(values)
        self.variables.append(self._plain.append(monomials))
        self.feature_of.append(np.full(len(values), ONE))
        return monomials

    def times(self, form: Form, features: Array, multipliers: Any = 1.0) -> Form:
        """Multiply each element by a feature and a number."""
        form = form.scaled(multipliers)
        if not features.any():
            return form
        own = self.feature_of.rows[form.monomials]
        products, ratios = self.features.products(own, features[form.rows])
        monomials = self._monomials_of(self.variables.rows[form.monomials], products)
        return Form(form.rows, monomials, form.weights * ratios)

    def without_features(self, form: Form, is_meant: Array) -> Form:
        """Drop the features from the terms of those latents for which `is_meant` holds."""
        variables = self.variables.rows[form.monomials]
        is_plain = np.append(False, is_meant)[variables]
        return form._replace(
            monomials=np.where(is_plain, self._plain.rows[variables], form.monomials)
        )

    def matrix(self, form: Form, size: int) -> sparse.csr_matrix:
        form = form.where((form.weights != 0) & np.isfinite(form.weights))
        shape = size, len(self.variables.rows)
        return sparse.csr_matrix((form.weights, (form.rows, form.monomials)), shape)

    def at_draws(self, form: Form | sparse.csr_matrix, size: int = 0) -> Array:
        matrix = self.matrix(form, size) if isinstance(form, Form) else form
        return matrix @ self._values.rows

    def store(self, matrix: sparse.csr_matrix) -> Array:
        """Keep its rows, and give their numbers."""
        self.budget.allow(matrix.nnz, is_kept=True)
        self._monomials.append(matrix.indices)
        self._weights.append(matrix.data)
        return self._starts.append(self._starts.rows[-1] + matrix.indptr[1:]) - 1

    def stored(self, numbers: Array | Sequence[int]) -> Form:
        starts = self._starts.rows[numbers]
        counts = self._starts.rows[1:][numbers] - starts
        self.budget.allow(counts.sum())
        rows = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(rows)) + (starts + counts - counts.cumsum())[rows]
        return Form(rows, self._monomials.rows[places], self._weights.rows[places])

    def _monomials_of(self, variables: Array, features: Array) -> Array:
        monomials, is_mixed = self._plain.rows[variables], features != ONE
        keys, back = np.unique((features << 32 | variables)[is_mixed], return_inverse=True)
        fresh = np.array([key for key in keys.tolist() if key not in self._known], int)
        features, variables = np.divmod(fresh, 1 << 32)
        self.budget.allow(len(fresh) * self._values.rows.shape[1] // 2, is_kept=True)
        values = self._values.rows[self._plain.rows[variables]]
        numbers = self._values.append(values * self.features.values.rows[features])
        self.variables.append(variables)
        self.feature_of.append(features)
        self._known.update(zip(fresh.tolist(), numbers.tolist(), strict=True))
        monomials[is_mixed] = np.array([self._known[key] for key in keys.tolist()], int)[back]
        return monomials
