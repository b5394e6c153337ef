"""The cache of compiled libraries, and loading them.

A file in the cache ends with the hash of what comes before, since loading one that has been cut
short would kill the process.
"""

import ctypes
import hashlib
import os
import platform
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

from .compilers import SYSTEM

HASH_LENGTH = 32  # bytes


def cache_folder() -> Path:
    """A folder that only this user can write to: the libraries in it will be executed."""
    chosen = os.environ.get("PYRO_INVOLUTIVE_CACHE")
    folder = Path(chosen or platformdirs.user_cache_dir("pyro_involutive")) / "libraries"
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder) and os.access(folder, os.W_OK):
            return folder.absolute()
    return Path(_scratch().name)


def _is_private(folder: Path) -> bool:
    """Windows has neither owners' numbers nor modes. It keeps a user's profile private itself."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return _temporary_folder(None)


def _temporary_folder(parent: str | None) -> tempfile.TemporaryDirectory[str]:
    """Windows cannot delete a library that is loaded, so the folder may have to stay behind."""
    return tempfile.TemporaryDirectory("", "pyro_involutive", parent, ignore_cleanup_errors=True)


def file_name(*identity: object) -> str:
    """Name a library by a hash of all that it is made from, and of this machine's processor."""
    return hashlib.sha256(repr((*identity, _processor())).encode()).hexdigest() + SYSTEM.suffix


@cache
def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return platform.platform() + platform.processor()
    return str(sorted({x for x in lines if x.startswith(("model name", "flags", "Features"))}))


def store(built: Path, path: Path) -> None:
    """Put a new library into the cache at `path`, at once or not at all."""
    sealed = built.with_stem("sealed")
    sealed.write_bytes(_sealed(built.read_bytes()))
    try:
        os.replace(sealed, path)
    except PermissionError:
        # Windows refuses if another process has just built the same library and loaded it.
        if not path.exists():
            raise


def load(path: Path) -> ctypes.CDLL:
    """Load a library from the cache, or from a copy elsewhere if the cache's file system does not
    allow execution. Raise `OSError` if it is missing or damaged."""
    content = path.read_bytes()
    if content != _sealed(content[:-HASH_LENGTH]):
        raise OSError(f"{path} is damaged")
    try:
        return ctypes.CDLL(str(path))
    except OSError:
        for parent in (None, "/var/tmp", "/dev/shm", os.path.expanduser("~")):
            with suppress(OSError), _temporary_folder(parent) as folder:
                return ctypes.CDLL(shutil.copy(path, folder))
        raise


def _sealed(content: bytes) -> bytes:
    return content + hashlib.sha256(content).digest()
