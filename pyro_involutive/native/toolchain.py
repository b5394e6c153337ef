"""The C compiler and the cache of compiled libraries."""

import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import weakref
from functools import cache
from pathlib import Path

import platformdirs

from .errors import Unsupported
from .lowering import C_FUNCTIONS

# NaN and infinity mean rejection, so nothing here lets the compiler assume that they are absent.
FLAGS = [
    "-shared",
    "-fPIC",
    "-pipe",
    "-w",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fno-trapping-math",
] + (["-march=native"] if platform.machine() in ("x86_64", "AMD64") else [])


@cache
def _prelude() -> tuple[str, list[str]]:
    """Declarations and helpers, and the libraries they need. Loops use glibc's vector maths."""
    try:
        vector_maths = ctypes.CDLL("libmvec.so.1")
    except OSError:
        vector_maths = None
    arities = dict.fromkeys([*C_FUNCTIONS, "fabs", "rint"], 1)
    arities.update(dict.fromkeys(["pow", "atan2", "hypot", "fmod"], 2))
    del arities["digamma"]
    lines = []
    for name, arity in arities.items():
        if hasattr(vector_maths, f"_ZGVdN4{'v' * arity}_{name}"):
            lines.append("#pragma omp declare simd notinbranch")
        lines.append(f"double {name}({', '.join(['double'] * arity)});")
    lines.append(Path(__file__).with_name("runtime.h").read_text())
    return "\n".join(lines), ["-lmvec", "-lm"] if vector_maths else ["-lm"]


@cache
def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.platform() + platform.processor()
    return str(sorted({x for x in lines if x.startswith(("model name", "flags", "Features"))}))


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CC", ""))
    for name, *options in [chosen] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return [path, *options]
    raise Unsupported("no C compiler was found (install gcc or clang, or point CC at one)")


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
    """Compiled source. The compiler runs in the background until `load` is called."""

    def __init__(self, source: str, is_hasty: bool = False) -> None:
        prelude, self._libraries = _prelude()
        self._source = prelude + source
        self._command = [*_compiler(), "-O1" if is_hasty else "-O2", *FLAGS]
        identity = repr((self._source, self._command, self._libraries, _processor()))
        self._path = cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()}.so"
        self._build = None if self._path.exists() else self._start()

    def load(self) -> ctypes.CDLL:
        if self._build is None:
            try:
                return ctypes.CDLL(str(self._path))
            except OSError:  # a damaged entry of the cache
                self._build = self._start()
        (process, folder), self._build = self._build, None
        messages = process.communicate()[1]
        if process.returncode:
            raise Unsupported(f"the C compiler failed: {messages.strip()[:500]}")
        try:
            os.replace(folder / "library.so", self._path)
            return ctypes.CDLL(str(self._path))
        except OSError as error:
            raise Unsupported(f"the compiled library does not load: {error}") from error
        finally:
            _discard(process, folder)

    def _start(self) -> tuple[subprocess.Popen[str], Path]:
        try:
            folder = Path(tempfile.mkdtemp(dir=self._path.parent))
            (folder / "source.c").write_text(self._source)
            command = [*self._command, "source.c", "-o", "library.so", *self._libraries]
            process = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)
        except OSError as error:
            raise Unsupported(f"the C compiler could not be run: {error}") from error
        weakref.finalize(self, _discard, process, folder)
        return process, folder


def _discard(process: subprocess.Popen[str], folder: Path) -> None:
    with process:
        process.kill()
    shutil.rmtree(folder, ignore_errors=True)
