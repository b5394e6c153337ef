"""Least ESS per second on eleven models, from a cold start and after warm-up."""

import importlib
from statistics import geometric_mean

import torch

from .. import data, suite
from ..harness import figure, report, table
from ..records import measured

MODELS = {name.split("-")[0]: name for name in (*suite.SUITE, *suite.WITHOUT_REFERENCE)}
PEERS = {"stan": "Stan", "numpyro": "NumPyro", "nutpie": "nutpie"}
STAGES = ("cold", "steady")
# Where a dense or low-rank mass matrix served the peer better than its diagonal one.
RICH_MASS = {"kidiq", "arK", "diamonds", "gp_pois_regr", "low_dim_gauss_mix", "wells"}
RICH_MASS_OF = {"numpyro": RICH_MASS | {"network"}, "nutpie": RICH_MASS, "stan": RICH_MASS}
STEADY_DRAWS = {"volatility": 1000, "network": 1000, "diamonds": 4000, "wells": 4000}
USUAL_STEADY_DRAWS = 20_000


def measure(sampler: str, name: str, seed: str, other_mass: str) -> None:
    """Run one sampler, whose own `measure` yields the draws and seconds of each stage in turn."""
    torch.set_default_dtype(torch.float64)
    model, arguments = suite.load(MODELS[name])
    has_rich_mass = (name in RICH_MASS_OF.get(sampler, ())) != (other_mass == "True")
    length = STEADY_DRAWS.get(name, USUAL_STEADY_DRAWS)
    module = importlib.import_module(f"{__package__}.with_{sampler}")
    runs = list(module.measure(model, arguments, has_rich_mass, int(seed), length))

    from .. import accuracy  # It imports ArviZ, which a cold start must not find loaded.

    draws = [accuracy.parameters(model, arguments, run["draws"]) for run in runs]
    rates = [accuracy.least_ess(x) / run["seconds"] for x, run in zip(draws, runs, strict=True)]
    error = None
    if MODELS[name] in suite.SUITE:
        error = accuracy.worst_error(draws[-1], data.reference_draws(MODELS[name]))
    report(**dict(zip(STAGES, rates, strict=True)), error=error)


def compare(names=MODELS, peers=("stan",), seeds=3, other_mass=False):
    """Return a table, and for each stage and peer our ratio to that peer on each model."""
    ratios, rows = {(stage, peer): [] for stage in STAGES for peer in peers}, []
    for name in names:
        runs = {sampler: [] for sampler in ("ours", *peers)}
        for seed in range(seeds):
            for sampler, found in runs.items():
                found.append(measured(__package__, sampler, name, seed, other_mass))
        rows.append(row := [name])
        for stage in STAGES:
            rates = {sampler: geometric_mean(x[stage] for x in runs[sampler]) for sampler in runs}
            row += map(figure, rates.values())
            for peer in peers:
                ratios[stage, peer].append(rates["ours"] / rates[peer])
        errors = [run["error"] for run in runs["ours"] if run["error"] is not None]
        row.append(f"{max(errors):.1f}" if errors else "")
    header, means = ["model"], ["our ratio"]
    for stage in STAGES:
        header += [f"{stage}: ours", *(PEERS[peer] for peer in peers)]
        means += ["", *(f"**{figure(geometric_mean(ratios[stage, peer]))}**" for peer in peers)]
    return table([*header, "our worst error"], [*rows, [*means, ""]]), ratios
