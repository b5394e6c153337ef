"""ESS per solve on the membrane. These are counts, so other work on the machine does not matter."""

import argparse

import torch

import pyro_involutive as pi

from . import accuracy, problems
from .harness import print_header, print_row
from .runs import run

# The kernel, its warm-up and its draws. HMC comes first, as the reference.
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


def compare(names, seed):
    print_header(
        "kernel",
        "acceptance",
        "solves",
        "median ESS",
        "ESS per 1,000 solves, median / least",
        "warm-up solves",
        "worst error against HMC",
    )
    reference = None
    for name in ["HMC", *names]:
        kernel, warmup, draws = KERNELS[name]
        result = run(kernel(problems.membrane()), warmup, draws, seed)
        error = accuracy.worst_error(result.draws, reference) if reference else None
        reference = reference or result.draws
        print_row(
            name,
            f"{result.diagnostics['acceptance rate']:.2f}",
            f"{result.solves:,}",
            f"{accuracy.median_ess(result.draws):.0f}",
            "{:.2f} / {:.2f}".format(*result.per_solve()),
            f"{result.warmup_solves:,}",
            "" if error is None else f"{error:.1f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--kernels", nargs="+", choices=list(KERNELS)[1:], default=list(KERNELS)[1:]
    )
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    compare(options.kernels, options.seed)
