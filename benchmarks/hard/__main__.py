"""`NUTS(model)` on the hard suite beside Stan and nutpie, each with the better of its metrics."""

import importlib
import math
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import torch

from ..harness import (
    in_new_process,
    keep_to_one_core,
    print_header,
    print_row,
    report,
    worker_parser,
)
from .models import SUITE
from .runs import CHAINS, DRAWS, Run

SETTINGS = {"ours": ["default"], "stan": ["diag_e", "dense_e"], "nutpie": ["diagonal", "low_rank"]}
# Stan's warm-up has fewer draws than these have dimensions, so it cannot estimate a dense metric.
TOO_LARGE_FOR_DENSE = {"traffic", "ovarian"}
TRUTH_SEED = 3
RATES, FAR_BEHIND = ("per_gradient", "per_second"), 3


class Score(NamedTuple):
    ess: float
    rhat: float
    divergent: float
    per_gradient: float
    per_second: float
    error: float
    has_warned: bool


def obtain(folder: Path, sampler: str, name: str, seed: int, setting: str) -> Run:
    path = folder / f"{name}-{sampler}-{setting}-{seed}.npz"
    if not path.exists():
        in_new_process(str(__package__), sampler, name, seed, setting, path)
    return Run.load(path)


def score(run: Run, truth: Run | None) -> Score:
    """Without a truth it judges only the efficiency, which saves minutes on the large models."""
    from .. import accuracy

    draws, rhat, error = run.scalars(), math.nan, math.nan
    if truth is not None:
        rhat = max(float(accuracy.arviz.rhat(x)) for x in draws.values())
        known = {key: x for key, x in truth.scalars().items() if key in draws}
        error = accuracy.worst_error(draws, known)
    ess, divergent = accuracy.least_ess(draws), run.divergences / (CHAINS * DRAWS)
    rates = ess / run.gradients, ess / run.seconds
    return Score(ess, rhat, divergent, *rates, error, bool(run.warnings))


def scores_of(
    folder: Path, sampler: str, name: str, seeds: Sequence[int], truth: Run
) -> list[list[Score]]:
    """A setting that is far behind on the first seed, by gradients and by time, gets no others."""

    def scored(seed: int, setting: str) -> Score:
        return score(
            obtain(folder, sampler, name, seed, setting), truth if sampler == "ours" else None
        )

    settings = [x for x in SETTINGS[sampler] if x != "dense_e" or name not in TOO_LARGE_FOR_DENSE]
    first = {setting: scored(seeds[0], setting) for setting in settings}
    bars = [max(getattr(x, figure) for x in first.values()) / FAR_BEHIND for figure in RATES]
    return [
        [x, *(scored(seed, setting) for seed in seeds[1:])]
        for setting, x in first.items()
        if any(getattr(x, figure) >= bar for figure, bar in zip(RATES, bars, strict=True))
    ]


def mean(scores: Iterable[Score], figure: str) -> float:
    return geometric_mean(max(getattr(score, figure), 1e-12) for score in scores)


Results = dict[str, dict[str, list[list[Score]]]]  # by model, sampler, setting and seed


def print_quality(results: Results) -> None:
    print_header("worst seed", "least ESS", "R-hat", "divergent", "worst error", "warned")
    for name, samplers in results.items():
        (scores,) = samplers["ours"]
        print_row(
            name,
            f"{min(x.ess for x in scores):,.0f}",
            f"{max(x.rhat for x in scores):.3f}",
            f"{max(x.divergent for x in scores):.2%}",
            f"{max(x.error for x in scores):.1f}",
            f"{sum(x.has_warned for x in scores)} of {len(scores)}",
        )


def print_rates(results: Results, figure: str, unit: float, title: str) -> None:
    samplers = list(next(iter(results.values())))
    print_header(title, *samplers, *(f"over {peer}" for peer in samplers[1:]))
    ratios = []
    for name, scores in results.items():
        ours, *peers = (unit * max(mean(x, figure) for x in scores[s]) for s in samplers)
        ratios.append([ours / peer for peer in peers])
        print_row(name, *(f"{x:.3g}" for x in (ours, *peers)), *(f"{x:.1f}" for x in ratios[-1]))
    means = (f"**{geometric_mean(column):.1f}**" for column in zip(*ratios, strict=True))
    print_row("geometric mean", *[""] * len(samplers), *means)


def compare(folder: Path, names: Sequence[str], peers: Sequence[str], seeds: Sequence[int]) -> None:
    results: Results = {}
    for name in names:
        truth = obtain(folder, "stan", name, TRUTH_SEED, "truth")
        results[name] = {s: scores_of(folder, s, name, seeds, truth) for s in ("ours", *peers)}
    print_quality(results)
    print_rates(results, "per_gradient", 1000, "least ESS per 1,000 gradients")
    print_rates(results, "per_second", 1, "least ESS per second, cold")


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--models", nargs="+", choices=SUITE, default=list(SUITE))
    parser.add_argument(
        "--peers", nargs="*", choices=list(SETTINGS)[1:], default=list(SETTINGS)[1:]
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path, help="a folder for the runs, to resume from")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    if options.worker:
        sampler, name, seed, setting, path = options.worker
        keep_to_one_core()
        module = importlib.import_module(f"{__package__}.with_{sampler}")
        module.measure(name, int(seed), setting).save(Path(path))
        report()
    else:
        with tempfile.TemporaryDirectory() as scratch:
            (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
            compare(folder, options.models, options.peers, options.seeds)
