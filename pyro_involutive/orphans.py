"""Worker processes that end when the process that they work for has died.

A process that is killed outright cannot stop its workers. They would go on using the cores, and
then wait for more work, so each one watches its parent from a thread of its own.
"""

import multiprocessing
import os
import threading
import time
import traceback
from functools import cache
from multiprocessing.process import BaseProcess

POLLING_PERIOD = 0.25  # seconds
PYROS_WORKER = "pyro.infer.mcmc.api", "_Worker.run"  # the module and function that run a chain


def end_with(pid: int) -> None:
    """Make this process end with the process `pid`, if that one started it. A cluster's worker has
    another parent, and may serve others too, so it is left alone."""
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == pid:
        _start_watching(parent)


def end_with_pyros_driver() -> None:
    """Do the same if this process is one that Pyro's `MCMC` has started for a chain."""
    if (parent := multiprocessing.parent_process()) is None:
        return
    for frame, _ in traceback.walk_stack(None):
        if (frame.f_globals.get("__name__"), frame.f_code.co_qualname) == PYROS_WORKER:
            _start_watching(parent)


@cache
def _start_watching(parent: BaseProcess) -> None:
    threading.Thread(target=_watch, args=(parent,), name="parent watch", daemon=True).start()


def _watch(parent: BaseProcess) -> None:
    while _is_alive(parent):
        time.sleep(POLLING_PERIOD)
    os._exit(1)


def _is_alive(parent: BaseProcess) -> bool:
    """On Unix, joblib gives its workers no handle of their parent. An orphan gets a new one."""
    return os.getppid() == parent.pid if parent.sentinel is None else parent.is_alive()
