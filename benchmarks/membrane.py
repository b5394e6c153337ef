"""ESS per solve on the membrane. These are counts, so other work on the machine does not matter."""

import argparse
import itertools

import numpy as np
import torch

import pyro_involutive as pi

from . import accuracy, problems
from .harness import print_header, print_row
from .runs import run

# The kernel, its warm-up and its draws. The runs of HMC together are the reference.
KERNELS = {
    "HMC": (pi.HMC, 500, 2000),
    "PCN": (pi.PCN, 5000, 60000),
    "GeometricInfHMC": (pi.GeometricInfHMC, 500, 1000),
    "Gauss-Newton": (
        lambda model: pi.GeometricInfHMC(model, "gauss-newton", num_steps=1),
        500,
        2000,
    ),
    "SurrogateHMC": (pi.SurrogateHMC, 1000, 3000),
}


def break_even(result, reference):
    """The draws after which `result` has spent fewer solves than HMC would for as large a median
    ESS, warm-up and training included."""
    gain = result.per_solve()[0] / reference.per_solve()[0] - 1
    debt = result.warmup_solves - reference.warmup_solves
    if gain <= 0:
        return "never"
    return f"{max(debt, 0) / gain / result.solves * result.diagnostics['draws']:,.0f}"


def run_kernel(name, seed):
    kernel, warmup, draws = KERNELS[name]
    return run(kernel(problems.membrane()), warmup, draws, seed)


def compare(names, seeds):
    print_header(
        "kernel, seed",
        "acceptance",
        "solves",
        "median ESS",
        "ESS per 1,000 solves, median / least",
        "warm-up solves",
        "worst error against HMC",
        "draws to break even",
    )
    exact = {seed: run_kernel("HMC", seed) for seed in seeds}
    pooled = {
        name: np.concatenate([result.draws[name] for result in exact.values()])
        for name in exact[seeds[0]].draws
    }
    for name, seed in itertools.product(["HMC", *names], seeds):
        result = exact[seed] if name == "HMC" else run_kernel(name, seed)
        print_row(
            f"{name}, {seed}",
            f"{result.diagnostics['acceptance rate']:.2f}",
            f"{result.solves:,}",
            f"{accuracy.median_ess(result.draws):.0f}",
            "{:.2f} / {:.2f}".format(*result.per_solve()),
            f"{result.warmup_solves:,}",
            "" if name == "HMC" else f"{accuracy.worst_error(result.draws, pooled):.1f}",
            "" if name == "HMC" else break_even(result, exact[seed]),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--kernels", nargs="+", choices=list(KERNELS)[1:], default=list(KERNELS)[1:]
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    compare(options.kernels, options.seeds)
