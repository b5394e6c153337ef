"""Which C compilers this machine has, and how each is called on this system."""

import importlib.util
import os
import platform
import shlex
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .errors import Unsupported

Command = tuple[str, ...]  # the path of a compiler, and the options that are part of its name


class System(NamedTuple):
    """What a shared library needs on one operating system."""

    suffix: str
    flags: Command
    linkings: tuple[Command, ...]  # Each is tried if the one before fails.


_UNIX_FLAGS = "-fPIC", "-fno-asynchronous-unwind-tables"
SYSTEMS = {
    # The first linking leaves all symbols to the running process, which is the quickest, and suits
    # a compiler for another C library. The other systems want each symbol found when they link.
    "linux": System(".so", _UNIX_FLAGS, (("-nostdlib",), ("-lm",))),
    "darwin": System(".dylib", _UNIX_FLAGS, (("-lm",),)),
    "win32": System(".dll", (), ((),)),
}
SYSTEM = SYSTEMS.get(sys.platform, SYSTEMS["linux"])
# Other processors have one width of vectors, which needs no flag.
PROCESSOR_FLAGS = ["-march=native"] if platform.machine().lower() in ("x86_64", "amd64") else []


def find_compilers() -> list[Command]:
    """Return the compilers to try, in order: the one that `CC` names, or else all that exist."""
    if chosen := os.environ.get("CC", "").strip():
        found = _existing(_readings(chosen))[:1]
    else:
        found = _existing([["cc"], ["gcc"], ["clang"], *_zig()])
    if not found:
        where = f"at CC={chosen} " if chosen else ""
        raise Unsupported(
            f'no C compiler was found {where}(install the extra "pyro_involutive[compiler]", or '
            "gcc or clang, or point CC at one)"
        )
    return found


def _readings(text: str) -> list[list[str]]:
    """The ways to split a command into words. It may be one path with spaces in it, and a backslash
    may separate folders, as on Windows, or escape a character, as in a shell."""
    readings = [[text]]
    for escape in ("",) if sys.platform == "win32" else ("\\", ""):
        words = shlex.shlex(text, posix=True)
        words.whitespace_split, words.commenters, words.escape = True, "", escape
        with suppress(ValueError):  # A quote is not closed.
            readings.append(list(words))
    return readings


def _zig() -> list[list[str]]:
    wheel = importlib.util.find_spec("ziglang")
    name = "zig.exe" if sys.platform == "win32" else "zig"
    return [[str(Path(wheel.origin).with_name(name)), "cc"]] if wheel and wheel.origin else []


def _existing(commands: list[list[str]]) -> list[Command]:
    """Keep those whose program exists, with an absolute path, since it runs in another folder."""
    paths = ((shutil.which(name), options) for name, *options in commands)
    return [(os.path.abspath(path), *options) for path, options in paths if path]
