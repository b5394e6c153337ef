"""Learned surrogates against our own exact kernels. The membrane has a benchmark of its own."""

import argparse

import torch

import pyro_involutive as pi

from . import accuracy, data, problems
from .harness import print_header, print_row
from .runs import run

WARMUP, DRAWS = 1000, 10000
# Exact HMC would take up to an hour for as many draws. So it is timed on fewer, after its warm-up,
# and that rate is an upper bound on what it would reach over a whole run.
TIMED = {
    "gp": (problems.gp_hyperparameters, 100, 300),
    "logistic": (problems.logistic_regression, 200, 1000),
}


def lynx_hare(seeds):
    print_header(
        "seed",
        "RandomWalk's least ESS per 1,000 solves",
        "SurrogateHMC's",
        "ratio",
        "warm-up solves",
        "worst error",
    )
    reference = data.reference_draws("hudson_lynx_hare-lotka_volterra")
    model, start = problems.lynx_hare()
    for seed in seeds:
        walk = run(pi.RandomWalk(model, init_strategy=start), 4000, 12000, seed).per_solve()[1]
        ours = run(pi.SurrogateHMC(model, init_strategy=start), WARMUP, 3000, seed)
        least, error = ours.per_solve()[1], accuracy.worst_error(ours.draws, reference)
        print_row(
            seed,
            f"{walk:.1f}",
            f"{least:.0f}",
            f"{least / walk:.1f}",
            f"{ours.warmup_solves:,}",
            f"{error:.1f}",
        )


def timed(name, seeds):
    make, warmup, draws = TIMED[name]
    exact = run(pi.HMC(make()), warmup, draws)
    bound = accuracy.least_ess(exact.draws) / exact.sampling_seconds
    print_header(
        f"{name}, seed",
        "least ESS",
        "seconds",
        "of those, warm-up",
        "ESS/s",
        "HMC's ESS/s after warm-up",
        "ratio",
        "worst error against HMC",
    )
    for seed in seeds:
        ours = run(pi.SurrogateHMC(make()), WARMUP, DRAWS, seed)
        ess, error = accuracy.least_ess(ours.draws), accuracy.worst_error(ours.draws, exact.draws)
        figures = (ess, ours.seconds, ours.seconds - ours.sampling_seconds)
        rates = (ess / ours.seconds, bound, ess / ours.seconds / bound, error)
        print_row(seed, *(f"{x:.0f}" for x in figures), *(f"{x:.1f}" for x in rates))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--problems", nargs="+", choices=["lynx-hare", *TIMED], default=["lynx-hare", *TIMED]
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    for problem in options.problems:
        lynx_hare(options.seeds) if problem == "lynx-hare" else timed(problem, options.seeds)
