"""A timed run of one of our kernels."""

import time
from typing import NamedTuple

import numpy as np
import pyro

from . import accuracy


class Run(NamedTuple):
    draws: dict[str, np.ndarray]
    seconds: float  # from `run()` to its return
    sampling_seconds: float  # of those, after warm-up
    diagnostics: dict

    @property
    def solves(self) -> int:
        return self.diagnostics["solver calls"] + self.diagnostics["adjoint calls"]

    @property
    def warmup_solves(self) -> int:
        return sum(self.diagnostics[f"warm-up {kind} calls"] for kind in ("solver", "adjoint"))

    def per_solve(self) -> tuple[float, float]:
        """Median and least ESS per 1,000 solves after warm-up, adjoint ones included."""
        sizes = accuracy.median_ess(self.draws), accuracy.least_ess(self.draws)
        return 1000 * sizes[0] / self.solves, 1000 * sizes[1] / self.solves


def run(kernel, warmup, draws, seed=0) -> Run:
    def note_the_time(kernel, params, stage, index):
        if stage == "Warmup":
            times[1] = time.perf_counter()

    pyro.set_rng_seed(seed)
    mcmc = pyro.infer.MCMC(kernel, draws, warmup, disable_progbar=True, hook_fn=note_the_time)
    times = [time.perf_counter()] * 2
    mcmc.run()
    total, sampling = (time.perf_counter() - start for start in times)
    return Run(accuracy.columns(mcmc.get_samples()), total, sampling, kernel.diagnostics())
