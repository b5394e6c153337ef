"""The hard suite in PyMC, sampled by nutpie."""

import time
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from .models import ELECTION_GROUPS, load
from .runs import CHAINS, DRAWS, WARMUP, Run

Data = dict[str, Any]


def schools(data: Data) -> None:
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
    pm.Normal("y", theta, data["sigma"], observed=data["y"])


def radon(data: Data) -> None:
    alpha = pm.Normal("alpha", pm.Normal("mu", 0, 10), pm.HalfNormal("t"), shape=int(data["J"]))
    b = pm.Normal("b", 0, 10, shape=2)
    mean = alpha[data["county_idx"]] + b[0] * data["log_uppm"] + b[1] * data["floor_measure"]
    pm.Normal("y", mean, pm.HalfNormal("s"), observed=data["log_radon"])


def pilots(data: Data) -> None:
    mu, s = pm.Normal("mu", shape=2), pm.Uniform("s", 0, 100, shape=3)
    a = pm.Normal("a", 10 * mu[0], s[0], shape=int(data["n_groups"]))
    b = pm.Normal("b", 10 * mu[1], s[1], shape=int(data["n_scenarios"]))
    pm.Normal("y", a[data["group_id"]] + b[data["scenario_id"]], s[2], observed=data["y"])


def glmm(data: Data) -> None:
    powers = data["year"][:, None] ** np.arange(1, 4)
    trend = pm.Uniform("alpha", -20, 20) + powers @ pm.Uniform("b", -10, 10, shape=3)
    eps = pm.Normal("eps", 0, pm.Uniform("s", 0, 5), shape=len(powers))
    pm.Poisson("C", pt.exp(trend + eps), observed=data["C"])


def irt(data: Data) -> None:
    (items, people), s = data["y"].shape, pm.HalfCauchy("s", 2, shape=3)
    theta, a = pm.Normal("theta", 0, s[0], shape=people), pm.LogNormal("a", 0, s[1], shape=items)
    b = pm.Normal("b", pm.Normal("mu", 0, 5), s[2], shape=items)
    pm.Bernoulli("y", logit_p=a[:, None] * (theta - b[:, None]), observed=data["y"])


def election(data: Data) -> None:
    black, female, s = data["black"], data["female"], pm.Uniform("s", 0, 100, shape=5)
    x = np.stack([black**0, black, female, data["v_prev_full"], female * black], 1)
    logits = x @ pm.Normal("beta", 0, 100, shape=5)
    for index, group in enumerate(ELECTION_GROUPS):
        logits += pm.Normal(f"e_{group}", 0, s[index], shape=int(data[f"n_{group}"]))[data[group]]
    pm.Bernoulli("y", logit_p=logits, observed=data["y"])


def traffic(data: Data) -> None:
    size, s, r = int(data["N"]), pm.HalfNormal("s"), pm.Beta("r", 0.5, 0.5)
    theta, phi = pm.Normal("theta", shape=size), pm.Flat("phi", shape=size)
    pm.Potential("neighbours", -0.5 * ((phi[data["node1"]] - phi[data["node2"]]) ** 2).sum())
    pm.Potential("level", -0.5 * (phi.sum() / (0.001 * size)) ** 2)
    effect = s * pt.sqrt(1 - r) * theta + s * pt.sqrt(r / data["scaling_factor"]) * phi
    pm.Poisson("y", pt.exp(np.log(data["E"]) + pm.Normal("b") + effect), observed=data["y"])


def ovarian(data: Data) -> None:
    z, local = pm.Normal("z", shape=int(data["d"])), pm.HalfCauchy("l", 1, shape=int(data["d"]))
    tau, slab = pm.HalfCauchy("tau", 2 * data["scale_global"]), 4 * pm.InverseGamma("c", 50, 50)
    weights = z * tau * pt.sqrt(slab * local**2 / (slab + tau**2 * local**2))
    logits = pm.Normal("intercept", 0, 5) + data["x"] @ weights
    pm.Bernoulli("y", logit_p=logits, observed=data["y"])


def drivers(data: Data) -> None:
    y, gaps = data["y"], pm.HalfFlat("gaps", shape=3)
    s, reach = pm.Deterministic("s", gaps.cumsum()), 3 * y.std(ddof=1)
    mu = pm.Uniform("mu", y.mean() - reach, y.mean() + reach, shape=len(y))
    season, b = pm.Flat("season", shape=len(y)), pm.Flat("b", shape=2)
    sums = pt.concatenate([[0.0], season.cumsum()])
    pm.Potential("s_prior", pm.logp(pm.StudentT.dist(4), s).sum())
    pm.Potential("seasons", pm.logp(pm.Normal.dist(0, s[0]), sums[12:] - sums[:-12]).sum())
    pm.Potential("level", pm.logp(pm.Normal.dist(0, s[1]), mu[1:] - mu[:-1]).sum())
    pm.Normal("y", mu + b[0] * data["x"] + b[1] * data["w"] + season, s[2], observed=y)


def measure(name: str, seed: int, setting: str) -> Run:
    data, start = {key: x.numpy() for key, x in load(name)[1].items()}, time.perf_counter()
    with pm.Model() as model:
        globals()[name](data)
    trace = nutpie.sample(
        nutpie.compile_pymc_model(model),
        draws=DRAWS,
        tune=WARMUP,
        chains=CHAINS,
        cores=1,
        seed=seed + 1,
        progress_bar=False,
        save_warmup=False,
        low_rank_modified_mass_matrix=setting == "low_rank",
    )
    seconds, statistics = time.perf_counter() - start, trace.sample_stats
    sites = {site.name for site in model.unobserved_RVs} - {"gaps"}
    draws = {site: trace.posterior[site].values for site in sites}
    return Run(draws, seconds, int(statistics["n_steps"].sum()), int(statistics["diverging"].sum()))
