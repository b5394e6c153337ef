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


class _Source(NamedTuple):
    """What a tensor depends on."""

    inputs: int  # a bit for each input of the graph
    is_polynomial: bool


class Dependencies:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._firsts = graph, np.array([node.first for node in graph.nodes])
        self._sources: list[_Source] = []
        self._products: list[tuple[_Source, _Source, bool]] = []
        for node in graph.nodes:
            parts = [self._source_of(operand) for operand in node.operands]
            if node.name in (*PRODUCTS, "div") and len(parts) == 2:
                self._products.append((parts[0], parts[1], node.name == "div"))
            is_polynomial = _is_polynomial(node, parts) and all(x.is_polynomial for x in parts)
            self._sources.append(_Source(reduce(or_, (x.inputs for x in parts)), is_polynomial))

    def roles(self, is_free: np.ndarray, is_held: np.ndarray) -> Roles:
        """Of each product or quotient of two free inputs, the side that looks like a scale gives
        hyperparameters: it has few elements, or a function makes it positive. Held inputs belong to
        other kernels, and are hyperparameters too."""
        chosen, ignored = _bits(is_held), _bits(~(is_free | is_held))
        for *sides, is_quotient in self._products:
            left, right = (side._replace(inputs=side.inputs & ~chosen) for side in sides)
            if not (left.inputs | right.inputs) & ignored:
                chosen |= _scale_of(left, right, is_quotient)
        for side in (side.inputs for product in self._products for side in product[:2]):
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
        )

    def _source_of(self, operand: Operand) -> _Source:
        ids, own = operand.ids[operand.ids >= 0], np.zeros(self._graph.inputs, bool)
        own[ids[ids < len(own)]] = True
        nodes = np.bincount(self._firsts.searchsorted(ids[ids >= len(own)], "right") - 1).nonzero()
        parts = [self._sources[index] for index in nodes[0]]
        inputs = reduce(or_, (part.inputs for part in parts), _bits(own))
        return _Source(inputs, all(part.is_polynomial for part in parts))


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
