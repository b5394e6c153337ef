"""Which coordinates to condition on, so that the log density is close to quadratic in the rest."""

from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from .graph import Graph, Node, Operand

LINEAR = {"add", "sub", "rsub", "neg", "sum", "cumsum", "put"}
PRODUCTS = {"mul", "mm", "bmm"}


class Roles(NamedTuple):
    """Inputs that are neither hyperparameters nor latents are ignored, with all that they enter."""

    is_hyper: np.ndarray  # for each input
    is_latent: np.ndarray
    is_known: list[bool]  # for each node, whether it depends on hyperparameters alone
    is_ignored: list[bool]
    adds_logs: bool  # whether a product of positive latents is the exponential of a sum


class _Source(NamedTuple):
    """What a tensor depends on."""

    inputs: int  # a bit for each input of the graph
    curved: int  # those of them that pass through more than sums and products

    @property
    def is_polynomial(self) -> bool:
        return not self.curved


class _Product(NamedTuple):
    sides: list[_Source]
    is_quotient: bool
    is_positive: bool  # whether functions make both sides so


class Dependencies:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._firsts = graph, np.array([node.first for node in graph.nodes])
        self._sources: list[_Source] = []
        self._products: list[_Product] = []
        for node in graph.nodes:
            parts = [self._source_of(operand) for operand in node.operands]
            if node.name in (*PRODUCTS, "div") and len(parts) == 2:
                is_positive = node.is_elementwise and not any(x.is_polynomial for x in parts)
                is_positive = is_positive and all((x.values > 0).all() for x in node.operands)
                self._products.append(_Product(parts, node.name == "div", is_positive))
            inputs, curved = _joined(parts)
            self._sources.append(_Source(inputs, curved if _is_polynomial(node, parts) else inputs))

    def roles(self, is_free: np.ndarray, is_held: np.ndarray, adds_logs: bool = False) -> Roles:
        """Of each product or quotient of two free inputs, the side that looks like a scale gives
        hyperparameters: it has few elements, or a function makes it positive. Held inputs belong to
        other kernels, and are hyperparameters too. With `adds_logs`, two positive sides may both
        stay latent."""
        chosen, ignored = _bits(is_held), _bits(~(is_free | is_held))
        products = sorted(self._products, key=lambda product: adds_logs and product.is_positive)
        for sides, is_quotient, is_positive in products:
            if adds_logs and is_positive and not any(side.inputs & chosen for side in sides):
                continue
            left, right = (side._replace(inputs=side.inputs & ~chosen) for side in sides)
            if not (left.inputs | right.inputs) & ignored:
                chosen |= _scale_of(left, right, is_quotient)
        for first, second in (x.sides[::order] for x in products for order in (1, -1)):
            # A few curved latents beside many linear ones, such as a positive mean of effects,
            # would be linearised with an error that grows without bound as the scale shrinks.
            curved, linear = second.curved & ~chosen, second.inputs & ~second.curved & ~chosen
            is_scaled = first.inputs and not (first.inputs & ~chosen or second.inputs & ignored)
            if is_scaled and 2 * curved.bit_count() <= linear.bit_count():
                chosen |= curved
        for side in (side.inputs for product in self._products for side in product.sides):
            # The mean of many scales goes with them, so that a later stage can whiten those.
            if (
                not side & ignored
                and (side & chosen).bit_count() > 2 * (side & ~chosen).bit_count()
            ):
                chosen |= side
        is_hyper = np.array([digit == "1" for digit in f"{chosen:0{len(is_free)}b}"[::-1]])
        pairs = zip(self._graph.nodes, self._sources, strict=True)
        return Roles(
            is_hyper,
            is_free & ~is_hyper,
            [not source.inputs & ~chosen for source in self._sources],
            [bool(source.inputs & ignored) and node.name not in LINEAR for node, source in pairs],
            adds_logs,
        )

    def _source_of(self, operand: Operand) -> _Source:
        ids, own = operand.ids[operand.ids >= 0], np.zeros(self._graph.inputs, bool)
        own[ids[ids < len(own)]] = True
        nodes = np.bincount(self._firsts.searchsorted(ids[ids >= len(own)], "right") - 1).nonzero()
        parts = [self._sources[index] for index in nodes[0]]
        return _joined([_Source(_bits(own), 0), *parts])


def _joined(parts: list[_Source]) -> _Source:
    return _Source(*(reduce(or_, masks) for masks in zip(*parts, strict=True)))


def _bits(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _is_polynomial(node: Node, parts: list[_Source]) -> bool:
    if node.name in ("pow", "div"):
        is_by_constant = not isinstance(node.args[1], Operand) or not parts[-1].inputs
        return is_by_constant and (node.name == "div" or node.args[1] == 2)
    return node.name in LINEAR | PRODUCTS


def _scale_of(left: _Source, right: _Source, is_quotient: bool) -> int:
    counts = left.inputs.bit_count(), right.inputs.bit_count()
    if not all(counts) or 2 * (left.inputs & right.inputs).bit_count() > max(counts):
        return 0  # One side is free of latents, or both are functions of the same ones.
    left_cost = counts[0] * (2 if left.is_polynomial else 1)
    right_cost = counts[1] * (0.25 if is_quotient else 2 if right.is_polynomial else 1)
    return left.inputs if left_cost < right_cost else right.inputs
