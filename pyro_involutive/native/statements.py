"""The nodes of a block as C statements, on doubles or on vectors of them."""

import re
from functools import cache
from typing import NamedTuple

from .allocation import Workspace
from .fusion import Block
from .graph import LOOKUP, Buffer, Expr, Store

_FLAG = " ? 1.0 : 0.0"
_OPERAND = re.compile(r"\{(\d)\}(?: ([!=])= 0(?![.\dx]))?")


class _Formula(NamedTuple):
    """`text` has a field for each use of an operand: as a number, or as a test for zero."""

    text: str
    uses: list[tuple[int, str]]
    is_test: bool


@cache
def _formula(code: str, is_vector: bool) -> _Formula:
    if is_test := code.endswith(_FLAG) and code.count("?") == 1:
        code = code.removesuffix(_FLAG)
    code = _on_vectors(code) if is_vector else code
    uses = [(int(index), test) for index, test in _OPERAND.findall(code)]
    return _Formula(_OPERAND.sub("{}", code), uses, is_test)


def _on_vectors(code: str) -> str:
    """C has no conditional operator for vectors. Those of our formulas nest only at their end."""
    if " ? " in code:
        condition, rest = code.split(" ? ", 1)
        return f"CHOOSE({', '.join(map(_on_vectors, (condition, *rest.split(' : ', 1))))})"
    return re.sub(r"\b([a-z]\w*)\(", r"v_\1(", code) if "{" in code else f"ALL({code})"


class Statements:
    """Straight-line code. In its text `$k` stands for `offsets[k]`, so that blocks which differ
    only in where their operands lie can share a function."""

    number, truth, negation = "double", "int", "!"

    def __init__(self, block: Block, workspace: Workspace) -> None:
        self.block, self.workspace = block, workspace
        self.offsets: list[int] = []
        self.body: list[str] = []
        self._numbers: dict[Expr, str] = {}
        self._truths: dict[Expr, str] = {}

    def text(self) -> str:
        for node in self.block.nodes:
            self._store(node) if isinstance(node, Store) else self._compute(node)
        return "\n".join(self.body)

    def _define(self, kind: str, code: str) -> str:
        self.body.append(f"{kind} v{len(self.body)} = {code};")
        return f"v{len(self.body) - 1}"

    def _place(self, buffer: Buffer, offset: int = 0) -> tuple[str, str]:
        base, offset = self.workspace.locate(buffer, offset)
        self.offsets.append(offset)
        return base, f"${len(self.offsets) - 1}"

    def _element(self, buffer: Buffer, offset: int) -> str:
        return "{}[{}]".format(*self._place(buffer, offset))

    def _compute(self, node: Expr) -> None:
        if node.buffer:
            self._numbers[node] = self._define(self.number, self._look_up(node, node.buffer))
            return
        text, uses, is_test = _formula(node.code, self.number != "double")
        args = node.args
        code = text.format(*[self._test(args[i], t) if t else self.value(args[i]) for i, t in uses])
        if is_test:
            self._truths[node] = self._define(self.truth, code)
        else:
            self._numbers[node] = self._define(self.number, code)

    def _test(self, value: Expr, sign: str) -> str:
        if value in self._truths:
            return self.negation * (sign == "=") + self._truths[value]
        return f"({self.value(value)} {sign}= 0)"

    def value(self, value: Expr) -> str:
        name = self._numbers.get(value)
        if name is None:
            if value in self._truths:
                name = self._as_number(self._truths[value])
            else:
                name = self._load(self.block.imported.get(value, value))
            self._numbers[value] = name
        return name

    def _as_number(self, truth: str) -> str:
        return self._define(self.number, truth)

    def _load(self, source: Expr) -> str:
        if source.buffer is None or source.region is None:
            return source.code
        return self._define(self.number, self._element(source.buffer, source.region.offset))

    def _look_up(self, node: Expr, table: Buffer) -> str:
        assert node.code == LOOKUP
        return "{}[{} + (i64){}]".format(*self._place(table), self.value(node.args[0]))

    def _store(self, store: Store) -> None:
        value = self.value(store.value)
        self.body.append(f"{self._element(store.buffer, store.region.offset)} = {value};")
