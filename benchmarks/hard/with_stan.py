"""The hard suite in Stan, as written and reparametrised by hand."""

import time
from pathlib import Path

import stanli

from ..data import dataset
from .models import SUITE
from .runs import CHAINS, DRAWS, WARMUP, Run

FOLDER = Path(__file__).with_name("stan")


def measure(name: str, seed: int, setting: str) -> Run:
    """`setting` is a metric, or "truth" for a careful run of the best form that we can write."""
    program, options = FOLDER / f"{name}.stan", {"metric": setting, "samples": DRAWS}
    if setting == "truth":
        program = by_hand if (by_hand := FOLDER / f"{name}_by_hand.stan").exists() else program
        options = {"samples": 2 * DRAWS, "delta": 0.95}
    fields = dataset(SUITE[name][1]).items()
    data = {k: (x.long() if (x == x.round()).all() else x).tolist() for k, x in fields}
    start = time.perf_counter()
    fit = stanli.Model(stan_file=str(program), data=data, fast_math=True).sample(
        chains=CHAINS, seed=seed + 1, warmup=WARMUP, parallel_chains=1, refresh=0, **options
    )
    seconds = time.perf_counter() - start
    draws = {site: fit.draws(site) for site in fit.variables}
    return Run(draws, seconds, int(fit["n_leapfrog__"].sum()), int(fit.divergences.sum()))
