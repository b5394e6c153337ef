"""The C compiler and the cache of compiled libraries."""

import ctypes
import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from .errors import Unsupported

# NaN and infinity mean rejection, so nothing here lets the compiler assume that they are absent.
# A fused multiply-add rounds once where torch rounds twice, so the compiler may not choose one.
# The source is in vectors and has no common subexpressions, which leaves little for -O2 to find.
FLAGS = ["-O1", "-shared", "-fPIC", "-pipe", "-w", "-ffp-contract=off", "-fno-strict-aliasing"]
FLAGS += ["-fno-math-errno", "-fno-trapping-math", "-fno-asynchronous-unwind-tables"]
# GCC 12 may write a loop's address from a base of zero, and then drop the loop as undefined.
FLAGS += ["-fno-delete-null-pointer-checks"]
FLAGS += ["-march=native"] if platform.machine() in ("x86_64", "AMD64") else []
MIN_HALVED = 12_000  # characters of source

# Each is tried if the one before fails. The first leaves all symbols to the running process, which
# is the quickest, and suits a compiler for another C library.
LINKINGS = [["-nostdlib"], ["-lm"]]
_working: dict[tuple[str, ...], int] = {}  # for each compiler, the linking that last worked


@cache
def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.platform() + platform.processor()
    return str(sorted({x for x in lines if x.startswith(("model name", "flags", "Features"))}))


def _compiler() -> tuple[str, ...]:
    chosen = shlex.split(os.environ.get("CC", ""))
    for name, *options in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return path, *options
    if not chosen and (wheel := importlib.util.find_spec("ziglang")) and wheel.origin:
        return str(Path(wheel.origin).with_name("zig")), "cc"
    raise Unsupported(
        'no C compiler was found (install the extra "pyro_involutive[compiler]", or gcc or clang, '
        "or point CC at one)"
    )


def cache_folder() -> Path:
    """A folder that only this user can write to: the libraries in it will be executed."""
    chosen = os.environ.get("PYRO_INVOLUTIVE_CACHE")
    folder = Path(chosen or platformdirs.user_cache_dir("pyro_involutive")) / "libraries"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if (
            status.st_uid == os.getuid()
            and not status.st_mode & 0o022
            and os.access(folder, os.W_OK)
        ):
            return folder
    except (OSError, AttributeError):
        pass
    return Path(_scratch().name)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="pyro_involutive")


class Library:
    """Compiled source. The compiler runs in the background until `load` is called.

    A file in the cache ends with the hash of what comes before. Loading one that has been cut
    short would kill the process.
    """

    def __init__(self, source: str, prelude: str = "") -> None:
        self._source, self._compiler = prelude + source, _compiler()
        self._is_halved = len(source) > MIN_HALVED
        identity = repr((self._source, self._compiler, FLAGS, _processor()))
        self._path = cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()}.so"
        self._linking = _working.get(self._compiler, 0)
        self._build = None if self._path.exists() else self._start()

    def load(self) -> ctypes.CDLL:
        if self._build is None:
            with suppress(OSError):
                content = self._path.read_bytes()
                if content == _sealed(content[:-32]):
                    return _opened(self._path)
        errors = []
        while self._linking < len(LINKINGS):
            try:
                library = self._finish(*(self._build or self._start()))
            except OSError as error:
                errors.append(str(error))
                self._linking, self._build = self._linking + 1, None
            else:
                _working[self._compiler] = self._linking
                return library
        raise Unsupported(f"the C compiler gave no library that loads: {errors[0][:500]}")

    def _start(self) -> tuple[list[subprocess.Popen[str]], Path]:
        """A long source is compiled in two halves at once, to be linked later."""
        jobs = [["-DHALVES=3", "source.c", "-o", "library.so", *LINKINGS[self._linking]]]
        if self._is_halved:
            jobs = [[f"-DHALVES={half}", "-c", "source.c", "-o", f"{half}.o"] for half in (1, 2)]
        try:
            folder = Path(tempfile.mkdtemp(dir=self._path.parent))
            (folder / "source.c").write_text(self._source)
            processes = [self._run(job, folder) for job in jobs]
        except OSError as error:
            raise Unsupported(f"the C compiler could not be run: {error}") from error
        weakref.finalize(self, _discard, processes, folder)
        return processes, folder

    def _run(self, arguments: list[str], folder: Path) -> subprocess.Popen[str]:
        command = [*self._compiler, *FLAGS, *arguments]
        return subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)

    def _finish(self, processes: list[subprocess.Popen[str]], folder: Path) -> ctypes.CDLL:
        try:
            _wait(processes)
            if len(processes) > 1:
                libraries = LINKINGS[self._linking]
                processes.append(self._run(["1.o", "2.o", "-o", "library.so", *libraries], folder))
                _wait(processes[-1:])
            with open(folder / "sealed.so", "wb") as file:
                file.write(_sealed((folder / "library.so").read_bytes()))
            os.replace(folder / "sealed.so", self._path)
            return _opened(self._path)
        finally:
            self._build = None
            _discard(processes, folder)


def _wait(processes: list[subprocess.Popen[str]]) -> None:
    for process in processes:
        messages = process.communicate()[1]
        if process.returncode:
            raise OSError(messages.strip())


def _sealed(content: bytes) -> bytes:
    return content + hashlib.sha256(content).digest()


def _opened(path: Path) -> ctypes.CDLL:
    """Load a library, from a copy elsewhere if its own file system does not allow execution."""
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        for parent in (None, "/var/tmp", "/dev/shm", os.path.expanduser("~")):
            with suppress(OSError), tempfile.TemporaryDirectory(dir=parent) as folder:
                return ctypes.CDLL(shutil.copy(path, folder))
        raise


def _discard(processes: list[subprocess.Popen[str]], folder: Path) -> None:
    for process in processes:
        with process:
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)
