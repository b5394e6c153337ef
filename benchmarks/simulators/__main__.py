"""Solves per effective draw of `SurrogateHMC(model)`, beside emcee, pocoMC and tinyDA.

These are counts, so other work on the machine matters only for the seconds.
"""

import argparse
import json
import time
import warnings

import numpy as np
import torch

import pyro_involutive as pi

from .. import accuracy
from ..harness import print_header, print_row
from . import peers
from .problems import PROBLEMS

CHAINS = 4


def ours(problem, seed):
    start = time.perf_counter()
    data = pi.sample(problem.kernel(), num_chains=CHAINS, seed=seed, n_jobs=1, progress=False)
    chains = json.loads(data.sample_stats.diagnostics)
    warmup, later = (sum(x[f"{when}solver calls"] for x in chains) for when in ("warm-up ", ""))
    sites = (x.values.reshape(*x.shape[:2], -1) for x in data.posterior.data_vars.values())
    return np.concatenate(list(sites), -1), warmup, warmup + later, time.perf_counter() - start


def in_peers_terms(problem, draws):
    """Their parameters are an affine function of ours."""
    origin = problem.to_draws(np.zeros(size := draws.shape[-1]))
    rows = np.random.default_rng(0).permutation(np.unique(draws.reshape(-1, size), axis=0))
    return np.linalg.solve((problem.to_draws(np.eye(size)) - origin).T, (rows - origin).T).T


def error_against(draws, truth):
    return accuracy.worst_error(*(dict(enumerate(np.moveaxis(x, -1, 0))) for x in (draws, truth)))


def print_ours(name, runs, truth):
    for seed, (draws, warmup, solves, seconds) in enumerate(runs):
        ess, error = (
            peers.least_ess(draws),
            "" if truth is None else f"{error_against(draws, truth):.1f}",
        )
        error = f"x₁ > 0 in {(draws[..., 0] > 0).mean():.3f}" if name == "two-modes" else error
        figures = f"{warmup:,}", f"{solves:,}", f"{ess:,.0f}", f"{solves / ess:.1f}"
        print_row(name, f"ours, seed {seed}", *figures, error, f"{seconds:.0f}")


def compare(name, seeds, wanted):
    """Our errors are against the first peer, and a peer's against our first run."""
    problem = PROBLEMS[name]()
    runs = [ours(problem, seed) for seed in range(seeds)]
    samplers = {"tinyDA": peers.with_tinyda_levels} if name == "levels" else peers.PEERS
    starts, wanted = in_peers_terms(problem, runs[0][0]), [x for x in wanted if x in samplers]
    if not wanted:
        print_ours(name, runs, None)
    for peer in wanted:
        np.random.seed(0)
        draws, ess, solves = samplers[peer](problem, starts)
        if peer == wanted[0]:
            print_ours(name, runs, problem.to_draws(draws))
        error = error_against(runs[0][0], problem.to_draws(draws))
        print_row(
            name, peer, "", f"{solves:,}", f"{ess:,.0f}", f"{solves / ess:.1f}", f"{error:.1f}", ""
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="*", choices=peers.PEERS, default=list(peers.PEERS))
    parser.add_argument("--seeds", type=int, default=5, help="how many")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.filterwarnings("ignore", category=RuntimeWarning)
    columns = "warm-up solves", "all solves", "least ESS", "solves per ESS"
    print_header("problem", "sampler", *columns, "worst error", "seconds")
    for name in options.problems:
        compare(name, options.seeds, options.peers)
