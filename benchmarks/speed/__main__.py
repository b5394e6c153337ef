"""NUTS beside Stan, NumPyro, nutpie and Pyro: cold, cached, steady, and per gradient."""

import importlib
import itertools
import statistics
import sys
import tempfile
import timeit
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch

from .. import data, suite
from ..harness import in_new_process, print_header, print_row, report, worker_parser

MODELS = {name.split("-")[0]: name for name in (*suite.SUITE, *suite.WITHOUT_REFERENCE)}
PEERS = ("stan", "numpyro", "nutpie")
STAGES = ("cold", "steady", "driver")
# Where a dense or low-rank mass matrix served the peer better than its diagonal one.
RICH_MASS = {"kidiq", "arK", "diamonds", "gp_pois_regr", "low_dim_gauss_mix", "wells"}
RICH_MASS_OF = {"numpyro": RICH_MASS | {"network"}, "nutpie": RICH_MASS, "stan": RICH_MASS}
STEADY_DRAWS = {"volatility": 1000, "network": 1000, "diamonds": 4000, "wells": 4000}
USUAL_STEADY_DRAWS = 20_000


def measure(sampler, name, seed, stages, other_mass, folder):
    """Each sampler's `measure` yields the stages in turn. A folder is a checkout of ours."""
    if sampler not in ("ours", *PEERS):
        sys.path.insert(0, sampler)
        sampler = "ours"
    model, arguments = suite.load(MODELS[name])
    runs = importlib.import_module(f"{__package__}.with_{sampler}").measure(
        model,
        arguments,
        (name in RICH_MASS_OF.get(sampler, ())) != (other_mass == "True"),
        int(seed),
        STEADY_DRAWS.get(name, USUAL_STEADY_DRAWS),
    )
    figures = dict(zip(STAGES[: int(stages)], runs, strict=False))
    for stage, run in figures.items():
        np.savez(Path(folder, f"{stage}.npz"), **run.pop("draws"))
    report(**figures)


def trial(sampler, name, seed, stages, with_cached, other_mass):
    from .. import accuracy

    model, arguments = suite.load(MODELS[name])
    with tempfile.TemporaryDirectory() as folder:
        call = (__package__, sampler, name, seed)
        runs = in_new_process(*call, stages, other_mass, folder, cache=folder)
        for stage, run in runs.items():
            with np.load(Path(folder, f"{stage}.npz")) as draws:
                run["draws"] = accuracy.parameters(model, arguments, draws)
            run["ess"] = accuracy.least_ess(run["draws"])
        if with_cached:  # The same seed gives the same draws.
            runs["cached"] = (
                runs["cold"] | in_new_process(*call, 1, other_mass, folder, cache=folder)["cold"]
            )
    return runs


def rate(trials, stage):
    """Least ESS per second, as a geometric mean over the seeds."""
    runs = [
        trial.get(stage) or trial["steady"]
        for trial in trials
        if stage in trial or stage == "driver"
    ]
    return statistics.geometric_mean(run["ess"] / run["seconds"] for run in runs)


def print_rates(results, stage, title):
    samplers = list(next(iter(results.values())))
    print_header(title, *samplers, *(f"over {peer}" for peer in samplers[1:]))
    ratios = []
    for name, trials in results.items():
        ours, *peers = (rate(trials[sampler], stage) for sampler in samplers)
        ratios.append([ours / peer for peer in peers])
        print_row(
            name,
            *(f"{x:,.{int(x < 100)}f}" for x in (ours, *peers)),
            *(f"{x:.{1 + (x < 1)}f}" for x in ratios[-1]),
        )
    means = (statistics.geometric_mean(column) for column in zip(*ratios, strict=True))
    print_row("geometric mean", *[""] * len(samplers), *(f"**{mean:.1f}**" for mean in means))


def print_gradients(results):
    from .with_pyro import seconds_per_gradient

    print_header("µs per gradient", *next(iter(results.values())), "Pyro's JIT", "Pyro")
    for name, trials in results.items():
        seconds = [
            statistics.median(t["steady"]["seconds"] / t["steady"]["gradients"] for t in runs)
            for runs in trials.values()
        ]
        if name != "garch":  # Pyro's JIT takes minutes over its loop.
            seconds += [
                seconds_per_gradient(*suite.load(MODELS[name]), jit) for jit in (True, False)
            ]
        print_row(name, *(f"{1e6 * x:,.{int(x < 1e-4)}f}" for x in seconds))
    if "diamonds" in results:
        x = suite.load(MODELS["diamonds"])[1]["X"].numpy()
        products = (
            min(timeit.repeat(lambda x=x: x.T @ (x @ x[0]), number=500)) / 500
            for x in (np.ascontiguousarray(x), np.asfortranarray(x))
        )
        print(f"\nThe two bare products of diamonds take {1e6 * min(products):.1f} µs in NumPy.")


def print_errors(results):
    from .. import accuracy

    def pooled(trials):
        """As chains of one length: nutpie's runs begin wherever it paused."""
        runs = [trial["steady"]["draws"] for trial in trials]
        length = min(x.shape[1] for run in runs for x in run.values())
        return {name: np.concatenate([run[name][:, :length] for run in runs]) for name in runs[0]}

    print_header("worst error", "against", *next(iter(results.values())))
    for name, trials in results.items():
        draws = {sampler: pooled(runs) for sampler, runs in trials.items()}
        is_known = MODELS[name] in suite.SUITE
        truth = data.reference_draws(MODELS[name]) if is_known else draws["stan"]
        errors = (
            "" if x is truth else f"{accuracy.worst_error(x, truth):.1f}" for x in draws.values()
        )
        print_row(name, "posteriordb" if is_known else "Stan", *errors)


def compare(names, seeds, peers, is_cold_only, other_mass):
    results = defaultdict(lambda: defaultdict(list))
    for name, seed, sampler in itertools.product(names, seeds, ("ours", *peers)):
        is_short = is_cold_only or sampler not in ("ours", *PEERS)
        stages, with_cached = (1, False) if is_short else (len(STAGES), seed == seeds[0])
        runs = trial(sampler, name, seed, stages, with_cached, other_mass)
        results[name][sampler].append(runs)
        figures = (
            f"{stage} {run['ess']:.0f} in {run['seconds']:.2f} s" for stage, run in runs.items()
        )
        print(f"{name}, seed {seed}, {sampler}:", ", ".join(figures), flush=True)
    print_rates(results, "cold", "cold")
    if is_cold_only:
        return
    results = {
        name: {sampler: runs for sampler, runs in trials.items() if "steady" in runs[0]}
        for name, trials in results.items()
    }
    print_rates(results, "cached", "cached")
    print_rates(results, "driver", "steady, through `MCMC`")
    print_rates(results, "steady", "steady, through `sample`")
    if "stan" in peers:
        print_errors(results)
    print_gradients(results)


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--other-mass", action="store_true", help="the peers' worse setting")
    parser.add_argument(
        "--peers",
        nargs="*",
        default=PEERS,
        help=f"some of {PEERS}, or the folder of a checkout, which runs only cold",
    )
    parser.add_argument("--cold", action="store_true", help="only the cold runs")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    if options.worker:
        measure(*options.worker)
    else:
        compare(options.models, options.seeds, options.peers, options.cold, options.other_mass)
