"""Measurements that outlast a command: finished runs, and the counts of the peers."""

import hashlib
import json
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from subprocess import CalledProcessError

from .harness import in_new_process, machine

ROOT = Path(__file__).parents[1]
PEERS = Path(__file__).with_name("peers.json")


@cache
def folder() -> Path:
    """Return the folder for the runs of this very code on this kind of machine."""
    digest = hashlib.sha256(machine().encode())
    for package in ("pyro_involutive", "benchmarks"):
        for path in sorted((ROOT / package).rglob("*")):
            if path.suffix in (".py", ".c", ".h", ".stan", ".txt"):
                digest.update(path.read_bytes())
    path = ROOT / "build" / "benchmarks" / digest.hexdigest()[:12]
    path.mkdir(parents=True, exist_ok=True)
    return path


def measured(
    module: str, *args: object, on_error: Callable[[CalledProcessError], dict] | None = None
) -> dict:
    """Like `in_new_process`, but a run that has finished before is not made again.

    `on_error` gives the result of a process that has failed.
    """
    name = "-".join(map(str, (module, *args)))
    if not (path := folder() / f"{name}.json").exists():
        print(name, file=sys.stderr, flush=True)
        try:
            found = in_new_process(module, *args)
        except CalledProcessError as error:
            if on_error is None:
                raise
            found = on_error(error)
        _write(path, found)
    return json.loads(path.read_text())


def stored_counts(benchmark: str) -> dict[str, dict[str, float]]:
    """Return the peers' figures that do not depend on the machine, by problem and peer."""
    return json.loads(PEERS.read_text())[benchmark]["figures"]


def store_count(benchmark: str, problem: str, peer: str, count: float) -> None:
    counts = json.loads(PEERS.read_text())
    counts[benchmark]["figures"].setdefault(problem, {})[peer] = float(f"{count:.3g}")
    _write(PEERS, counts)


def _write(path: Path, content: dict) -> None:
    (unfinished := path.with_suffix(".new")).write_text(json.dumps(content, indent=2) + "\n")
    unfinished.replace(path)
