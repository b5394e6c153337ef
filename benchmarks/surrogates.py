"""Learned surrogates of expensive torch models, against our own exact kernels."""

import argparse

import torch

import pyro_involutive as pi

from . import accuracy, problems
from .harness import print_header, print_row
from .runs import run

WARMUP, DRAWS = 1000, 10000
# Exact HMC would take up to an hour for as many draws. So it is timed on fewer, after its warm-up,
# and that rate is an upper bound on what it would reach over a whole run.
TIMED = {
    "gp": (problems.gp_hyperparameters, 100, 300),
    "logistic": (problems.logistic_regression, 200, 1000),
}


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
    parser.add_argument("--problems", nargs="+", choices=TIMED, default=list(TIMED))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    for problem in options.problems:
        timed(problem, options.seeds)
