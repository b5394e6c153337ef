"""A traced function as C source."""

import re
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
import torch

from .allocation import Workspace
from .errors import WRONG_ASSUMPTION
from .fusion import Block, Step, schedule
from .graph import Buffer, Routine, Scope
from .hoisting import watched
from .loops import Loop
from .rolling import rolled
from .statements import Statements
from .threads import POOL

STEPS_PER_FUNCTION = 100
FUNCTION_LENGTH = 300  # An empty function takes as long to compile as so many characters.
_PLAIN, _CHUNK = "void {}(FRAME, const i64 *at)", "void {}(FRAME, const i64 *at, i64 chunk)"
_FALLIBLE = "int {}(FRAME, const i64 *at)"


class _Function(NamedTuple):
    name: str
    calls: list[Sequence[int]]  # the offsets that each gives it


class Emitter:
    """Writes `int run(w, io, links)`, and `run_apart` for results that are none of the arguments.

    `w` is the workspace, `io` points at the arguments and results, and `links` at BLAS, callbacks
    and other compiled functions. `redo` is the link of a callback that makes the whole call
    eagerly, should the trace not hold for it.
    """

    def __init__(
        self, scope: Scope, arguments: list[Buffer], results: list[Buffer], redo: int | None
    ) -> None:
        self.workspace, self.work = Workspace(arguments + results), 0
        self._link = scope.link
        self._functions: dict[tuple[str, str], _Function] = {}
        self._tables: list[int] = []
        entry = self._scope(scope)
        staging = [n for x in results for n in (self.workspace.fresh(x.size), x.size)]
        staging_at = self._table([len(arguments), len(results), *staging])
        tables = torch.from_numpy(np.array(self._tables, np.int64).view(np.float64))
        address = self.workspace.address(Buffer(len(tables), data=tables))
        eager = "status" if redo is None else f"((Callback)links[{redo}])(io)"
        self.source = (
            f"#define TABLES ((const i64 *){address})\n{self._definitions()}#if HALVES & 1\n"
            f"EXPORT int run_apart(FRAME) {{ int status = {entry}; "
            f"return status == {WRONG_ASSUMPTION} ? {eager} : status; }}\n"
            f"EXPORT int run(FRAME) {{ return staged(run_apart, w, io, links, {staging_at}); }}\n"
            "#endif\n"
        )

    def _definitions(self) -> str:
        """The halves can be compiled at the same time, since nothing is inlined."""
        heads, bodies, lengths = [], [], [0, 0]
        for (kind, body), (name, calls) in self._functions.items():
            heads.append(head := "OWN " + kind.format(name))
            lengths[half := lengths.index(min(lengths))] += len(body) + FUNCTION_LENGTH
            bodies.append(f"#if HALVES & {1 + half}\n{head} {{\n{_filled(body, calls)}\n}}\n#endif")
        return ";\n".join([*heads, "\n".join(bodies)]) + "\n"

    def _table(self, numbers: Sequence[int]) -> str:
        self._tables += numbers
        return f"(TABLES + {len(self._tables) - len(numbers)})" if numbers else "0"

    def _function(self, kind: str, body: str, *calls: Sequence[int]) -> str:
        function = _Function(f"f{len(self._functions)}", [])
        function = self._functions.setdefault((kind, body), function)
        function.calls.extend(calls)
        return function.name

    def _sequence(self, lines: list[str]) -> str:
        """A call that runs `lines` and returns a status."""
        if len(lines) > STEPS_PER_FUNCTION:
            starts = range(0, len(lines), STEPS_PER_FUNCTION)
            calls = [self._sequence(lines[start : start + STEPS_PER_FUNCTION]) for start in starts]
            return self._sequence([f"TRY({call});" for call in calls])
        return self._function(_FALLIBLE, "\n".join([*lines, "return 0;"])) + "(w, io, links, 0)"

    def _loop(self, body: str, turns: list[list[int]]) -> str:
        name = self._function(_FALLIBLE, f"{body}\nreturn 0;", *turns)
        at = [offset for turn in turns for offset in turn]
        call = f"{name}(w, io, links, (const i64 *){self._table(at)} + k * {len(turns[0])})"
        return f"for (i64 k = 0; k < {len(turns)}; k++) TRY({call});"

    def _scope(self, scope: Scope) -> str:
        steps, hoisted = schedule(scope)
        seldom = {x for x in steps if (x.is_hoisted if isinstance(x, Block) else x in hoisted)}
        dying = self.workspace.plan(scope, steps, _lasting(scope, steps, seldom) if seldom else {})
        is_current, lines = self._watch(watched(hoisted)) if hoisted else ("", [])
        for time, step in enumerate(steps):
            line = self._block(step) if isinstance(step, Block) else self._routine(step)
            lines.append(f"if (!{is_current}) {{ {line} }}" if step in seldom else line)
            self.workspace.release(dying[time])
        lines += filter(None, (self._copy(*pair) for pair in scope.results))
        lines += [f"{is_current} = 1;"] if hoisted else []
        return self._sequence([x if isinstance(x, str) else self._loop(*x) for x in rolled(lines)])

    def _watch(self, spans: Sequence[tuple[Buffer, int, int]]) -> tuple[str, list[str]]:
        """A flag for whether hoisted results are current, and the lines that may clear it."""
        fresh, address = self.workspace.fresh, self.workspace.address
        flag = f"w[{fresh(1)}]"
        return flag, [
            f"watch(&{flag}, w + {fresh(count)}, {address(buffer, start)}, {count});"
            for buffer, start, count in spans
        ]

    def _block(self, block: Block) -> str:
        writer = (Loop if block.domain else Statements)(block, self.workspace)
        body, at = writer.text(), self._table(writer.offsets)
        self.work += sum(node.work for node in block.nodes)
        if not isinstance(writer, Loop) or writer.chunks == 1:
            return f"{self._function(_PLAIN, body, writer.offsets)}(w, io, links, {at});"
        self.workspace.release(writer.scratch)
        name, pool = self._function(_CHUNK, body, writer.offsets), self._link(POOL)
        call = f"((Parallel)links[{pool}])({name}, w, io, links, {at}, {writer.chunks});"
        return " ".join([call, *writer.folds])

    def _routine(self, routine: Routine) -> str:
        self.work += routine.work
        reads = list(map(self.workspace.address, routine.reads))
        writes = list(map(self.workspace.address, routine.writes))
        copies = map(self._copy, routine.writes[: routine.updates], routine.reads)
        body = routine.body and self._scope(routine.body)
        return "".join(copies) + routine.code.format(r=reads, w=writes, body=body)

    def _copy(self, target: Buffer, source: Buffer) -> str:
        to, start = map(self.workspace.address, (target, source))
        if to == start:
            return ""
        return f"*{to} = *{start};" if target.size == 1 else f"COPY({to}, {start}, {target.size});"


def _filled(body: str, calls: Sequence[Sequence[int]]) -> str:
    """An offset that is the same in all calls is written out, and the others are looked up."""
    columns = enumerate(zip(*calls, strict=True))
    fields = [str(x[0]) if x.count(x[0]) == len(x) else f"at[{k}]" for k, x in columns]
    return re.sub(r"\$(\d+)", lambda field: fields[int(field[1])], body)


def _lasting(scope: Scope, steps: Sequence[Step], seldom: Container[Step]) -> dict[Buffer, None]:
    """The buffers of hoisted steps that other steps read."""
    read = {buffer for step in steps if step not in seldom for buffer in step.buffers}
    read.update(source for _, source in scope.results)
    return dict.fromkeys(x for step in steps if step in seldom for x in step.buffers if x in read)
