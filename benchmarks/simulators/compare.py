"""Solves per effective draw, beside the stored counts of emcee, tinyDA and pocoMC."""

import json
import time
import warnings

import numpy as np
import torch

import pyro_involutive as pi

from .. import accuracy
from ..harness import figure, report, table
from ..records import folder, measured, store_count, stored_counts
from . import peers
from .problems import PROBLEMS

CHAINS = 4


def measure(sampler: str, name: str, seed: str) -> None:
    torch.set_default_dtype(torch.float64)
    warnings.filterwarnings("ignore", category=RuntimeWarning)
    with_ours(name, int(seed)) if sampler == "ours" else with_peer(sampler, name, int(seed))


def with_ours(name: str, seed: int) -> None:
    """Its draws are kept, for the peers to start from."""
    kernel, start = PROBLEMS[name]().kernel(), time.perf_counter()
    data = pi.sample(kernel, num_chains=CHAINS, seed=seed, n_jobs=1, progress=False)
    seconds, chains = time.perf_counter() - start, json.loads(data.sample_stats.diagnostics)
    warmup, later = (sum(x[f"{when}solver calls"] for x in chains) for when in ("warm-up ", ""))
    np.save(folder() / f"{name}-{seed}.npy", draws := flattened(data.posterior))
    report(warmup=warmup, per_draw=(warmup + later) / peers.least_ess(draws), seconds=seconds)


def flattened(posterior) -> np.ndarray:
    """Return the draws of all sites, with the axes chain, draw and parameter."""
    return np.concatenate([x.values.reshape(*x.shape[:2], -1) for x in posterior.values()], -1)


def with_peer(peer: str, name: str, seed: int) -> None:
    """Run a peer from our draws of this seed, and report how far its own differ from those."""
    problem, ours = PROBLEMS[name](), np.load(folder() / f"{name}-{seed}.npy")
    # The peers' parameters are an affine function of ours.
    origin = problem.to_draws(np.zeros(size := ours.shape[-1]))
    rows = np.random.default_rng(0).permutation(np.unique(ours.reshape(-1, size), axis=0))
    starts = np.linalg.solve((problem.to_draws(np.eye(size)) - origin).T, (rows - origin).T).T
    np.random.seed(0)
    draws, ess, solves = peers_of(name)[peer](problem, starts)
    columns = map(peers.columns, (ours, problem.to_draws(draws)))
    report(per_draw=solves / ess, error=accuracy.worst_error(*columns))


def peers_of(name: str) -> dict:
    return {"tinyDA": peers.with_tinyda_levels} if name == "levels" else peers.PEERS


def compare(names, again=(), seeds=3):
    """Return a table, and on each problem the ratio of our worst seed to emcee.

    The peers in `again` are run, which replaces their stored counts and adds our error.
    """
    rows, ratios = [], []
    for name in names:
        runs = [measured(__package__, "ours", name, seed) for seed in range(seeds)]
        others = {x: measured(__package__, x, name, 0) for x in again if x in peers_of(name)}
        for peer, run in others.items():
            store_count("simulators", name, peer, run["per_draw"])
        stored = stored_counts("simulators").get(name, {})
        if "emcee" in stored:
            ratios.append(stored["emcee"] / max(run["per_draw"] for run in runs))
        columns = ([run[key] for run in runs] for key in ("per_draw", "warmup", "seconds"))
        ours, *costs = (f"{figure(min(x))}–{figure(max(x))}" for x in columns)
        theirs = (figure(stored[peer]) if peer in stored else "" for peer in peers.PEERS)
        errors = [" ".join(f"{run['error']:.1f}" for run in others.values())] * bool(again)
        rows.append([name, f"**{ours}**", *theirs, *costs, *errors])
    header = ["problem", "ours", *peers.PEERS, "our warm-up solves", "our seconds"]
    return table(header + ["our errors against them"] * bool(again), rows), ratios
