"""One block as the body of a C function."""

from collections.abc import Callable

from .fusion import Block
from .graph import Buffer, Expr, Region, Store

Address = Callable[[Buffer, int], str]

_NEUTRAL = {"+": "0.0", "*": "1.0", "max": "-INFINITY"}
_COMBINE = {"+": "{0} += {1};", "*": "{0} *= {1};", "max": "{0} = {1} > {0} ? {1} : {0};"}


class BlockWriter:
    """Writes a block. A loop takes its pointers as `arguments`, so equal loops compile once."""

    def __init__(self, block: Block, address: Address) -> None:
        self.block, self.address = block, address
        self.arguments: dict[str, str] = {}
        self._names: dict[Expr, str] = {}
        self._before: list[str] = []
        self._inside: list[str] = []
        self._reductions: list[tuple[str, str, str]] = []  # accumulator, operator, destination
        for node in block.nodes:
            if isinstance(node, Store):
                self._store(node)
            else:
                table = node.buffer and self._pointer(node.buffer, 0)
                value = node.code.format(*map(self._name, node.args), buffer=table)
                self._define(node, value, self._inside)

    def lines(self) -> list[str]:
        if not self.block.domain:
            return self._before + self._inside
        *outer, inner = (
            f"for (long i{axis} = 0; i{axis} < {size}; i{axis}++) {{"
            for axis, size in enumerate(self.block.domain)
        )
        clauses = "".join(f" reduction({op}:{name})" for name, op, _ in self._reductions)
        return [
            *self._before,
            *outer,
            *(f"double {name} = {_NEUTRAL[op]};" for name, op, _ in self._reductions),
            "#pragma omp simd" + clauses,
            inner,
            *self._inside,
            "}",
            *(_COMBINE[op].format(element, name) for name, op, element in self._reductions),
            "}" * len(outer),
        ]

    def _pointer(self, buffer: Buffer, offset: int) -> str:
        address = self.address(buffer, offset)
        if not self.block.domain:
            return address
        return self.arguments.setdefault(address, f"p{len(self.arguments)}")

    def _element(self, buffer: Buffer, region: Region) -> str:
        terms = (f"i{axis} * {stride}" for axis, stride in enumerate(region.strides) if stride)
        return f"{self._pointer(buffer, region.offset)}[{' + '.join(terms) or 0}]"

    def _define(self, value: Expr, code: str, lines: list[str]) -> None:
        self._names[value] = f"v{len(self._names)}"
        lines.append(f"double {self._names[value]} = {code};")

    def _name(self, value: Expr) -> str:
        if value not in self._names:
            source = self.block.imported.get(value, value)
            if source.buffer is None or source.region is None:
                return source.code
            invariant = self.block.domain and not source.domain
            element = self._element(source.buffer, source.region)
            self._define(value, element, self._before if invariant else self._inside)
        return self._names[value]

    def _store(self, store: Store) -> None:
        value, element = self._name(store.value), self._element(store.buffer, store.region)
        if store.combine is None:
            self._inside.append(f"{element} = {value};")
            return
        size, start = store.buffer.size, self._pointer(store.buffer, 0)
        self._before.append(
            f"for (long i = 0; i < {size}; i++) {start}[i] = {_NEUTRAL[store.combine]};"
        )
        if store.region.strides[-1] == 0:
            accumulator = f"a{len(self._reductions)}"
            self._reductions.append((accumulator, store.combine, element))
            element = accumulator
        self._inside.append(_COMBINE[store.combine].format(element, value))
