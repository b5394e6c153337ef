"""From C source to a loaded library, by the first compiler that gives one in time."""

import ctypes
import math
import os
import shutil
import subprocess
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from . import libraries
from .compilers import PROCESSOR_FLAGS, SYSTEM, Command, find_compilers
from .errors import Unsupported
from .libraries import cache_folder
from .processes import Processes

# NaN and infinity mean rejection, so nothing here lets the compiler assume that they are absent.
# A fused multiply-add rounds once where torch rounds twice, so the compiler may not choose one.
# The source is in vectors and has no common subexpressions, which leaves little for -O2 to find.
PORTABLE_FLAGS = ["-O1", "-shared", "-pipe", "-w", "-ffp-contract=off", "-fno-strict-aliasing"]
PORTABLE_FLAGS += ["-fno-math-errno", "-fno-trapping-math"]
# GCC 12 may write a loop's address from a base of zero, and then drop the loop as undefined.
PORTABLE_FLAGS += ["-fno-delete-null-pointer-checks"]
FLAGS = [*PORTABLE_FLAGS, *SYSTEM.flags, *PROCESSOR_FLAGS]
MIN_HALVED = 12_000  # characters of source

LIMIT_VARIABLE = "PYRO_INVOLUTIVE_COMPILE_SECONDS"
DEFAULT_LIMIT = 60.0  # seconds
ZIG_LIMIT = 300.0  # seconds; at its first use Zig compiles its own C runtime too
SECONDS_PER_CHARACTER = 1e-4  # of source, which is added to either
GRACE = 2.0  # seconds that a compiler has left once the run is asked to stop


class Recipe(NamedTuple):
    """One way to build a library."""

    compiler: Command
    linking: Command


_last_working: Recipe | None = None
_hung: set[tuple[Command, str | None]] = set()  # compilers, by `_identity`
_builds: weakref.WeakSet["_Build"] = weakref.WeakSet()
_is_stopping: ContextVar[Callable[[], bool]] = ContextVar("is stopping", default=lambda: False)


@contextmanager
def compiling_unless(is_stopping: Callable[[], bool]) -> Iterator[None]:
    """Within this, a wait for the compiler ends in `KeyboardInterrupt` soon after `is_stopping()`.

    It is for callers that defer signals, which would otherwise go unheard if a compiler hangs.
    """
    token = _is_stopping.set(is_stopping)
    try:
        yield
    finally:
        _is_stopping.reset(token)


class Library:
    """Compiled source. The compiler runs in the background until `load` is called."""

    def __init__(self, source: str, prelude: str = "") -> None:
        self._source, self._is_halved = prelude + source, len(source) > MIN_HALVED
        folder, compilers = cache_folder(), find_compilers()
        self._paths = {x: folder / libraries.file_name(self._source, x, FLAGS) for x in compilers}
        self._recipes = sorted(
            (Recipe(compiler, linking) for compiler in compilers for linking in SYSTEM.linkings),
            key=lambda x: (not self._paths[x.compiler].exists(), x != _last_working),
        )
        self._path = self._paths[self._recipes[0].compiler]
        self._build: _Build | None = None
        if not self._path.exists():
            with suppress(OSError):  # `load` tries again, and reports it.
                self._build = self._start(self._recipes[0])

    def load(self) -> ctypes.CDLL:
        """Load the library from the cache, or else try each recipe until one gives it."""
        global _last_working
        if self._build is None:
            with suppress(OSError):
                return libraries.load(self._path)
        errors: dict[Command, str] = {}
        for recipe in self._recipes:
            try:
                library = self._finish(recipe)
            except OSError as error:
                errors.setdefault(recipe.compiler, str(error)[:500])
            else:
                _last_working = recipe
                return library
        reasons = "; ".join(f"{compiler[0]}: {error}" for compiler, error in errors.items())
        raise Unsupported(f"the C compiler gave no library that loads ({reasons})")

    def _start(self, recipe: Recipe) -> "_Build":
        """A compiler that has hung once is not waited for again, since a run builds many times."""
        if _identity(recipe.compiler) in _hung:
            raise _too_slow()
        return _Build(recipe, self._source, self._is_halved, self._path.parent)

    def _finish(self, recipe: Recipe) -> ctypes.CDLL:
        build, self._build = self._build, None
        if build is None or not build.is_running:
            build = self._start(recipe)
        try:
            built = build.finish(_time_limit(recipe.compiler, self._source))
            libraries.store(built, self._paths[recipe.compiler])
        except subprocess.TimeoutExpired:
            _hung.add(identity := _identity(recipe.compiler))
            _stop_builds(lambda other: _identity(other.recipe.compiler) == identity)
            raise _too_slow() from None
        except (KeyboardInterrupt, SystemExit):
            _stop_builds(lambda other: True)
            raise
        finally:
            build.stop()
        return libraries.load(self._paths[recipe.compiler])


