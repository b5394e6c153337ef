"""A traced function as C source, with a plan for its memory."""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence

from .errors import WRONG_ASSUMPTION
from .fusion import Block, schedule
from .graph import Buffer, Routine, Scope
from .hoisting import watched
from .loops import BlockWriter

ALIGNMENT = 8  # doubles in a cache line
STEPS_PER_FUNCTION = 100
FUNCTION_LENGTH = 300  # An empty function takes as long to compile as so many characters.


class Emitter:
    """Writes `int run(w, io, links)`.

    `w` is a workspace of `size` doubles that also holds the constants, `io` points at the
    arguments and results, and `links` at BLAS, callbacks and other compiled functions. `redo` is
    the link of a callback that makes the whole call eagerly, should the trace not hold for it.
    """

    def __init__(self, scope: Scope, io: Sequence[Buffer], redo: int | None) -> None:
        self.size = self.work = 0
        self.offsets: dict[Buffer, int] = {}
        self._io = {buffer: index for index, buffer in enumerate(io)}
        self._homes: dict[Buffer, Buffer] = {}  # whose memory a buffer shares
        self._vacant: dict[int, list[int]] = defaultdict(list)
        self._functions: dict[tuple[str, str, str], str] = {}
        entry = self._scope(scope)
        heads = [
            f"OWN {result} {name}({kind})" for (result, kind, _), name in self._functions.items()
        ]
        bodies = [body for _, _, body in self._functions]
        self.source = "".join(f"{head};\n" for head in heads)
        lengths = [0, 0]  # The halves can be compiled at the same time, since nothing is inlined.
        for head, body in zip(heads, bodies, strict=True):
            lengths[half := lengths.index(min(lengths))] += len(body) + FUNCTION_LENGTH
            self.source += f"#if HALVES & {1 + half}\n{head} {{\n{body}\n}}\n#endif\n"
        self.scalar_length = sum(len(body) for _, kind, body in self._functions if kind == "FRAME")
        eager = "status" if redo is None else f"((Callback)links[{redo}])(io)"
        self.source += (
            f"#if HALVES & 1\nint run(FRAME) {{ int status = {entry}; "
            f"return status == {WRONG_ASSUMPTION} ? {eager} : status; }}\n#endif\n"
        )

    def _function(self, result: str, parameters: str, lines: Iterable[str]) -> str:
        key = (result, parameters, "\n".join(lines))
        return self._functions.setdefault(key, f"f{len(self._functions)}")

    def _sequence(self, lines: list[str]) -> str:
        """A call that runs `lines` and returns a status."""
        if len(lines) > STEPS_PER_FUNCTION:
            starts = range(0, len(lines), STEPS_PER_FUNCTION)
            calls = [self._sequence(lines[start : start + STEPS_PER_FUNCTION]) for start in starts]
            return self._sequence([f"TRY({call});" for call in calls])
        return self._function("int", "FRAME", [*lines, "return 0;"]) + "(w, io, links)"

    def _scope(self, scope: Scope) -> str:
        steps, hoisted = schedule(scope)
        seldom = {x for x in steps if (x.is_hoisted if isinstance(x, Block) else x in hoisted)}
        lasting = self._reserve(scope, steps, seldom)
        last_use = {buffer: step for step in steps for buffer in _buffers(step)}
        for buffer in (*lasting, *(source for _, source in scope.results)):
            last_use.pop(buffer, None)
        expiring = defaultdict(list)
        for buffer, step in last_use.items():
            if buffer.scope is scope:
                expiring[step].append(buffer)
        homes = _built_in_place(scope, steps, self._io)
        self._homes |= {source: home for source, home in homes.items() if source not in lasting}
        is_current, lines = self._watch(watched(hoisted)) if hoisted else ("", [])
        for step in steps:
            line = self._block(step) if isinstance(step, Block) else self._routine(step)
            lines.append(f"if (!{is_current}) {{ {line} }}" if step in seldom else line)
            for buffer in expiring[step]:
                self._vacant[buffer.size].append(self.offsets[buffer])
        for target, source in scope.results:
            if self._homes.get(source) is not target:
                ends = f"{self._address(target)}, {self._address(source)}"
                lines.append(f"COPY({ends}, {target.size});")
        return self._sequence([*lines, f"{is_current} = 1;"] if hoisted else lines)

    def _reserve(
        self, scope: Scope, steps: Sequence[Block | Routine], seldom: Container[Block | Routine]
    ) -> set[Buffer]:
        """Give memory of their own to the results of hoisted steps that other steps read."""
        read = {buffer for step in steps if step not in seldom for buffer in _buffers(step)}
        read.update(source for _, source in scope.results)
        lasting = [x for step in steps if step in seldom for x in _buffers(step) if x in read]
        for buffer in lasting:
            if buffer.scope is scope and buffer not in self.offsets:
                self.offsets[buffer] = self._fresh(buffer.size)
        return set(lasting)

    def _watch(self, spans: Sequence[tuple[Buffer, int, int]]) -> tuple[str, list[str]]:
        """A flag for whether hoisted results are current, and the lines that may clear it."""
        flag = f"w[{self._fresh(1)}]"
        return flag, [
            f"watch(&{flag}, w + {self._fresh(count)}, {self._address(buffer, start)}, {count});"
            for buffer, start, count in spans
        ]

    def _block(self, block: Block) -> str:
        writer = BlockWriter(block, self._address)
        self.work += len(block.nodes) * math.prod(block.domain)
        if not block.domain:
            return self._function("void", "FRAME", writer.lines()) + "(w, io, links);"
        parameters = ", ".join(f"double *{name}" for name in writer.arguments.values())
        return (
            f"{self._function('void', parameters, writer.lines())}({', '.join(writer.arguments)});"
        )

    def _routine(self, routine: Routine) -> str:
        self.work += routine.work
        reads = [self._address(buffer) for buffer in routine.reads]
        writes = [self._address(buffer) for buffer in routine.writes]
        return routine.code.format(
            r=reads, w=writes, body=routine.body and self._scope(routine.body)
        )

    def _address(self, buffer: Buffer, offset: int = 0) -> str:
        while buffer in self._homes:
            buffer = self._homes[buffer]
        if buffer in self._io:
            return f"(io[{self._io[buffer]}] + {offset})"
        if buffer.link is not None:
            return f"((double *)links[{buffer.link}] + {offset})"
        if buffer not in self.offsets:
            self.offsets[buffer] = self._allocate(buffer)
        return f"(w + {self.offsets[buffer] + offset})"

    def _allocate(self, buffer: Buffer) -> int:
        if buffer.data is None and self._vacant[buffer.size]:
            return self._vacant[buffer.size].pop()
        return self._fresh(buffer.size)

    def _fresh(self, size: int) -> int:
        start = self.size + (-self.size % ALIGNMENT if size >= ALIGNMENT else 0)
        self.size = start + size
        return start


def _built_in_place(
    scope: Scope, steps: Sequence[Block | Routine], io: Container[Buffer]
) -> dict[Buffer, Buffer]:
    """The results that need no copy, since their target's old contents are dead by then.

    That is unknown for the results of the whole program, which may be its arguments.
    """
    first: dict[Buffer, int] = {}
    last: dict[Buffer, int] = {}
    for time, step in enumerate(steps):
        for buffer in _buffers(step):
            first.setdefault(buffer, time)
            last[buffer] = time

    def may_share(target: Buffer, source: Buffer) -> bool:
        dies, is_born = last.get(target, -1), first.get(source, -1)
        if dies == is_born >= 0 and isinstance(step := steps[dies], Block):
            return step.may_overwrite(target, source)
        return dies < is_born

    return {s: t for t, s in scope.results if t not in io and may_share(t, s)}


def _buffers(step: Block | Routine) -> Iterable[Buffer]:
    return step.buffers() if isinstance(step, Block) else (*step.reads, *step.writes)
