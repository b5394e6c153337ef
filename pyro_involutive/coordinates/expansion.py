"""The log density to second order in the latents, with the hyperparameters kept in closed form.

Linear operations are followed exactly. A chain of elementwise functions of one linear *base* is
replaced by a parabola, fitted over the spread that the base has in the draws. The result is a sum
of weighted squares as in Gauss-Newton, and it is exact where the latents are jointly Gaussian.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.autograd.functional import jacobian

from ..native.lowering import reduced_axes
from .budget import Budget
from .graph import CONSTANT, Graph, Node, Operand, Replay
from .hyperparameters import Roles
from .polynomials import ONE, Array, Form, Polynomials, Table

FROZEN, FACTOR, LINEAR, CURVED = range(4)  # what an element is
SIDES = np.array([-1.0, 0.0, 1.0])  # three-point Gauss-Hermite quadrature, with a reach of √3 sd
ROUNDING = 1e-12
SUMS = ("sum", "logsumexp")
MAX_LINEARISED = 1000  # results of one operation, each of which takes a backward pass


class Squares(NamedTuple):
    """The quadratic terms of an expansion.

    Term k is `weights[k]` times `features[k]` times the product of two stored rows, each less its
    mean. The terms that one operation gave have the same number in `groups`.
    """

    left: Array
    right: Array
    features: Array
    weights: Array
    groups: Array


class Expansion(Polynomials):
    """Follows a graph from its inputs, and writes each element as a polynomial in the latents.

    Variables 1 to `latents` are the latents less their means. Each later one is a product of two
    stored rows, each less its mean.
    """

    def __init__(
        self, graph: Graph, inputs: Tensor, roles: Roles, result: Operand, budget: Budget
    ) -> None:
        super().__init__(len(inputs), budget)
        self._kinds = np.full(graph.size + 1, FROZEN)  # The last entry stands for the constants.
        self._bases = np.zeros(graph.size + 1, int)
        self._points = np.zeros((graph.size + 1, len(SIDES)))  # values at the base's three points
        self._reaches, self._squares = Table(np.zeros(0)), Table(np.zeros(0, int))  # of each row
        self._pairs = Table(np.zeros((0, 3), int))
        self._note_factors(graph, inputs, roles)
        draws = inputs.cpu().numpy().T[ids := roles.is_latent.nonzero()[0]]
        self.latents, self.mean = len(ids), draws.mean(1)
        deviations = self.new_variables(draws - self.mean[:, None])
        own = Form(np.arange(len(ids)), deviations, np.ones(len(ids)))
        self._define(ids, Form.sum(own, Form.constant(self.mean)))
        for node in _needed(graph, roles, result):
            if any(self._is_latent(x).any() for x in node.operands):
                self._follow(node)

    def terms(self, scalar: Operand) -> tuple[Form, Squares]:
        """Return the linear and the quadratic terms of one element."""
        matrix = self.matrix(self._form(scalar), 1)
        form = Form(np.zeros_like(matrix.indices), matrix.indices, matrix.data)
        squares = form.where(is_square := self._is_square(form))
        left, right, groups = self._pairs.rows[
            self.variables.rows[squares.monomials] - self.latents - 1
        ].T
        features = self.feature_of.rows[squares.monomials]
        return form.where(~is_square), Squares(left, right, features, squares.weights, groups)

    def centred(self, numbers: Array, keeps_squares: Array | None = None) -> Form:
        """Return stored rows less their means, by default without their quadratic terms."""
        form = self.stored(numbers)
        is_kept = False if keeps_squares is None else keeps_squares[form.rows]
        form = form.where(~self._is_square(form) | is_kept)
        return Form.sum(form, Form.constant(-self.at_draws(form, len(numbers)).mean(1)))

    def _note_factors(self, graph: Graph, inputs: Tensor, roles: Roles) -> None:
        """Evaluate at the draws all that depends on hyperparameters alone and meets a latent."""
        self._kinds[: graph.inputs] = np.where(roles.is_hyper, FACTOR, FROZEN)
        is_used = np.zeros(graph.size + 1, bool)
        for node, is_known in zip(graph.nodes, roles.is_known, strict=True):
            self._kinds[node.first : node.first + node.size] = FACTOR if is_known else FROZEN
            for operand in () if is_known else node.operands:
                is_used[operand.ids] = True
        ids = (is_used & (self._kinds == FACTOR)).nonzero()[0]
        self.budget.allow(len(ids) * len(inputs))
        self._factors = Replay(graph, ids, inputs.device)(inputs).cpu().numpy().T
        self._bases[ids], self._points[ids] = np.arange(len(ids)), self._factors.mean(1)[:, None]

    def _follow(self, node: Node) -> None:
        if node.is_elementwise:
            self._elementwise(node)
        elif node.name in ("mm", "bmm"):
            self._define(node.ids, self._matrix_product(*node.operands))
        elif node.name == "logsumexp":
            self._define(node.ids, self._log_sum_exp(*_summands(node)[0], node.size))
        elif node.name == "cumsum":
            self._define(node.ids, self._running_sum(node))
        elif spread := _summands(node):
            parts = (self._form(x).moved(rows) for x, rows in spread)
            self._define(node.ids, Form.sum(*parts))
        else:
            with suppress(RuntimeError):  # It has no derivative, and so stays frozen.
                self._define(node.ids, self._tangent(node))

    def _elementwise(self, node: Node) -> None:
        operands = node.operands
        is_latent = np.array([self._is_latent(x) for x in operands])
        bases = np.where(is_latent, [self._bases[x.ids] for x in operands], -1)
        has_one_base = ((bases == bases.max(0)) | ~is_latent).all()
        has_factors = any((self._kinds[x.ids] == FACTOR).any() for x in operands)
        is_linear = node.name in ("add", "sub", "rsub", "mul", "div") and len(operands) == 2
        if has_one_base and not (is_linear and has_factors):
            self._curve(node, node.ids, [self._at_points(x) for x in operands], bases.max(0))
        elif not is_linear:  # It is taken as a sum of functions of one operand each.
            points = [self._at_points(x) for x in operands]
            middles, parts = [x[:, [1, 1, 1]] for x in points], []
            for i in np.flatnonzero(is_latent.any(1)):
                self._curve(node, node.ids, [*middles[:i], points[i], *middles[i + 1 :]], bases[i])
                parts.append(
                    self._form(Operand(node.ids, self._points[node.ids, 1], operands[0].device))
                )
            surplus = Form.constant((1 - len(parts)) * self._points[node.ids, 1])
            self._define(node.ids, Form.sum(surplus, *parts))
        elif node.name in ("mul", "div"):
            exponent = -1 if node.name == "div" else 1
            self._define(node.ids, self._product(operands[0], operands[1], exponent))
        else:
            left, right = map(self._form, operands[:: -1 if node.name == "rsub" else 1])
            sign = node.kwargs.get("alpha", 1) * (1 if node.name == "add" else -1)
            self._define(node.ids, Form.sum(left, right.scaled(sign)))

    def _curve(self, node: Node, ids: Array, points: list[Array], bases: Array) -> None:
        pairs = zip(points, node.operands, strict=True)
        tensors = [torch.tensor(x.astype(operand.values.dtype)) for x, operand in pairs]
        self._points[ids], self._bases[ids] = node.call(tensors).numpy(), bases
        self._kinds[ids] = np.where(bases >= 0, CURVED, FROZEN)

    def _define(self, ids: Array, form: Form) -> None:
        self._bases[ids], self._points[ids] = self._keep(form, len(ids))
        self._kinds[ids] = LINEAR

    def _keep(self, form: Form, size: int) -> tuple[Array, Array]:
        """Store a form, and return its rows' numbers with three points across the spread of each.

        The points stay within the draws, where the model's functions of it are known to be defined.
        """
        draws = self.at_draws(matrix := self.matrix(form, size))
        mean = draws.mean(1)
        room = np.minimum(mean - draws.min(1), draws.max(1) - mean)
        reach = np.maximum(np.minimum(3**0.5 * draws.std(1), room), 1e-9 * np.abs(mean) + 1e-100)
        self._reaches.append(reach)
        self._squares.append(np.full(size, ONE))
        return self.store(matrix), mean[:, None] + reach[:, None] * SIDES

    def _is_latent(self, x: Operand) -> Array:
        return self._kinds[x.ids] >= LINEAR

    def _is_square(self, form: Form) -> Array:
        return self.variables.rows[form.monomials] > self.latents

    def _at_points(self, x: Operand) -> Array:
        is_frozen = self._kinds[x.ids] == FROZEN
        return np.where(is_frozen[:, None], x.values[:, None], self._points[x.ids])

    def _coefficients(self, x: Operand, exponent: int) -> tuple[Array, Array]:
        """Return a feature and a multiplier for each element of an operand without latents."""
        features, multipliers = np.full(len(x.ids), ONE), x.values.astype(float) ** exponent
        if (own := self._kinds[x.ids] == FACTOR).any():
            ids, back = np.unique(x.ids[own], return_inverse=True)
            found = self.features.of_factors(ids, self._factors[self._bases[ids]], exponent)
            features[own], multipliers[own] = found[0][back], found[1][back]
        return features, multipliers

    def _form(self, x: Operand, exponent: int = 1) -> Form:
        kinds, parts = self._kinds[x.ids], []
        kinds = np.where((kinds == LINEAR) & (exponent < 0), CURVED, kinds)
        if len(own := (kinds < LINEAR).nonzero()[0]):
            ones = Form.constant(np.ones(len(own)))
            parts.append(self.times(ones, *self._coefficients(x[own], exponent)).moved(own))
        if len(own := (kinds == LINEAR).nonzero()[0]):
            parts.append(self.stored(self._bases[x.ids[own]]).moved(own))
        if len(own := (kinds == CURVED).nonzero()[0]):
            ids = x.ids[own]
            parts.append(self._parabola(self._bases[ids], self._points[ids] ** exponent).moved(own))
        return Form.sum(Form.constant(np.zeros(0)), *parts)

    def _parabola(self, bases: Array, points: Array) -> Form:
        """Return the parabolas in some stored rows that have these values at their three points.

        Under a convex function a base loses its own quadratic terms, as in Gauss-Newton. Under a
        concave one it keeps them, as in iteratively reweighted least squares.
        """
        (low, middle, high), reach = points.T, self._reaches.rows[bases]
        bend = low - 2 * middle + high
        bend = np.where(np.abs(bend) > ROUNDING * np.abs(points).max(1), bend, 0)
        line = self.centred(bases, keeps_squares=bend <= 0).scaled((high - low) / (2 * reach))
        own = bend.nonzero()[0]
        if len(fresh := np.unique(bases[own][self._squares.rows[bases[own]] == ONE])):
            self._squares.rows[fresh] = self._new_pairs(fresh, fresh)
        square = Form(own, self._squares.rows[bases[own]], (bend / (2 * reach**2))[own])
        return Form.sum(Form.constant(middle), line, square)

    def _new_pairs(self, left: Array, right: Array) -> Array:
        values = self.at_draws(self.centred(left), len(left))
        values *= values if left is right else self.at_draws(self.centred(right), len(right))
        self._pairs.append(np.stack([left, right, np.full(len(left), len(self._pairs.rows))], 1))
        return self.new_variables(values)

    def _product(self, left: Operand, right: Operand, exponent: int = 1) -> Form:
        """Return `left` times `right` to the power of `exponent`."""
        is_left, is_right, parts = self._is_latent(left), self._is_latent(right), []
        if len(own := (~is_right).nonzero()[0]):
            coefficients = self._coefficients(right[own], exponent)
            parts.append(self.times(self._form(left[own]), *coefficients).moved(own))
        if len(own := (is_right & ~is_left).nonzero()[0]):
            coefficients = self._coefficients(left[own], 1)
            parts.append(self.times(self._form(right[own], exponent), *coefficients).moved(own))
        if len(own := (is_left & is_right).nonzero()[0]):
            forms = self._form(left[own]), self._form(right[own], exponent)
            parts.append(self._bilinear(*forms, len(own)).moved(own))
        return Form.sum(Form.constant(np.zeros(0)), *parts)

    def _bilinear(self, left: Form, right: Form, size: int) -> Form:
        """Multiply two forms: exactly if both are linear, and otherwise to first order."""
        (a, a_points), (b, b_points) = self._keep(left, size), self._keep(right, size)
        a_mean, b_mean = a_points[:, 1], b_points[:, 1]
        parts = [left.scaled(b_mean), right.scaled(a_mean), Form.constant(-a_mean * b_mean)]
        if not (self._is_square(left).any() or self._is_square(right).any()):
            parts.append(Form(np.arange(size), self._new_pairs(a, b), np.ones(size)))
        return Form.sum(*parts)

    def _running_sum(self, node: Node) -> Form:
        """Expand a `cumsum`, by spans that double so that terms which cancel never pile up."""
        x, size = node.operands[0], node.size
        axis = (*reduced_axes(x.ids.ndim, node.args[1]), 0)[0]
        places = np.moveaxis(np.arange(size).reshape(x.ids.shape or 1), axis, 0)
        total = self.matrix(self._form(x.rearranged(np.ravel)), size)
        for span in 2 ** np.arange((len(places) - 1).bit_length()):
            later, earlier = places[span:].ravel(), places[:-span].ravel()
            self.budget.allow(2 * total.nnz)
            total += (
                sparse.csr_matrix((np.ones(len(later)), (later, earlier)), (size, size)) @ total
            )
        terms = total.tocoo()
        return Form(terms.row, terms.col, terms.data)

    def _log_sum_exp(self, x: Operand, rows: Array, size: int) -> Form:
        """Expand a `logsumexp` as y + ½ Σ p (x - y)², for the mean softmax p and y = Σ p x."""
        draws = self.at_draws(form := self._form(x), len(rows))
        totals = np.full((size, draws.shape[1]), -np.inf)
        np.logaddexp.at(totals, rows, draws)
        mean = form.scaled(shares := np.exp(draws - totals[rows]).mean(1)).moved(rows)
        numbers, points = self._keep(mean, size)
        gaps = self._keep(Form.sum(form, self.stored(numbers[rows]).scaled(-1)), len(rows))[0]
        squares = Form(rows, self._new_pairs(gaps, gaps), shares / 2)
        rest = totals.mean(1) - points[:, 1] - self.at_draws(squares, size).mean(1)
        return Form.sum(mean, squares, Form.constant(rest))

    def _tangent(self, node: Node) -> Form:
        """Expand any operation to first order, at the means of its operands."""
        flat = [x.rearranged(np.ravel) for x in node.operands]
        means = [self._at_points(x)[:, 1].astype(x.values.dtype) for x in flat]
        tensors = [
            torch.tensor(x).view(y.ids.shape) for x, y in zip(means, node.operands, strict=True)
        ]
        parts = [Form.constant(node.call(tensors).numpy())]
        for i, operand in enumerate(flat):
            if (is_latent := self._is_latent(operand)).any():
                varied = lambda x, i=i: node.call([*tensors[:i], x, *tensors[i + 1 :]])  # noqa: E731
                slopes = jacobian(varied, tensors[i]).reshape(node.size, -1).numpy() * is_latent
                rows, columns = slopes.nonzero()
                offsets = Form.sum(self._form(operand[columns]), Form.constant(-means[i][columns]))
                parts.append(offsets.scaled(slopes[rows, columns]).moved(rows))
        return Form.sum(*parts)

    def _matrix_product(self, left: Operand, right: Operand) -> Form:
        left, right = (x.rearranged(lambda x: x.reshape(-1, *x.shape[-2:])) for x in (left, right))
        (_, rows, _), columns = left.ids.shape, right.ids.shape[2]
        self.budget.allow(left.ids.size * columns)
        a, b = ((x.ids != CONSTANT) | (x.values != 0) for x in (left, right))
        batch, i, k, j = (a[..., None] & b[:, None]).nonzero()
        terms = self._product(left[batch, i, k], right[batch, k, j])
        return terms.moved((batch * rows + i) * columns + j)


def _needed(graph: Graph, roles: Roles, result: Operand) -> list[Node]:
    """Return, in order, the nodes whose expansion can reach that of `result`.

    An operation that is too large to linearise stays frozen, so what only leads up to it need not
    be expanded. The covariance of a Gaussian process before its factorisation is such a case.
    """
    is_needed, nodes = np.zeros(graph.size + 1, bool), []
    is_needed[result.ids] = True
    marked = zip(graph.nodes, roles.is_known, roles.is_ignored, strict=True)
    for node, *is_left_out in reversed(list(marked)):
        if is_needed[node.ids].any() and not any(is_left_out) and _can_be_followed(node):
            nodes.append(node)
            for operand in node.operands:
                is_needed[operand.ids] = True
    return nodes[::-1]


def _can_be_followed(node: Node) -> bool:
    has_rule = node.is_elementwise or node.name in ("mm", "bmm", "put", "cumsum", *SUMS)
    operands = sum(x.ids.size for x in node.operands)
    return has_rule or (node.size <= MAX_LINEARISED and operands <= 10**4)


def _summands(node: Node) -> list[tuple[Operand, Array]]:
    """Return the terms of an operation that only adds, and the element that each goes to."""
    x = node.operands[0]
    shape, flat = x.ids.shape, x.rearranged(np.ravel)
    if node.name == "put":
        offsets, added = (operand.rearranged(np.ravel) for operand in node.operands[1:])
        return [(flat, np.arange(node.size)), (added, offsets.values)]
    if node.name not in SUMS:
        return []
    axes = reduced_axes(len(shape), node.args[1] if len(node.args) > 1 else None)
    kept = [1 if axis in axes else size for axis, size in enumerate(shape)]
    return [(flat, np.broadcast_to(np.arange(node.size).reshape(kept), shape).ravel())]
