"""The hard suite in Pyro. Each model takes a posteriordb data set whose indices start at zero."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from ..data import dataset
from ..suite import flat, observe

Data = dict[str, Tensor]
ELECTION_GROUPS = ("age", "edu", "age_edu", "state", "region_full")
INDICES = {"county_idx", "group_id", "scenario_id", "node1", "node2", *ELECTION_GROUPS}


def vector(name: str, distribution: Any, size: int | Tensor) -> Tensor:
    with pyro.plate(f"{name}_plate", int(size)):
        return pyro.sample(name, distribution)


def schools(data: Data) -> None:
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    theta = vector("theta", dist.Normal(mu, tau), data["J"])
    observe("y", dist.Normal(theta, data["sigma"]), data["y"])


def radon(data: Data) -> None:
    mu, b = pyro.sample("mu", dist.Normal(0.0, 10.0)), vector("b", dist.Normal(0.0, 10.0), 2)
    s, t = pyro.sample("s", dist.HalfNormal(1.0)), pyro.sample("t", dist.HalfNormal(1.0))
    alpha = vector("alpha", dist.Normal(mu, t), data["J"])
    mean = alpha[data["county_idx"]] + b[0] * data["log_uppm"] + b[1] * data["floor_measure"]
    observe("y", dist.Normal(mean, s), data["log_radon"])


def pilots(data: Data) -> None:
    mu, s = vector("mu", dist.Normal(0.0, 1.0), 2), vector("s", dist.Uniform(0.0, 100.0), 3)
    a = vector("a", dist.Normal(10 * mu[0], s[0]), data["n_groups"])
    b = vector("b", dist.Normal(10 * mu[1], s[1]), data["n_scenarios"])
    observe("y", dist.Normal(a[data["group_id"]] + b[data["scenario_id"]], s[2]), data["y"])


def glmm(data: Data) -> None:
    alpha = pyro.sample("alpha", dist.Uniform(-20.0, 20.0))
    b, s = vector("b", dist.Uniform(-10.0, 10.0), 3), pyro.sample("s", dist.Uniform(0.0, 5.0))
    eps, year = vector("eps", dist.Normal(0.0, s), data["n"]), data["year"]
    log_rate = alpha + b[0] * year + b[1] * year**2 + b[2] * year**3 + eps
    observe("C", dist.Poisson(log_rate.exp()), data["C"])


def irt(data: Data) -> None:
    mu, s = pyro.sample("mu", dist.Normal(0.0, 5.0)), vector("s", dist.HalfCauchy(2.0), 3)
    theta = vector("theta", dist.Normal(0.0, s[0]), data["J"])
    a = vector("a", dist.LogNormal(0.0, s[1]), data["I"])
    b = vector("b", dist.Normal(mu, s[2]), data["I"])
    logits = a[:, None] * (theta - b[:, None])
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=data["y"])


def election(data: Data) -> None:
    black, female = data["black"], data["female"]
    x = torch.stack([black**0, black, female, data["v_prev_full"], female * black], 1)
    logits = x @ vector("beta", dist.Normal(0.0, 100.0), 5)
    for group, s in zip(ELECTION_GROUPS, vector("s", dist.Uniform(0.0, 100.0), 5), strict=True):
        logits = logits + vector(f"e_{group}", dist.Normal(0.0, s), data[f"n_{group}"])[data[group]]
    observe("y", dist.Bernoulli(logits=logits), data["y"])


def traffic(data: Data) -> None:
    size = int(data["N"])
    b, s = pyro.sample("b", dist.Normal(0.0, 1.0)), pyro.sample("s", dist.HalfNormal(1.0))
    r, theta = pyro.sample("r", dist.Beta(0.5, 0.5)), vector("theta", dist.Normal(0.0, 1.0), size)
    phi = flat("phi", shape=(size,))
    pyro.factor("neighbours", -0.5 * (phi[data["node1"]] - phi[data["node2"]]).square().sum())
    pyro.factor("level", dist.Normal(0.0, 0.001 * size).log_prob(phi.sum()))
    effect = s * ((1 - r).sqrt() * theta + (r / data["scaling_factor"]).sqrt() * phi)
    observe("y", dist.Poisson(data["E"] * (b + effect).exp()), data["y"])


def ovarian(data: Data) -> None:
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    z = vector("z", dist.Normal(0.0, 1.0), data["d"])
    local = vector("l", dist.HalfCauchy(1.0), data["d"])
    tau = pyro.sample("tau", dist.HalfCauchy(2 * data["scale_global"]))
    slab = 4 * pyro.sample("c", dist.InverseGamma(50.0, 50.0))
    weights = z * tau * (slab * local**2 / (slab + tau**2 * local**2)).sqrt()
    observe("y", dist.Bernoulli(logits=intercept + data["x"] @ weights), data["y"])


def drivers(data: Data) -> None:
    y = data["y"]
    s = flat("s", constraints.positive_ordered_vector, (3,))
    pyro.factor("s_prior", dist.StudentT(4.0).log_prob(s).sum())
    mu = vector("mu", dist.Uniform(y.mean() - 3 * y.std(), y.mean() + 3 * y.std()), len(y))
    season, b = flat("season", shape=y.shape), flat("b", shape=(2,))
    pyro.factor("seasons", dist.Normal(0.0, s[0]).log_prob(season.unfold(0, 12, 1).sum(1)).sum())
    pyro.factor("level", dist.Normal(0.0, s[1]).log_prob(mu.diff()).sum())
    observe("y", dist.Normal(mu + b[0] * data["x"] + b[1] * data["w"] + season, s[2]), y)


SUITE: dict[str, tuple[Callable[[Data], None], str]] = {
    "schools": (schools, "eight_schools"),
    "radon": (radon, "radon_mn"),
    "pilots": (pilots, "pilots"),
    "glmm": (glmm, "GLMM_Poisson_data"),
    "irt": (irt, "irt_2pl"),
    "election": (election, "election88"),
    "traffic": (traffic, "traffic_accident_nyc"),
    "ovarian": (ovarian, "ovarian"),
    "drivers": (drivers, "uk_drivers"),
}


def load(name: str) -> tuple[Any, Data]:
    model, source = SUITE[name]
    return model, {k: x.long() - 1 if k in INDICES else x for k, x in dataset(source).items()}
