"""The lock that keeps two runs from using one checkpoint at the same time."""

import sys
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any


class InUse(Exception):
    """Another run holds the lock."""


class NoLocks(Exception):
    """The file system cannot lock files, as is common on clusters."""


def acquire(path: Path) -> AbstractContextManager[Any]:
    """Lock the file at `path`, and return a context that unlocks it.

    Only the system's own locks are used, since those end with the process that holds them. A marker
    file would outlast a killed run, and so block the very run that should resume it.
    """
    import filelock

    _require_locks(path)
    try:
        return filelock.FileLock(path, timeout=0).acquire()
    except filelock.Timeout:
        raise InUse from None


def _require_locks(path: Path) -> None:
    """Try `flock` first. Where it fails, `filelock` would raise, report that the file is in use, or
    turn to a marker, depending on its version and on the error."""
    if sys.platform != "win32":
        import fcntl

        with open(path, "ab") as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
                fcntl.flock(file.fileno(), fcntl.LOCK_UN)
            except (BlockingIOError, PermissionError):
                raise InUse from None
            except OSError as error:
                raise NoLocks(error.strerror) from error
