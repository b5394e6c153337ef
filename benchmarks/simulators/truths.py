"""`SurrogateHMC(model)` on two simulators whose posteriors are known by other means."""

import argparse
import json
import warnings

import torch

import pyro_involutive as pi

from .. import accuracy
from ..harness import figure, print_header, print_row
from . import cosmology, subjects
from .compare import CHAINS, flattened
from .peers import columns

LOW_DENSITY = 0.2  # of matter, below which the curved tail lies


def run(kernel, *args, **options):
    """Return the draws of each site, the number of solves, and whether the run warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = pi.sample(kernel, *args, num_chains=CHAINS, n_jobs=1, progress=False, **options)
    chains = json.loads(data.sample_stats.diagnostics)
    solves = sum(x.get(f"{when}solver calls", 0) for x in chains for when in ("warm-up ", ""))
    warns = any(issubclass(x.category, pi.ConvergenceWarning) for x in caught)
    return data.posterior, solves, warns


def curved_tail(seeds):
    points, weights = cosmology.truth()
    truth = weights[points[:, 0] < LOW_DENSITY].sum()
    print_header("curved tail, seed", "solves", "share in the tail", "truth", "warns")
    for seed in range(seeds):
        draws, solves, warns = run(pi.SurrogateHMC(cosmology.model), seed=seed)
        share = (draws["parameters"].values[..., 0] < LOW_DENSITY).mean()
        print_row(seed, f"{solves:,}", f"{share:.2%}", f"{truth:.2%}", warns)


def population(seeds):
    twin = columns(flattened(run(pi.NUTS(subjects.model), True, num_samples=5000, seed=seeds)[0]))
    print_header("subjects, seed", "evaluations per effective draw", "error against NUTS", "warns")
    for seed in range(seeds):
        draws, solves, warns = run(pi.SurrogateHMC(subjects.model), seed=seed)
        cost = solves / subjects.SUBJECTS / accuracy.least_ess(ours := columns(flattened(draws)))
        print_row(seed, figure(cost), f"{accuracy.worst_error(ours, twin):.1f}", warns)


PROBLEMS = {"curved-tail": curved_tail, "subjects": population}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    for name in options.problems:
        PROBLEMS[name](options.seeds)
