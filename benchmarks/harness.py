"""One measurement in a new process with empty caches, and tables of results."""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import threadpoolctl

CACHE_VARIABLES = (
    "PYRO_INVOLUTIVE_CACHE",
    "XDG_CACHE_HOME",
    "NUMBA_CACHE_DIR",
    "JAX_COMPILATION_CACHE_DIR",
)


def in_new_process(module: str, *args: object, timeout: float | None = None) -> dict:
    """Run `python -m module --worker args...` with empty caches, and return what it reports."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", module, "--worker", *map(str, args)]
        environment = os.environ | dict.fromkeys(CACHE_VARIABLES, cache)
        environment["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        output = subprocess.run(
            command, env=environment, stdout=subprocess.PIPE, text=True, check=True, timeout=timeout
        )
    return json.loads(output.stdout.splitlines()[-1])


def worker_parser(description: str) -> argparse.ArgumentParser:
    """A command line that takes what `in_new_process` passes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--worker", nargs="+", help=argparse.SUPPRESS)
    return parser


def keep_to_one_core() -> None:
    """This process, and the threads and compilers that it starts, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    threadpoolctl.threadpool_limits(1)


def report(**figures: object) -> None:
    print(json.dumps(figures))


def peak_megabytes() -> float:
    """The peak resident memory of this process. Linux's `ru_maxrss` would include its parent's."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    processor = names[0].split(": ")[1] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Return a table in Markdown."""
    return "\n".join(map(_row, (header, ["---"] * len(header), *rows)))


def print_header(*columns: str) -> None:
    print(f"\n{machine()}\n\n{table(columns, ())}", flush=True)


def print_row(*cells: object) -> None:
    print(_row(cells), flush=True)


def figure(x: float) -> str:
    """Format a measurement with two significant digits, or as a whole number if it has more."""
    return f"{x:,.0f}" if x >= 9.95 else f"{x:#.2g}"


def _row(cells: Iterable[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"
