"""Least ESS per gradient on the hard suite, beside the stored counts of Stan and nutpie."""

import importlib
from statistics import geometric_mean

import torch

from ..harness import figure, keep_to_one_core, report, table
from ..records import folder, measured, store_count, stored_counts
from .models import SUITE
from .runs import Run

SETTINGS = {"ours": ["default"], "stan": ["diag_e", "dense_e"], "nutpie": ["diagonal", "low_rank"]}
# Stan's warm-up has fewer draws than these have dimensions, so it cannot estimate a dense metric.
TOO_LARGE_FOR_DENSE = {"traffic", "ovarian"}
TRUTH_SEED = 3
RATES, FAR_BEHIND = ("per_gradient", "per_second"), 3


def measure(sampler: str, name: str, seed: str, setting: str) -> None:
    """Run one sampler and report its rates. Its draws are kept for `worst_error`."""
    from .. import accuracy

    torch.set_default_dtype(torch.float64)
    keep_to_one_core()
    run = importlib.import_module(f"{__package__}.with_{sampler}").measure(name, int(seed), setting)
    run.save(folder() / f"{name}-{setting}-{seed}.npz")
    ess = accuracy.least_ess(run.scalars())
    report(
        ess=ess,
        per_gradient=1000 * ess / run.gradients,
        per_second=ess / run.seconds,
        divergences=run.divergences,
        has_warned=bool(run.warnings),
    )


def rates(sampler: str, name: str, seeds: int) -> dict[str, float]:
    """Return each rate under the setting that is best for it, as a geometric mean over the seeds.

    A setting that is far behind on the first seed, by gradients and by time, gets no others.
    """
    settings = [x for x in SETTINGS[sampler] if x != "dense_e" or name not in TOO_LARGE_FOR_DENSE]
    first = {setting: measured(__package__, sampler, name, 0, setting) for setting in settings}
    bars = {rate: max(run[rate] for run in first.values()) / FAR_BEHIND for rate in RATES}
    runs = [
        [measured(__package__, sampler, name, seed, setting) for seed in range(seeds)]
        for setting, run in first.items()
        if any(run[rate] >= bar for rate, bar in bars.items())
    ]
    return {
        rate: max(geometric_mean(max(run[rate], 1e-12) for run in own) for own in runs)
        for rate in RATES
    }


def worst_error(name: str, seeds: int) -> float:
    """Compare our draws with a longer run of Stan, on a form that is reparametrised by hand."""
    from .. import accuracy

    measured(__package__, "stan", name, TRUTH_SEED, "truth")
    truth, errors = Run.load(folder() / f"{name}-truth-{TRUTH_SEED}.npz").scalars(), []
    for seed in range(seeds):
        draws = Run.load(folder() / f"{name}-default-{seed}.npz").scalars()
        errors.append(accuracy.worst_error(draws, {k: x for k, x in truth.items() if k in draws}))
    return max(errors)


def compare(names=SUITE, peers=(), seeds=3, with_errors=False):
    """Return a table, and our ratio to Stan per gradient on each model.

    The `peers` are run again, which replaces their stored counts and adds their rates per second.
    """
    rows, ratios = [], {"stan": {}, "nutpie": {}}
    for name in names:
        found = {sampler: rates(sampler, name, seeds) for sampler in ("ours", *peers)}
        for peer in peers:
            store_count("hard", name, peer, found[peer]["per_gradient"])
        ours, stored = found["ours"]["per_gradient"], stored_counts("hard")[name]
        for peer, own in ratios.items():
            own[name] = ours / stored[peer]
        runs = [measured(__package__, "ours", name, seed, "default") for seed in range(seeds)]
        rows.append(
            [
                name,
                *map(figure, (ours, stored["stan"], stored["nutpie"])),
                *(figure(own["per_second"]) for own in found.values()),
                figure(min(run["ess"] for run in runs)),
                sum(run["divergences"] for run in runs),
                sum(run["has_warned"] for run in runs),
                *([f"{worst_error(name, seeds):.1f}"] if with_errors else []),
            ]
        )
    header = ["model", "per 1,000 gradients: ours", "Stan", "nutpie", "per second: ours", *peers]
    header += ["our least ESS", "divergences", "runs that warn", *["worst error"] * with_errors]
    means = [
        "our ratio",
        "",
        *(f"**{figure(geometric_mean(x.values()))}**" for x in ratios.values()),
    ]
    return table(header, [*rows, means + [""] * (len(header) - len(means))]), ratios["stan"]
