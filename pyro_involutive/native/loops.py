"""A block over a domain as a nest of loops in vectors, which threads may share."""

import math
from collections.abc import Collection
from typing import NamedTuple

from .allocation import ALIGNMENT, Workspace
from .fusion import Block
from .graph import DOT, Buffer, Expr, Shape, Store
from .nests import Nest, function_of, is_call
from .statements import Statements

COPIES, MAX_COPIED = 4, 8192

CACHED = 2**21  # doubles; a larger matrix comes from main memory each time


class _Reduction(NamedTuple):
    neutral: str
    step: str
    across_lanes: str


_REDUCTIONS = {
    "+": _Reduction("0.0", "{0} + {1}", "sum_of"),
    "*": _Reduction("1.0", "{0} * {1}", "product_of"),
    "max": _Reduction("-INFINITY", "CHOOSE({1} > {0}, {1}, {0})", "max_of"),
}
_FOLDS = {"+": "'+'", DOT: "'+'", "*": "'*'", "max": "'>'"}


class Loop(Statements):
    """With several `chunks` it takes one of them as an argument, and `folds` follow them all."""

    number, truth, negation = "V", "Mask", "~"

    def __init__(self, block: Block, workspace: Workspace) -> None:
        super().__init__(block, workspace)
        self._nest = nest = Nest(block, workspace.home)
        self._axis, self._has_tail, self.chunks = nest.axis, nest.has_tail, nest.chunks
        self.folds: list[str] = []
        self.scratch: list[Buffer] = []
        self._kept: dict[Expr, str] = {}  # for all stages: an invariant, or an element of a tile
        self._masked: dict[str, str] = {}
        # What comes before and after the nest, and before and after each row of a stage.
        self._before: list[str] = []
        self._after: list[str] = []
        self._opening: list[str] = []
        self._closing: list[str] = []

    def text(self) -> str:
        stages, texts = self._nest.stages, []
        for index, nodes in enumerate(stages):
            later = {arg for stage in stages[index + 1 :] for node in stage for arg in node.args}
            texts.append(self._stage(nodes, later))
        return "\n".join([*self._before, self._nest.around_stages("\n".join(texts)), *self._after])

    def _stage(self, nodes: list[Expr | Store], needed_later: Collection[Expr | Store]) -> str:
        self.body, self._opening, self._closing, self._numbers, self._truths = [], [], [], {}, {}
        self._masked, calls = {}, []
        for node in nodes:
            if isinstance(node, Store):
                self._store(node)
            elif is_call(node):
                tile = self._keep(node, self.value(node.args[0]))
                calls.append(f"tile_{function_of(node.code)}({tile}, k);")
            else:
                self._compute(node)
                if node in needed_later:
                    self._keep(node, self.value(node))
        return "\n".join([self._nest.around_stage(self._opening, self.body, self._closing), *calls])

    def _tile(self) -> str:
        self._before.append(f"V x{len(self._before)}[TILE / W];")
        return f"x{len(self._before) - 1}"

    def _keep(self, node: Expr, value: str) -> str:
        self._kept[node] = f"{(tile := self._tile())}[k]"
        self.body.append(f"{tile}[k] = {value};")
        return tile

    def _pointer(self, buffer: Buffer, offset: int = 0, kind: str = "double") -> str:
        base, offset_field = self._place(buffer, offset)
        name = f"p{len(self._before)}"
        self._before.append(f"{kind} *{name} = ({kind} *)({base} + {offset_field});")
        return name

    def _moving(self, pointer: str, strides: tuple[int, ...]) -> str:
        return " + ".join([pointer, *(f"i{a} * {x}" for a, x in enumerate(strides) if x)])

    def _invariant(self, source: Expr, code: str) -> str:
        self._kept[source] = name = f"s{len(self._before)}"
        self._before.append(f"V {name} = ALL({code});")
        return name

    def _as_number(self, truth: str) -> str:
        return self._define("V", f"KEEP({truth}, ALL(1.0))")

    def _load(self, source: Expr) -> str:
        if source in self._kept:
            return self._kept[source]
        if source.buffer is None or source.region is None:
            return self._invariant(source, source.code)
        if not source.domain:
            return self._invariant(source, self._element(source.buffer, source.region.offset))
        strides = source.region.strides
        at = self._moving(self._pointer(source.buffer, source.region.offset), strides)
        return self._define("V", self._read(at, strides[self._axis]))

    def _read(self, at: str, stride: int) -> str:
        if stride == 0:
            return f"ALL(*({at}))"
        if stride == 1:
            return f"LOAD({at})" if self._has_tail else f"AT({at})"
        if self._has_tail:
            return f"LOAD_STRIDED({at}, {stride})"
        return f"(V){{LANES(STEP, {at}, {stride})}}"

    def _write(self, at: str, stride: int, value: str) -> str:
        if stride == 1:
            return f"STORE({at}, {value});" if self._has_tail else f"AT({at}) = {value};"
        if self._has_tail:
            return f"STORE_STRIDED({at}, {stride}, {value});"
        return f"LANES(PUT, {at}, {stride}, {value});"

    def _indices(self, index: Expr, shifts: Shape = (0,)) -> str:
        """Constant indices as integers, laid out for this nest."""
        assert index.buffer and index.region
        table, strides = self.workspace.integers(index.buffer, index.region, self._axis, shifts)
        return self._moving(self._pointer(table, kind="int"), strides)

    def _product(self, function: str, result: str, rows: Expr, factors: str) -> str:
        """A call on a tile. Converting floats pays only where memory is slower than arithmetic."""
        assert rows.buffer and rows.region
        (columns,), is_far = rows.region.strides, rows.buffer.size > CACHED
        singles = self.workspace.singles(rows.buffer) if is_far else None
        kind = "float" if singles else "double"
        tile = f"{self._pointer(singles or rows.buffer, kind=kind)} + t * {columns}"
        return f"{function}_{kind}({result}, {tile}, {is_far:d}, {factors}, {columns});"

    def _look_up(self, node: Expr, table: Buffer) -> str:
        (index,), pointer = node.args, self._pointer(table)
        if node.code == DOT:
            tile = self._tile()
            self._opening.append(self._product("rows_times", tile, index, pointer))
            return f"{tile}[k]"
        if index.is_constant:
            return f"(V){{LANES(PICK, {pointer}, {self._indices(index)})}}"
        return f"(V){{LANES(PICK_AT, {pointer}, {self._live(self.value(index), '0.0')})}}"

    def _live(self, value: str, neutral: str) -> str:
        if not self._has_tail:
            return value
        code = f"KEEP(live, {value})" if neutral == "0.0" else f"CHOOSE(live, {value}, {neutral})"
        if code not in self._masked:
            self._masked[code] = self._define("V", code)
        return self._masked[code]

    def _store(self, store: Store) -> None:
        value, region = self.value(store.value), store.region
        if store.combine is None:
            at = self._moving(self._pointer(store.buffer, region.offset), region.strides)
            self.body.append(self._write(at, region.strides[self._axis], value))
        elif store.at is None:
            self._reduce(store, value, _REDUCTIONS[store.combine])
        elif store.combine == DOT:
            self._multiply(store, self._live(value, "0.0"), store.at)
        else:
            self._scatter(store, self._live(value, "0.0"), store.at)

    def _scatter(self, store: Store, value: str, index: Expr) -> None:
        """Each addition to a sum waits for the one before, so if there are few sums, neighbours
        go to different copies of them."""
        size = store.buffer.size
        shifts: Shape = (0,)
        if 2 * COPIES * size <= min(math.prod(store.domain) / self.chunks, MAX_COPIED):
            sums, total = f"c{len(self._before)}", COPIES * size
            self._before.append(f"double {sums}[{total}]; fill({sums}, {total}, 0.0);")
            self._after.append(
                f"fold({self._target(store)}, {sums}, {size}, {size}, {COPIES}, '+');"
            )
            shifts = tuple(range(0, total, size))
        else:
            sums = self._target(store, "0.0")
        self.body.append(f"LANES(ADD_AT, {sums}, {self._indices(index, shifts)}, {value});")

    def _target(self, store: Store, start: str | None = None) -> str:
        """Where a reduction goes, filled with `start`. Chunks that would share it get a copy."""
        size = store.buffer.size
        if self.chunks == 1 or store.region.strides[self._nest.long_axis]:
            target = self._pointer(store.buffer)
        else:
            room = size + -size % ALIGNMENT
            self.scratch.append(copies := Buffer(room * self.chunks))
            self._before.append(f"{(target := self._pointer(copies))} += chunk * {room};")
            ends = ", ".join(map(self.workspace.address, (store.buffer, copies)))
            kind = _FOLDS[str(store.combine)]
            self.folds.append(f"fold({ends}, {size}, {room}, {self.chunks}, {kind});")
        if start:
            self._before.append(f"fill({target}, {size}, {start});")
        return target

    def _reduce(self, store: Store, value: str, kind: _Reduction) -> None:
        strides = store.region.strides
        is_direct = not any(strides) or (self._nest.is_final(store) and not self._nest.cuts_rows)
        at = self._moving(self._target(store, None if is_direct else kind.neutral), strides)
        if stride := strides[self._axis]:
            old = self._define("V", self._read(at, stride))
            new = self._define("V", kind.step.format(old, value))
            self.body.append(self._write(at, stride, new))
            return
        total = f"a{len(self._before)}"
        self.body.append(f"{total} = {kind.step.format(total, self._live(value, kind.neutral))};")
        is_per_row = any(strides)
        self._before.append(f"V {total} = ALL({kind.neutral});")
        self._opening += [f"{total} = ALL({kind.neutral});"] * is_per_row
        result = f"{kind.across_lanes}({total})"
        if not is_direct:
            result = f"({kind.step.format(f'ALL(*({at}))', f'ALL({result})')})[0]"
        (self._closing if is_per_row else self._after).append(f"*({at}) = {result};")

    def _multiply(self, store: Store, value: str, rows: Expr) -> None:
        size, target, tile = store.buffer.size, self._target(store), self._tile()
        sums = f"{tile}_sums"
        self._before.append(f"V {sums}[{size}]; fill((double *){sums}, {size} * W, 0.0);")
        self.body.append(f"{tile}[k] = {value};")
        self._closing.append(self._product("times_rows", sums, rows, tile))
        self._after.append(f"for (i64 j = 0; j < {size}; j++) {target}[j] = sum_of({sums}[j]);")
