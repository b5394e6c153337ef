"""Least ESS per second from a cold start, beside Stan and beside `reparam=False`."""

import math
import signal
import subprocess
from collections.abc import Iterable, Sequence
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
import torch

from ..harness import figure, keep_to_one_core, report, table
from ..records import folder, measured
from . import runs
from .problems import PROBLEMS

LIMIT = 120  # seconds for one run
WANTED_ESS = 400
QUICK = 2.0  # A problem that takes Stan fewer seconds measures only the time to compile.
MAX_DENSE = 200  # Stan's warm-up has too few draws to estimate a larger dense metric.
TRUSTED_ESS = 100  # of Stan's run, for it to serve as a reference


class Result(NamedTuple):
    """One run. One that was stopped has no draws, and so no ESS."""

    setting: str
    seconds: float
    ess: float | None = None
    size: int = 0
    divergences: int = 0
    warnings: Sequence[str] = ()

    @property
    def rate(self) -> float:
        """Effective draws per second. A stopped run of Stan gets the benefit of the doubt: it is
        taken to have been about to end, with independent draws."""
        is_stan = runs.SAMPLERS[self.setting] is runs.Stan
        return (is_stan * runs.CHAINS * runs.DRAWS if self.ess is None else self.ess) / self.seconds

    @property
    def answer(self) -> float:
        """The seconds to a least ESS of `WANTED_ESS`, and to the end of the run."""
        return max(self.seconds, WANTED_ESS / self.rate) if self.rate else math.inf

    def cells(self) -> list[str]:
        stopped = [f"over {self.seconds:.0f}", ""]
        return stopped if self.ess is None else [figure(self.seconds), figure(self.ess)]


def measure(setting: str, name: str, seed: str, limit: str) -> None:
    """Make one run and report on it. Its draws are kept for `worst_error`."""
    from .. import accuracy

    torch.set_default_dtype(torch.float64)
    keep_to_one_core()
    sampler = runs.SAMPLERS[setting](PROBLEMS[name], setting)
    start = runs.cpu_seconds()
    runs.stop_after(float(limit))
    draws, divergences, warnings = sampler(int(seed))
    seconds = runs.cpu_seconds() - start
    runs.stop_after(0)
    np.savez(folder() / f"{name}-{setting}-{seed}.npz", **(scalars := runs.scalars(draws)))
    ess = accuracy.least_ess(scalars)
    report(seconds=seconds, ess=ess, size=len(scalars), divergences=divergences, warnings=warnings)


def result(setting: str, name: str, seed: int, limit: float = LIMIT) -> Result:
    def stopped(error: subprocess.CalledProcessError) -> dict[str, float]:
        if error.returncode != -signal.SIGPROF:
            raise error
        return {"seconds": limit}

    return Result(setting, **measured(__package__, setting, name, seed, limit, on_error=stopped))


def best_of_stan(name: str, seed: int, size: int) -> Result:
    """Run Stan with each metric that could be its better one, and return that run.

    The dense one is stopped when it has fallen so far behind that even 4,000 effective draws
    would not make up for it.
    """
    diagonal = result("diag_e", name, seed)
    if size > MAX_DENSE:
        return diagonal
    dense = result("dense_e", name, seed, min(LIMIT, math.ceil(4000 / max(diagonal.rate, 1))))
    return dense if dense.ess and (dense.rate > diagonal.rate or not diagonal.ess) else diagonal


def worst_error(name: str, seed: int, stan: Result) -> float:
    """Compare the means, deviations and tails of our draws with those of Stan's."""
    from .. import accuracy

    ours, theirs = (
        dict(np.load(folder() / f"{name}-{x}-{seed}.npz")) for x in ("ours", stan.setting)
    )
    reference = {key: x for key, x in theirs.items() if key in ours}
    return max(accuracy.worst_error(ours, reference), accuracy.worst_tail_error(ours, reference))


def compare(names: Iterable[str], seed: int = 1) -> tuple[str, list[float]]:
    """Return a table, and our ratio to Stan on each problem that is not quick for it."""
    rows, ratios = [], []
    for name in names:
        ours, plain = (result(setting, name, seed) for setting in ("ours", "plain"))
        stan = best_of_stan(name, seed, ours.size or plain.size)
        ratio = ours.rate / stan.rate
        ratios += [ratio] * (stan.seconds > QUICK)
        is_regret = ours.answer > 2 * min(plain.answer, stan.answer) + 5 or ours.ess is None
        is_comparable = ours.ess and (stan.ess or 0) > TRUSTED_ESS
        notes = ["**regret**"] * is_regret + ["warns"] * bool(ours.warnings)
        notes += ["Stan's dense metric"] * (stan.setting == "dense_e")
        rows.append(
            [
                f"{name} ({PROBLEMS[name].kind})",
                *(cell for run in (ours, plain, stan) for cell in run.cells()),
                ("over " if stan.ess is None else "") + figure(ratio),
                f"{worst_error(name, seed, stan):.1f}" if is_comparable else "",
                ", ".join(notes),
            ]
        )
    header = ["problem", "seconds", "ESS", "plain: seconds", "ESS", "Stan: seconds", "ESS"]
    mean = figure(geometric_mean(ratios)) if ratios and all(ratios) else "none"
    rows.append(
        [f"the {len(ratios)} that take Stan over {QUICK:g} s", *[""] * 6, f"**{mean}**", "", ""]
    )
    return table([*header, "ratio", "error", ""], rows), ratios
