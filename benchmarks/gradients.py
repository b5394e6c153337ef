"""Microseconds per leapfrog step beside Stan, on the eleven models and the hard suite.

Both have a diagonal mass and the model's own coordinates, so that they do the same work. They take
turns, and each is given its quickest turn.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from statistics import geometric_mean

import pyro
import pyro.distributions as dist
import torch
from threadpoolctl import threadpool_limits

import pyro_involutive as pi
from pyro_involutive.native import loop_threads

from . import suite
from .hard import models as hard
from .hard import with_stan as hard_stan
from .harness import print_header, print_row
from .speed import with_stan as speed_stan
from .speed.__main__ import MODELS

WARMUP, TURNS, TURN_SECONDS, DEPTH = 150, 6, 0.1, 6
Turn = Callable[[], float]  # It samples for a while, and gives the seconds per step.


def ours(model, data, seed: int) -> Turn:
    pyro.set_rng_seed(seed)
    kernel = pi.NUTS(model, full_mass=False, reparam=False, max_tree_depth=DEPTH)
    run = kernel._specification().start(WARMUP, (data,), {})
    run.find_start()
    while run.warmup_left:
        run.step()

    def turn() -> float:
        start, steps = time.perf_counter(), 0
        while (seconds := time.perf_counter() - start) < TURN_SECONDS:
            steps += run.chain.step_many(512).infos["steps"].sum()
        return seconds / steps

    return turn


def stans(stan, seed: int) -> Turn:
    options = {"chains": 1, "refresh": 0, "max_depth": DEPTH, "seed": seed + 1}
    start = time.perf_counter()
    fit = stan.sample(warmup=WARMUP, samples=1, **options)
    draws = max(20, int(TURN_SECONDS * WARMUP / (time.perf_counter() - start)))
    last = {name: fit.draws(name)[0, -1].tolist() for name in fit.variables}
    options |= {"inv_metric": fit.inv_metric[0], "step_size": fit.step_size[0], "warmup": 0}
    options |= {"inits": stan.unconstrain(last), "adapt_engaged": False}

    def turn() -> float:
        start = time.perf_counter()
        fit = stan.sample(samples=draws, **options)
        return (time.perf_counter() - start) / fit["n_leapfrog__"].sum()

    return turn


def quickest(*turns: Turn) -> list[float]:
    return [min(x) for x in zip(*([turn() for turn in turns] for _ in range(TURNS)), strict=True)]


def compare(names: list[str], seeds: list[int]) -> None:
    print_header("µs per step", "ours", "Stan", "ratio")
    ratios = []
    for name in names:
        if name in MODELS:
            model, data = suite.load(MODELS[name])
            stan = speed_stan.prepared(model, data)
        else:
            model, data = hard.load(own := name.removeprefix("hard_"))
            stan = hard_stan.prepared(own)
        times = zip(*(quickest(ours(model, data, s), stans(stan, s)) for s in seeds), strict=True)
        mine, theirs = map(geometric_mean, times)
        ratios.append(theirs / mine)
        print_row(name, f"{1e6 * mine:.3g}", f"{1e6 * theirs:.3g}", f"{ratios[-1]:.1f}")
    print_row("geometric mean", "", "", f"**{geometric_mean(ratios):.1f}**")


def regression(data) -> None:
    """With Student's noise, since the sums of a Gaussian's would not need the rows."""
    x, y = data
    weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([x.size(1)]).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    pyro.sample("y", dist.StudentT(4.0, x @ weights, noise).to_event(1), obs=y)


def million_rows(columns: int, seed: int) -> list[float]:
    """One pass is the inner product with itself of an array as large as the data."""
    torch.manual_seed(seed)
    x = torch.randn(10**6, columns)
    step = ours(regression, (x, x.sum(1) + torch.randn(len(x))), seed)
    memory = x.numpy().repeat(2)[: len(x) * (columns + 1)].copy()

    def one_pass() -> float:
        start = time.perf_counter()
        memory @ memory
        return time.perf_counter() - start

    def two_threads() -> float:
        with loop_threads(2):
            return step()

    return quickest(one_pass, step, two_threads)


def compare_with_memory(widths: list[int], seeds: list[int]) -> None:
    print_header("columns of a million rows", "one pass, ms", "a step", "ratio", "two threads")
    for columns in widths:
        times = zip(*(million_rows(columns, seed) for seed in seeds), strict=True)
        bare, one, two = (1e3 * geometric_mean(x) for x in times)
        print_row(columns, *(f"{x:.2f}" for x in (bare, one, one / bare, two)))


if __name__ == "__main__":
    every = [*MODELS, *(f"hard_{name}" for name in hard.SUITE)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="*", choices=every, default=every)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--columns", nargs="*", type=int, default=[10, 40])
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    with threadpool_limits(1), loop_threads(1):
        torch.set_num_threads(1)
        if options.models:
            compare(options.models, options.seeds)
        compare_with_memory(options.columns, options.seeds)
