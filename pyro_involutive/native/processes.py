"""Programs that run in the background, and that never outlive this process.

A compiler starts programs of its own, so stopping it means stopping a whole tree of processes. That
must also happen if this process is killed and cannot clean up, so the system is asked to see to it.
"""

import ctypes
import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

if sys.platform == "win32":

    class _Tree:
        """A job object. Windows ends its members when the last handle to it is closed."""

        _KILL_ON_CLOSE, _EXTENDED_LIMITS = 0x2000, 9

        def __init__(self) -> None:
            self._system = ctypes.WinDLL("kernel32")
            self._system.CreateJobObjectW.restype = ctypes.c_void_p
            self._job = ctypes.c_void_p(self._system.CreateJobObjectW(None, None))
            limits = (ctypes.c_uint32 * 36)()  # a JOBOBJECT_EXTENDED_LIMIT_INFORMATION
            limits[4] = self._KILL_ON_CLOSE  # its LimitFlags
            self._system.SetInformationJobObject(
                self._job, self._EXTENDED_LIMITS, limits, ctypes.sizeof(limits)
            )

        def start(self, command: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
            process = subprocess.Popen(
                command, creationflags=subprocess.CREATE_NO_WINDOW, **options
            )
            handle = ctypes.c_void_p(int(vars(process)["_handle"]))
            self._system.AssignProcessToJobObject(self._job, handle)
            return process

        def kill(self) -> None:
            self._system.CloseHandle(self._job)

else:

    class _Tree:
        """A process group. Its leader is a shell that waits for the end of a pipe from this
        process, which comes however this process ends, and then kills the group."""

        def __init__(self) -> None:
            self._leader = subprocess.Popen(
                "read line; kill -s KILL 0",
                shell=True,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                process_group=0,
            )

        def start(self, command: Sequence[str], **options: Any) -> subprocess.Popen[bytes]:
            return subprocess.Popen(command, process_group=self._leader.pid, **options)

        def kill(self) -> None:
            with self._leader, suppress(ProcessLookupError, PermissionError):
                os.killpg(self._leader.pid, signal.SIGKILL)


class Processes:
    """Commands that run in `folder`, and are stopped together with all that they have started.

    They read nothing and write their messages to a file, so none waits for a terminal or a pipe.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._log = folder, folder / "messages.txt"
        self._tree = _Tree()
        self._started: list[subprocess.Popen[bytes]] = []

    def start(self, command: Sequence[str]) -> None:
        with open(self._log, "ab") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._started.append(self._tree.start(command, cwd=self._folder, **streams))

    def are_done(self) -> bool:
        """Return whether all have ended well. Raise `OSError` with the messages if one failed."""
        statuses = [process.poll() for process in self._started]
        if status := next(filter(None, statuses), None):
            messages = self._log.read_text(encoding="utf-8", errors="replace").strip()
            raise OSError(messages or f"it ended with status {status}")
        return None not in statuses

    def stop(self) -> None:
        """Kill whatever still runs. Call this only once."""
        self._tree.kill()
        for process in self._started:
            process.kill()
            process.wait()
