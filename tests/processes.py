"""Scripts in a process of their own, and what is left of their descendants afterwards."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
PATIENCE = 120  # seconds, for what would otherwise never happen


def wait_until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.05)
    return result


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextmanager
def all_ending(processes, seconds=30):
    """The block must make these processes end. Any that it does not are killed."""
    try:
        yield
        wait_until(lambda: not any(map(is_alive, processes)), seconds)
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


@contextmanager
def running(script, *arguments, **variables):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    with subprocess.Popen(command, cwd=ROOT, env=os.environ | variables) as process:
        try:
            yield process
        finally:
            process.kill()
