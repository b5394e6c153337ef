"""Which coordinates to condition on, so that the log density is close to quadratic in the rest.

A funnel comes from a product or a quotient of two functions of the position. So one side of each,
the *scale*, is made known by taking its inputs as hyperparameters. The other inputs are latents.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import zip_longest
from operator import or_
from typing import NamedTuple

import numpy as np
import torch

from ..posterior.probes import probes
from .graph import Graph, Node, Operand, Replay

SUMS = {"add", "sub", "rsub"}
LINEAR = {*SUMS, "neg", "sum", "cumsum", "put"}
PRODUCTS = {"mul", "mm", "bmm"}

# An input that enters linearly is whitened exactly, and one that is curved only to first order. So
# a curved side is taken as the scale unless it has so many times more inputs than a linear one.
CURVED_PREFERENCE = 8
# A product whose latents each meet more scales than this would make the transform far dearer than
# the model. It is expanded in both of its sides.
MAX_SCALES = 64


class Roles(NamedTuple):
    """Inputs that are neither hyperparameters nor latents are ignored, with all that they enter."""

    is_hyper: np.ndarray  # for each input
    is_latent: np.ndarray
    is_known: list[bool]  # for each node, whether it depends on hyperparameters alone
    is_ignored: list[bool]


class RunningSum(NamedTuple):
    """A `cumsum` of a tensor along an axis."""

    shape: tuple[int, ...]
    axis: int
    order: int  # It is two for a sum of sums, as in a trend with a wandering slope.
    inputs: np.ndarray  # for each input, whether it is summed so often, and linearly


class _Source(NamedTuple):
    """What a tensor depends on."""

    inputs: int  # a bit for each input of the graph
    curved: int  # those of them that pass through more than sums and products
    width: float  # how many of them enter one element, roughly


class Dependencies:
    """The inputs that each node of a graph depends on, on the way to the log density `result`."""

    def __init__(self, graph: Graph, result: Operand) -> None:
        self._graph, self._firsts = graph, np.array([node.first for node in graph.nodes])
        self._sources: list[_Source] = []
        self._operands: list[list[_Source]] = []
        self._parents: list[list[int]] = []
        for node in graph.nodes:
            parents = [self._nodes_of(operand) for operand in node.operands]
            parts = list(map(self._source_of, node.operands, parents))
            inputs, curved = _joined(parts)
            curved = curved if _is_polynomial(node, parts) else inputs
            width = min(_width(node, parts), inputs.bit_count())
            self._sources.append(_Source(inputs, curved, width))
            self._operands.append(parts)
            self._parents.append([index for own in parents for index in own])
        self._last = self._nodes_of(result)

    def roles(self, is_free: np.ndarray, is_held: np.ndarray) -> Roles:
        """Split the free inputs into hyperparameters and latents. Held inputs belong to other
        kernels, and are hyperparameters too."""
        chosen, ignored = _bits(is_held), _bits(~(is_free | is_held))
        pairs = zip(self._graph.nodes, self._sources, strict=True)
        is_ignored = [bool(x.inputs & ignored) and not _adds_terms(node) for node, x in pairs]
        indices, nodes = self._reaching(is_ignored), self._graph.nodes
        reached = [(nodes[index], self._sources[index]) for index in indices]
        products = [(nodes[i], self._operands[i]) for i in indices if _is_product(nodes[i])]
        refused = 0
        for node, sides in products:
            free = [side._replace(inputs=side.inputs & ~chosen) for side in sides]
            if (scale := _scale_of(free[0], free[1], is_quotient=node.name == "div")) is None:
                continue
            if self._has_too_many_scales(node, scale, free[1 - scale]):
                refused |= free[scale].inputs
            else:
                chosen |= free[scale].inputs
        for inputs, curved, _ in (x for node, x in reached if node.name in SUMS and node.size > 1):
            # A few curved inputs beside many linear ones, such as a positive mean of effects, would
            # be linearised with an error that grows without bound as the effects' scale shrinks.
            if 2 * (curved & ~chosen).bit_count() <= (inputs & ~curved & ~chosen).bit_count():
                chosen |= curved & ~refused
        for inputs, _, width in (side for _, sides in products for side in sides):
            # The mean of many scales goes with them, so that a later stage can whiten those.
            if (inputs & chosen).bit_count() > 2 * max((inputs & ~chosen).bit_count(), width):
                chosen |= inputs
        is_hyper = _mask(chosen, len(is_free))
        is_known = [not source.inputs & ~chosen for source in self._sources]
        return Roles(is_hyper, is_free & ~is_hyper, is_known, is_ignored)

    def running_sums(self) -> Iterator[RunningSum]:
        """Yield each `cumsum` with the inputs that it is linear in, once for each order of sum."""
        # For each node, the inputs that have passed through at least one `cumsum`, two, and so on.
        passed: list[list[int]] = []
        for node, source, parents in zip(
            self._graph.nodes, self._sources, self._parents, strict=True
        ):
            levels = zip_longest(*(passed[parent] for parent in parents), fillvalue=0)
            passed.append([reduce(or_, level) for level in levels])
            if node.name == "cumsum":
                passed[-1].insert(0, source.inputs)
                for order, inputs in enumerate(passed[-1], 1):
                    is_linear = _mask(inputs & ~source.curved, self._graph.inputs)
                    yield RunningSum(node.operands[0].ids.shape, node.args[1], order, is_linear)

    def _reaching(self, is_ignored: list[bool]) -> list[int]:
        """Return the nodes that reach the log density, by way of none that are ignored."""
        reached = set(self._last)
        for index in reversed(range(len(is_ignored))):
            if index in reached and not is_ignored[index]:
                reached.update(self._parents[index])
        return sorted(index for index in reached if not is_ignored[index])

    def _has_too_many_scales(self, node: Node, scale: int, other: _Source) -> bool:
        """Return whether one side of a product differs too much between its rows to be the scale.

        That can only be where the latents of the `other` side meet in many rows. A divisor that
        differs there at all is a predicted noise level, whose coefficients are latents themselves.
        """
        meetings = node.size * other.width**2 / other.inputs.bit_count()
        if not node.is_elementwise or meetings <= MAX_SCALES:
            return False
        most = 1 if node.name == "div" and scale == 1 else MAX_SCALES
        operand, point = node.operands[scale], self._graph.point
        ids, places = np.unique(operand.ids, return_index=True)
        if len(ids) <= most:
            return False
        # Two elements are one scale if they are in the same proportion at a second point.
        nearby = Replay(self._graph, ids, point.device)(point + 1e-3 * probes(point)[0])
        ratios = nearby.cpu() / torch.tensor(operand.values[places])
        return len(ratios.nan_to_num(1.0).round(decimals=11).unique()) > most

    def _nodes_of(self, operand: Operand) -> list[int]:
        ids = operand.ids[operand.ids >= self._graph.inputs]
        return np.bincount(self._firsts.searchsorted(ids, "right") - 1).nonzero()[0].tolist()

    def _source_of(self, operand: Operand, parents: list[int]) -> _Source:
        ids, own = operand.ids[operand.ids >= 0], np.zeros(self._graph.inputs, bool)
        own[ids[ids < len(own)]] = True
        parts = [_Source(_bits(own), 0, float(own.any())), *(self._sources[x] for x in parents)]
        return _Source(*_joined(parts), max(part.width for part in parts))


def _joined(parts: list[_Source]) -> tuple[int, int]:
    return reduce(or_, (x.inputs for x in parts)), reduce(or_, (x.curved for x in parts))


def _bits(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _mask(bits: int, size: int) -> np.ndarray:
    return np.array([digit == "1" for digit in f"{bits:0{size}b}"[::-1]])


def _is_product(node: Node) -> bool:
    return node.name in (*PRODUCTS, "div") and len(node.operands) == 2


def _adds_terms(node: Node) -> bool:
    """Return whether a node may add up terms of the log density that belong to different sites."""
    return node.name in LINEAR and not (node.is_elementwise and node.size > 1)


def _width(node: Node, parts: list[_Source]) -> float:
    """Estimate how many inputs enter one result of a node, counting any repeated ones again."""
    if node.name in ("mm", "bmm"):
        return node.operands[0].ids.shape[-1] * sum(part.width for part in parts)
    pairs = zip(node.operands, parts, strict=True)
    return sum(part.width * max(1, operand.ids.size / max(node.size, 1)) for operand, part in pairs)


def _is_polynomial(node: Node, parts: list[_Source]) -> bool:
    if node.name in ("pow", "div"):
        is_by_constant = not isinstance(node.args[1], Operand) or not parts[-1].inputs
        return is_by_constant and (node.name == "div" or node.args[1] == 2)
    return node.name in LINEAR | PRODUCTS


def _scale_of(left: _Source, right: _Source, is_quotient: bool) -> int | None:
    """Return which side of a product looks like a scale, by being a divisor, curved or small.

    There is none if one side is known already, or if both are functions of the same inputs.
    """
    counts = left.inputs.bit_count(), right.inputs.bit_count()
    if not all(counts) or 2 * (left.inputs & right.inputs).bit_count() > max(counts):
        return None
    left_cost = counts[0] * (1 if left.curved else CURVED_PREFERENCE)
    right_cost = counts[1] * (1 if right.curved else CURVED_PREFERENCE)
    return int(right_cost <= left_cost * (CURVED_PREFERENCE if is_quotient else 1))
