"""A function that branches on its argument or on its random draws, compiled path by path.

A path is the list of whole numbers that have left torch. Each has a program, which stops where a
number differs. The call is then made again, with the same random numbers, by a program for the path
that it is now known to take. So the result is that of the function, whichever paths are compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .assumptions import Assumptions, Path
from .checked import Arguments, Checked, Compiler
from .errors import Abort, OtherPath
from .program import Program

# Uses are counted and never timed, so that a seed fixes which code runs, and with it the rounding.
TRACE_AFTER = 15  # eager calls, which take about as long as a trace
LOAD_AFTER = 35  # The C compiler runs in the background meanwhile.
MAX_PATHS, MAX_REFUSALS = 512, 3

Function = Callable[[Any, Tensor], tuple[Any, Tensor]]


class _OnePath(Checked):
    """The program for the path that the function takes from this argument and random state."""

    def __init__(self, fn: Callable[[Tensor], tuple[Any, Tensor]], argument: Tensor) -> None:
        super().__init__(fn, (argument,))
        self._random, self.assumed = torch.get_rng_state(), Assumptions(argument)
        self._bound: tuple[Program, Callable[[], None], Tensor, Tensor] | None = None

    def run(self, argument: Tensor) -> tuple[Any, Tensor]:
        program = self.program
        assert program is not None
        if self._bound is None or self._bound[0] is not program:
            buffers = argument.clone(), program.example[1].clone()
            self._bound = program, program.bind(*buffers), *buffers
        _, run, argument_buffer, result = self._bound
        argument_buffer.copy_(argument)
        run()
        self.recent = lambda: (argument,)
        return program.example[0], result.clone()

    def finish(self, *cases: Arguments) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(self._random)
            super().finish(self.example, self.nearby())

    def _traced(self) -> Program:
        self.assumed = Assumptions(self.example[0])
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(self._random)
            return Program(self.fn, *self.example, assumed=self.assumed)


class Specialised:
    """`fn(key, vector)` gives a label that depends only on the key and the path, and a vector.
    Keys are told apart by their `str`."""

    def __init__(self, fn: Function, compiler: Compiler) -> None:
        self._fn, self._compiler = fn, compiler
        self.reason: str | None = None  # why the last path could not be compiled
        self._misses: dict[tuple[str, Path], int] = {}
        self._waiting: dict[tuple[str, Path], Path] = {}  # by the miss that they were traced at
        self._paths: list[tuple[str, Path]] = []  # those that are in use
        self._routes: dict[tuple[str, Path], Path] = {}  # from each beginning to one of them
        self._programs: dict[tuple[str, Path], _OnePath] = {}
        self._refusals = 0

    @property
    def callbacks(self) -> set[str]:
        return {name for x in self._programs.values() if x.program for name in x.program.callbacks}

    def __call__(self, key: Any, vector: Tensor) -> tuple[Any, Tensor] | None:
        """None leaves the call to the caller, with the random state as it was. It may raise the
        failures that `attempt` recovers from."""
        name, random = str(key), torch.get_rng_state()
        known: Path = ()
        while (path := self._routes.get((name, known))) is not None:
            if (name, path) not in self._programs:  # It was compiled before a checkpoint.
                if (path := self._trace(key, vector)) is None:
                    return None
                if self._routes.get((name, path)) != path:
                    known = path[: sum((name, path[:n]) in self._routes for n in range(len(path)))]
                    break
                self._load(name, path)
            if (compiled := self._programs[name, path]).program is None:
                return None
            try:
                return compiled.run(vector)
            except (Abort, torch.linalg.LinAlgError):
                raise
            except OtherPath:
                index, number = compiled.assumed.report.tolist()
                known = *compiled.assumed.path[: int(index)], number
                torch.set_rng_state(random)
            except Exception:  # Eager code raises it again, if it is real.
                torch.set_rng_state(random)
                return None
        self._note_miss(key, vector, (name, known))
        return None

    def snapshot(self) -> list[Any]:
        """Which calls run compiled. The programs themselves are made again when they are needed."""
        misses = [[*at, count, self._waiting.get(at)] for at, count in self._misses.items()]
        return [misses, self._paths, self._refusals]

    def restore(self, saved: list[Any]) -> None:
        misses, paths, self._refusals = saved
        self._misses = {(name, tuple(known)): count for name, known, count, _ in misses}
        self._waiting = {(x[0], tuple(x[1])): tuple(x[3]) for x in misses if x[3] is not None}
        for name, path in paths[len(self._paths) :]:
            self._use(name, tuple(path))

    def _note_miss(self, key: Any, vector: Tensor, at: tuple[str, Path]) -> None:
        is_hopeless = self._refusals >= MAX_REFUSALS + len(self._paths)
        if is_hopeless or len(self._paths) >= MAX_PATHS or self._compiler.reason:
            return
        self._misses[at] = count = self._misses.get(at, 0) + 1
        if count == TRACE_AFTER:
            if (path := self._trace(key, vector)) is None:
                self._refusals, self._misses[at] = self._refusals + 1, -TRACE_AFTER
            else:
                self._waiting[at] = path
        elif count == LOAD_AFTER:
            self._use(at[0], self._waiting.pop(at))

    def _trace(self, key: Any, vector: Tensor) -> Path | None:
        self._compiler.start(compiled := _OnePath(partial(self._fn, key), vector))
        if compiled.program is None:
            self.reason = compiled.reason
            return None
        compiled.postpone()
        self._programs.setdefault((str(key), compiled.assumed.path), compiled)
        return compiled.assumed.path

    def _use(self, name: str, path: Path) -> None:
        self._paths.append((name, path))
        for length in range(len(path) + 1):
            self._routes.setdefault((name, path[:length]), path)
        self._load(name, path)

    def _load(self, name: str, path: Path) -> None:
        if (compiled := self._programs.get((name, path))) and compiled.is_postponed:
            self._compiler.finish(compiled)
            self.reason = compiled.reason or self.reason
