"""The hard suite in Stan, as written and reparametrised by hand."""

import time
from pathlib import Path

import stanli

from ..data import dataset, for_stan
from .models import SUITE
from .runs import CHAINS, DRAWS, WARMUP, Run

FOLDER = Path(__file__).with_name("stan")


def prepared(name: str, by_hand: bool = False) -> stanli.Model:
    program = FOLDER / f"{name}_by_hand.stan"
    program = program if by_hand and program.exists() else FOLDER / f"{name}.stan"
    data = for_stan(dataset(SUITE[name][1]))
    return stanli.Model(stan_file=str(program), data=data, fast_math=True)


def measure(name: str, seed: int, setting: str) -> Run:
    """`setting` is a metric, or "truth" for a careful run of the best form that we can write."""
    options = {"metric": setting, "samples": DRAWS}
    if setting == "truth":
        options = {"samples": 2 * DRAWS, "delta": 0.95}
    start = time.perf_counter()
    fit = prepared(name, by_hand=setting == "truth").sample(
        chains=CHAINS, seed=seed + 1, warmup=WARMUP, parallel_chains=1, refresh=0, **options
    )
    seconds = time.perf_counter() - start
    draws = {site: fit.draws(site) for site in fit.variables}
    return Run(draws, seconds, int(fit["n_leapfrog__"].sum()), int(fit.divergences.sum()))