class _Build:
    """One run of a compiler, in a folder of its own. A long source is compiled in two halves at
    once, which are then linked."""

    def __init__(self, recipe: Recipe, source: str, is_halved: bool, parent: Path) -> None:
        self.recipe, self._is_halved, self._owner = recipe, is_halved, os.getpid()
        self._folder = Path(tempfile.mkdtemp(dir=parent))
        self._processes = Processes(self._folder)
        self.stop = weakref.finalize(self, _discard, self._processes, self._folder, self._owner)
        _builds.add(self)
        self._output = ["-o", f"library{SYSTEM.suffix}", *recipe.linking]
        (self._folder / "source.c").write_text(source, encoding="utf-8")
        if is_halved:
            for half in (1, 2):
                self._run(f"-DHALVES={half}", "-c", "source.c", "-o", f"{half}.o")
        else:
            self._run("-DHALVES=3", "source.c", *self._output)

    @property
    def is_running(self) -> bool:
        """Whether it can still be finished. The child of a fork cannot wait for its parent's."""
        return self.stop.alive and self._owner == os.getpid()

    def finish(self, seconds: float) -> Path:
        """Wait at most `seconds` for each stage, and return the library's file."""
        self._wait(seconds)
        if self._is_halved:
            self._run("1.o", "2.o", *self._output)
            self._wait(seconds)
        return self._folder / f"library{SYSTEM.suffix}"

    def _run(self, *arguments: str) -> None:
        self._processes.start([*self.recipe.compiler, *FLAGS, *arguments])

    def _wait(self, seconds: float) -> None:
        """The pauses are added up in place of reading a clock, so that a job that has been
        suspended does not blame the compiler. They grow from 1 ms, as most builds are short."""
        waited, stop_at = 0.0, math.inf
        while not self._processes.are_done():
            if stop_at == math.inf and _is_stopping.get()():
                stop_at = waited + GRACE
            if waited > stop_at:
                raise KeyboardInterrupt
            if waited > seconds:
                raise subprocess.TimeoutExpired(self.recipe.compiler, seconds)
            time.sleep(pause := min(0.001 + waited / 100, 0.05))
            waited += pause


def _discard(processes: Processes, folder: Path, owner: int) -> None:
    if owner == os.getpid():
        processes.stop()
        shutil.rmtree(folder, ignore_errors=True)


def _stop_builds(is_meant: Callable[[_Build], bool]) -> None:
    for build in filter(is_meant, list(_builds)):
        build.stop()


def _identity(compiler: Command) -> tuple[Command, str | None]:
    """`cc` is often a link to `gcc`, and hangs if that does. A new limit gives it a new chance."""
    return (os.path.realpath(compiler[0]), *compiler[1:]), os.environ.get(LIMIT_VARIABLE)


def _time_limit(compiler: Command, source: str) -> float:
    """The seconds to wait for a compiler: those that the user has set, or a generous estimate."""
    if not (chosen := os.environ.get(LIMIT_VARIABLE)):
        is_zig = any(Path(word).stem in ("zig", "ziglang") for word in compiler)
        return (ZIG_LIMIT if is_zig else DEFAULT_LIMIT) + SECONDS_PER_CHARACTER * len(source)
    with suppress(ValueError):
        if float(chosen) > 0:
            return float(chosen)
    raise Unsupported(f"{LIMIT_VARIABLE} must be a positive number of seconds, not {chosen!r}")


def _too_slow() -> OSError:
    return OSError(f"it did not finish within the time limit, which {LIMIT_VARIABLE} sets")
