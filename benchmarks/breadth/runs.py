"""One cold run of one sampler on one problem."""

import os
import signal
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .problem import Problem

CHAINS, WARMUP, DRAWS = 2, 1000, 1000

Draws = dict[str, np.ndarray]  # by site, with the axes chain and draw first


class Run(NamedTuple):
    draws: Draws
    divergences: int
    warnings: list[str]


def cpu_seconds() -> float:
    """Return the processor time of this process, and of the compilers that it has waited for."""
    return sum(os.times()[:4])


def stop_after(seconds: float) -> None:
    """Have the system end this process after so much more processor time."""
    signal.setitimer(signal.ITIMER_PROF, seconds)


class Ours:
    """`NUTS(model)` with no other argument, or with `reparam=False` as the setting "plain"."""

    def __init__(self, problem: Problem, setting: str) -> None:
        import pyro_involutive as pi
        from pyro_involutive.running.inference_data import import_arviz

        import_arviz()  # No sampler's imports are timed.
        self._sample, self._data = pi.sample, problem.data()
        self._kernel = pi.NUTS(problem.model, reparam=False if setting == "plain" else "auto")

    def __call__(self, seed: int) -> Run:
        sizes = {"num_chains": CHAINS, "warmup_steps": WARMUP, "num_samples": DRAWS}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            result = self._sample(
                self._kernel, self._data, **sizes, seed=seed, n_jobs=1, progress=False
            )
        return Run(
            {site: x.values for site, x in result.posterior.data_vars.items()},
            int(result.sample_stats["diverging"].sum()),
            [str(x.message) for x in caught if issubclass(x.category, UserWarning)],
        )


class Stan:
    """The problem's Stan program under stanli, with a metric as the setting."""

    def __init__(self, problem: Problem, setting: str) -> None:
        import stanli

        self._stanli, self._data, self._metric = stanli, problem.stan_data(), setting
        self._program = str(Path(__file__).with_name("stan") / f"{problem.name}.stan")

    def __call__(self, seed: int) -> Run:
        model = self._stanli.Model(stan_file=self._program, data=self._data, fast_math=True)
        sizes = {"chains": CHAINS, "warmup": WARMUP, "samples": DRAWS}
        fit = model.sample(**sizes, seed=seed, metric=self._metric, parallel_chains=1, refresh=0)
        draws = {site: fit.draws(site) for site in fit.variables}
        return Run(draws, int(fit.divergences.sum()), [])


SAMPLERS: dict[str, type[Ours | Stan]] = {
    "ours": Ours,
    "plain": Ours,
    "diag_e": Stan,
    "dense_e": Stan,
}


def scalars(draws: Draws) -> Draws:
    """Return the draws of each element that varies, such as "beta[0]"."""
    flat = {name: x.reshape(CHAINS, DRAWS, -1) for name, x in draws.items()}
    columns = {f"{name}[{i}]": x[..., i] for name, x in flat.items() for i in range(x.shape[2])}
    is_stuck = not any(x.std(1).all() for x in columns.values())
    return {name: x for name, x in columns.items() if is_stuck or x.std() > 1e-12 * abs(x.mean())}
