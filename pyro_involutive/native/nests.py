"""The shape of a block's loops: which runs in vectors, which in tiles, and which threads share."""

import math
import re
from collections.abc import Callable
from functools import cache

from .fusion import Block
from .graph import TILE, Buffer, Expr, Store

WIDEST = 8  # lanes; whatever holds for so many holds for the narrower vectors of other processors
# Work is in operations on one element. The chunks depend on it alone, and their results are
# combined in order, so the number of threads changes no digit.
CHUNK_WORK, MIN_CHUNKS, MAX_CHUNKS = 250_000, 4, 32
FUNCTION_WORK, IRREGULAR_WORK = 25, 8
INSTRUCTIONS = {"fabs", "single", "sqrt", "rint", "floor", "ceil", "trunc"}


@cache
def function_of(code: str) -> str | None:
    """The name of a function such as `exp`, if the formula is just a call of it."""
    call = re.fullmatch(r"(\w+)\(\{0\}\)", code)
    return call[1] if call and call[1] not in INSTRUCTIONS else None


class Nest:
    """A function is a long chain of dependent instructions, which the processor overlaps only if
    little stands between two calls. So the loop goes by tiles and `stages`: each stage runs over
    the tile, and then the functions that the next one needs do."""

    def __init__(self, block: Block, home: Callable[[Buffer], Buffer]) -> None:
        self._block, self._domain = block, (domain := block.domain)
        self.axis = min(reversed(range(len(domain))), key=self._cost_along)  # of the vectors
        self.stages = _stages(block, home)
        self._outer = [axis for axis in range(len(domain)) if axis != self.axis]
        self._is_padded = any(node.is_product for node in block.nodes)  # to whole tiles
        self.has_tail = bool(domain[self.axis] % (TILE if self._is_padded else WIDEST))
        self.is_tiled = self._is_padded or len(self.stages) > 1
        rows = TILE // (WIDEST * math.ceil(domain[self.axis] / WIDEST))
        self._tile = (self._outer[-1], rows) if self._outer and rows > 1 else (self.axis, TILE)
        self.long_axis = domain.index(max(domain))
        self._chunk_length = self._length_of_chunks()
        self.chunks = math.ceil(domain[self.long_axis] / self._chunk_length)

    def is_final(self, store: Store) -> bool:
        """Whether each row completes one element of this reduction."""
        return all(bool(x) != (a == self.axis) for a, x in enumerate(store.region.strides))

    def around_stages(self, stages: str) -> str:
        """The loops down to that over the tiles."""
        heads = [self._head(axis) for axis in self._outer if axis != self._tile[0]]
        if self.is_tiled:
            (low, high), step = self._bounds(self._tile[0]), self._tile[1]
            end = f"t + {step}" if self._is_padded else f"LESSER(t + {step}, {high})"
            heads.append(f"for (i64 t = {low}; t < {high}; t += {step}) {{ i64 end = {end}, k;")
        if self.chunks > 1:
            length, size = self._chunk_length, self._domain[self.long_axis]
            heads.insert(0, f"{{ i64 first = chunk * {length}, last = first + {length};")
            heads[0] += f" last = LESSER(last, {size});"
        return "\n".join([*heads, stages, "}" * len(heads)])

    def around_stage(self, opening: list[str], body: list[str], closing: list[str]) -> str:
        """`opening` and `closing` stand around each row, or its part in a tile. `k` counts the
        tile's vectors."""
        tail = f"TAIL({self._bounds(self.axis)[1]} - i{self.axis});" if self.has_tail else ""
        row = [*opening, self._head(self.axis), tail, *body, "k++;" * self.is_tiled, "}", *closing]
        row = row if self._tile[0] == self.axis else [self._head(self._tile[0]), *row, "}"]
        return "\n".join(filter(None, ["k = 0;" * self.is_tiled, *row]))

    @property
    def cuts_rows(self) -> bool:
        """Whether a row takes several tiles."""
        return self.is_tiled and self._tile[0] == self.axis and self._domain[self.axis] > TILE

    def _bounds(self, axis: int) -> tuple[str, str]:
        is_shared = self.chunks > 1 and axis == self.long_axis
        return ("first", "last") if is_shared else ("0", str(self._domain[axis]))

    def _head(self, axis: int) -> str:
        low, high = ("t", "end") if self.is_tiled and axis == self._tile[0] else self._bounds(axis)
        step = "W" if axis == self.axis else "1"
        return f"for (i64 i{axis} = {low}; i{axis} < {high}; i{axis} += {step}) {{"

    def _cost_along(self, axis: int) -> float:
        """Of vectors along this axis: each strided access is slow, as is each sum of lanes."""
        if len(self._domain) == 1:
            return 0
        vectors, cost = math.ceil(self._domain[axis] / WIDEST), float(self._work_per_element())
        for region in self._block.regions():
            cost += IRREGULAR_WORK * (region.strides[axis] not in (0, 1))
        for store in self._block.stores():
            if any(store.region.strides) and not store.region.strides[axis]:
                cost += IRREGULAR_WORK / vectors
        return cost * vectors / self._domain[axis]

    def _work_per_element(self) -> int:
        def work(node: Expr | Store) -> int:
            if node.is_product:
                return node.work // math.prod(self._domain)
            if isinstance(node, Store):
                return IRREGULAR_WORK if node.at else 1
            return IRREGULAR_WORK if node.buffer else FUNCTION_WORK if is_call(node) else 1

        return sum(map(work, self._block.nodes))

    def _length_of_chunks(self) -> int:
        size, work = (
            self._domain[self.long_axis],
            self._work_per_element() * math.prod(self._domain),
        )
        reductions = [store for store in self._block.stores() if store.combine]
        shared = [x for x in reductions if not x.region.strides[self.long_axis]]
        copies = 4 * IRREGULAR_WORK * sum(store.buffer.size for store in shared)
        chunks = min(MAX_CHUNKS, work // (CHUNK_WORK + copies))
        is_apart = all(x in shared or (self.is_final(x) and not self.cuts_rows) for x in reductions)
        if chunks < MIN_CHUNKS or not is_apart:
            return size
        step = TILE if self.long_axis == self.axis else 1
        return step * math.ceil(size / chunks / step)


def is_call(node: Expr | Store) -> bool:
    return isinstance(node, Expr) and function_of(node.code) is not None


def _stages(block: Block, home: Callable[[Buffer], Buffer]) -> list[list[Expr | Store]]:
    """A call counts to the stage of its argument, and other values to the first that uses them."""
    stages: dict[Expr | Store, int] = {}
    for node in block.nodes:
        stages[node] = max(stages[x] + is_call(x) if x in stages else 0 for x in node.args)
    if not (last := max(stages.values())):
        return [block.nodes]
    needed: dict[Expr, int] = {}
    for node in reversed(block.nodes):
        if isinstance(node, Expr) and not is_call(node):
            stages[node] = needed[node]
        for arg in node.args:
            needed[arg] = min(needed.get(arg, last), stages[node])
    read: dict[Buffer, int] = {}  # A store may overwrite what a later stage reads.
    for node in block.nodes:
        for buffer in (home(x.buffer) for x in node.args if x.buffer):
            read[buffer] = max(read.get(buffer, 0), stages[node])
        if isinstance(node, Store):
            stages[node] = max(stages[node], read.get(home(node.buffer), 0))
    return [[node for node in block.nodes if stages[node] == stage] for stage in range(last + 1)]
