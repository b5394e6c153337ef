"""A computation as a list of pure operations on numbered elements, and how to run a part again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

CONSTANT = -1


@dataclass(frozen=True, eq=False)
class Operand:
    """A tensor as the number of each of its elements, and the values that they had."""

    ids: np.ndarray
    values: np.ndarray
    device: torch.device

    def __getitem__(self, index: Any) -> "Operand":
        return Operand(self.ids[index], self.values[index], self.device)

    def rearranged(self, fn: Callable[[np.ndarray], np.ndarray]) -> "Operand":
        return Operand(fn(self.ids), fn(self.values), self.device)


class Node(NamedTuple):
    """One operation of a graph.

    Its results are numbered from `first`, in row-major order, one tensor after another. The
    operands of an elementwise node are flat, with one element for each of its results.
    """

    name: str
    fn: Callable[..., Any]
    args: list[Any]
    kwargs: dict[str, Any]
    first: int
    size: int
    is_elementwise: bool

    @property
    def operands(self) -> list[Operand]:
        return [arg for arg in self.args if isinstance(arg, Operand)]

    @property
    def ids(self) -> np.ndarray:
        return np.arange(self.first, self.first + self.size)

    def call(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return the results as one float64 tensor, from a tensor for each operand."""
        remaining = iter(tensors)
        args = (next(remaining) if isinstance(arg, Operand) else arg for arg in self.args)
        result = self.fn(*args, **self.kwargs)
        results = [result] if isinstance(result, Tensor) else result
        if self.is_elementwise:
            return results[0].double()
        return torch.cat([x.reshape(-1).double() for x in results])


@dataclass
class Graph:
    """Operations on numbered elements, of which the first are the arguments."""

    point: Tensor  # the arguments at which it was recorded
    nodes: list[Node] = field(default_factory=list)

    @property
    def inputs(self) -> int:
        return len(self.point)

    @property
    def size(self) -> int:
        return self.nodes[-1].first + self.nodes[-1].size if self.nodes else self.inputs


class Replay:
    """Computes some elements of a graph from its inputs, and nothing that they do not need."""

    def __init__(self, graph: Graph, wanted: np.ndarray, device: torch.device) -> None:
        is_needed = np.zeros(graph.size + 1, bool)  # The last entry stands for the constants.
        is_needed[wanted], kept = True, []
        for node in reversed(graph.nodes):
            if len(own := is_needed[node.first : node.first + node.size].nonzero()[0]):
                own = own if node.is_elementwise else np.arange(node.size)
                operands = [x[own] if node.is_elementwise else x for x in node.operands]
                for operand in operands:
                    is_needed[operand.ids] = True
                kept.append((node, own, operands))
        # Where each element is: in which result, with the inputs as the first, and at which place.
        self._results, self._places = np.zeros(graph.size, int), np.arange(graph.size)
        self._steps: list[tuple[Node, list[Callable[[list[Tensor]], Tensor]]]] = []
        for node, own, operands in reversed(kept):
            self._steps.append((node, [self._reader(operand) for operand in operands]))
            self._results[node.first + own] = len(self._steps)
            self._places[node.first + own] = np.arange(len(own))
        self._read_wanted = self._reader(Operand(wanted, np.zeros(len(wanted)), device))
        self.work, self.inputs = sum(len(own) for _, own, _ in kept), is_needed[: graph.inputs]
        self.operations = len(kept)
        del self._results, self._places

    def __call__(self, inputs: Tensor) -> Tensor:
        """Return the wanted elements. The `inputs` may have a row for each of several points."""
        results = [inputs]
        for node, readers in self._steps:
            tensors = [read(results) for read in readers]
            if inputs.dim() == 1 or node.is_elementwise:
                results.append(node.call(tensors))
            else:
                results.append(torch.stack([node.call(x) for x in zip(*tensors, strict=True)]))
        return self._read_wanted(results)

    def _reader(self, operand: Operand) -> Callable[[list[Tensor]], Tensor]:
        ids, values = operand.ids.ravel(), operand.values.ravel()
        constants = torch.tensor(values[ids == CONSTANT], device=operand.device)
        dtype, shape = constants.dtype, operand.ids.shape
        sources = np.where(ids == CONSTANT, CONSTANT, self._results[ids])
        order = np.argsort(sources, kind="stable")
        picks = {
            source: _picker(self._places[ids[members]], operand.device)
            for source, members in _groups(sources, order)
            if source != CONSTANT
        }
        unsort = _picker(np.argsort(order), operand.device)

        def read(results: list[Tensor]) -> Tensor:
            batch = results[0].shape[:-1]
            parts = [constants.expand(*batch, -1)] if len(constants) or not picks else []
            parts += [pick(results[source]).to(dtype) for source, pick in picks.items()]
            flat = parts[0] if len(parts) == 1 else unsort(torch.cat(parts, -1))
            return flat.reshape((*batch, *shape))

        return read


def _groups(keys: np.ndarray, order: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    distinct, starts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


def _picker(places: np.ndarray, device: torch.device) -> Callable[[Tensor], Tensor]:
    """Return a function that picks these places, by a slice if possible since that is free."""
    if len(places) and (np.diff(places) == 1).all():
        return lambda x: x[..., int(places[0]) : int(places[-1]) + 1]
    index = torch.as_tensor(places, device=device)
    return lambda x: x.index_select(-1, index)
