"""Models with effects for groups."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from ...data import table
from ..problem import Data, indexed, sizes
from ..sites import flat, observe, summing_to_zero, vector

ELECTION_GROUPS = ("age", "edu", "age_edu", "state", "region_full")


def schools(data: Data) -> None:
    """Eight schools have centred effects, and data too weak to keep them from a funnel.

    It follows posteriordb's eight_schools-eight_schools_centered.
    """
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    theta = vector("theta", dist.Normal(mu, tau), data["J"])
    observe("y", dist.Normal(theta, data["sigma"]), data["y"])


def radon(data: Data) -> None:
    """Radon in Minnesota's homes has a centred intercept for each county.

    It follows posteriordb's radon_mn-radon_hierarchical_intercept_centered.
    """
    mu, b = pyro.sample("mu", dist.Normal(0.0, 10.0)), vector("b", dist.Normal(0.0, 10.0), 2)
    s, t = pyro.sample("s", dist.HalfNormal(1.0)), pyro.sample("t", dist.HalfNormal(1.0))
    alpha = vector("alpha", dist.Normal(mu, t), data["J"])
    mean = alpha[data["county_idx"]] + b[0] * data["log_uppm"] + b[1] * data["floor_measure"]
    observe("y", dist.Normal(mean, s), data["log_radon"])


def pilots(data: Data) -> None:
    """Pilots' results have crossed effects of group and scenario, each with its own mean.

    It follows posteriordb's pilots-pilots.
    """
    mu, s = vector("mu", dist.Normal(0.0, 1.0), 2), vector("s", dist.Uniform(0.0, 100.0), 3)
    a = vector("a", dist.Normal(10 * mu[0], s[0]), data["n_groups"])
    b = vector("b", dist.Normal(10 * mu[1], s[1]), data["n_scenarios"])
    observe("y", dist.Normal(a[data["group_id"]] + b[data["scenario_id"]], s[2]), data["y"])


def glmm(data: Data) -> None:
    """Yearly counts follow a cubic trend, with a centred effect for each year.

    It follows posteriordb's GLMM_Poisson_data-GLMM_Poisson_model.
    """
    alpha = pyro.sample("alpha", dist.Uniform(-20.0, 20.0))
    b, s = vector("b", dist.Uniform(-10.0, 10.0), 3), pyro.sample("s", dist.Uniform(0.0, 5.0))
    eps, year = vector("eps", dist.Normal(0.0, s), data["n"]), data["year"]
    log_rate = alpha + b[0] * year + b[1] * year**2 + b[2] * year**3 + eps
    observe("C", dist.Poisson(log_rate.exp()), data["C"])


def irt(data: Data) -> None:
    """Answers depend on a person's ability and on an item's difficulty and discrimination.

    It follows posteriordb's irt_2pl-irt_2pl.
    """
    mu, s = pyro.sample("mu", dist.Normal(0.0, 5.0)), vector("s", dist.HalfCauchy(2.0), 3)
    theta = vector("theta", dist.Normal(0.0, s[0]), data["J"])
    a = vector("a", dist.LogNormal(0.0, s[1]), data["I"])
    b = vector("b", dist.Normal(mu, s[2]), data["I"])
    logits = a[:, None] * (theta - b[:, None])
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(2), obs=data["y"])


def election(data: Data) -> None:
    """A logistic regression of votes has five groups of centred effects.

    It follows posteriordb's election88-election88_full.
    """
    black, female = data["black"], data["female"]
    x = torch.stack([black**0, black, female, data["v_prev_full"], female * black], 1)
    logits = x @ vector("beta", dist.Normal(0.0, 100.0), 5)
    for group, s in zip(ELECTION_GROUPS, vector("s", dist.Uniform(0.0, 100.0), 5), strict=True):
        logits = logits + vector(f"e_{group}", dist.Normal(0.0, s), data[f"n_{group}"])[data[group]]
    observe("y", dist.Bernoulli(logits=logits), data["y"])


def baseball_data() -> Data:
    at_bats, hits = table("pyro-datasets/EfronMorrisBB.txt", skiprows=1, usecols=(2, 3)).T
    return {"at_bats": at_bats.contiguous(), "hits": hits.contiguous()} | sizes(N=len(hits))


def baseball(data: Data) -> None:
    """Each of 18 batters has a chance of a hit, drawn from a beta distribution that is learned.

    It is the partially pooled model of Pyro's examples/baseball.py.
    """
    m = pyro.sample("m", dist.Uniform(0.0, 1.0))
    kappa = pyro.sample("kappa", dist.Pareto(1.0, 1.5))
    phi = vector("phi", dist.Beta(kappa * m, kappa * (1 - m)), data["N"])
    observe("hits", dist.Binomial(data["at_bats"], phi), data["hits"])


def rats(data: Data) -> None:
    """Each of 30 rats gains weight along its own line. The three scales have flat priors.

    It is posteriordb's rats_data-rats_model.
    """
    mu_alpha = pyro.sample("mu_alpha", dist.Normal(0.0, 100.0))
    mu_beta = pyro.sample("mu_beta", dist.Normal(0.0, 100.0))
    sigma_y = flat("sigma_y", constraints.positive)
    sigma_alpha = flat("sigma_alpha", constraints.positive)
    sigma_beta = flat("sigma_beta", constraints.positive)
    with pyro.plate("rats", int(data["N"])):
        alpha = pyro.sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
        beta = pyro.sample("beta", dist.Normal(mu_beta, sigma_beta))
    mean = alpha[data["rat"]] + beta[data["rat"]] * (data["x"] - data["xbar"])
    observe("y", dist.Normal(mean, sigma_y), data["y"])


def latent_regression_data() -> Data:
    """Centre each covariate but the constant, and divide it by two standard deviations.

    posteriordb's program has a branch that divides a binary covariate by its range, but the
    branch is never taken.
    """
    data = indexed("fims_Aus_Jpn_irt", "ii", "jj")
    constant, others = data["W"][:, :1], data["W"][:, 1:]
    return data | {"W": torch.cat([constant, (others - others.mean(0)) / (2 * others.std(0))], 1)}


def latent_regression(data: Data) -> None:
    """Pupils answer items of two parameters, and their abilities are regressed on covariates.

    It is posteriordb's fims_Aus_Jpn_irt-2pl_latent_reg_irt.
    """
    alpha = vector("alpha", dist.LogNormal(1.0, 1.0), data["I"])
    beta = summing_to_zero("beta_free", dist.Normal(0.0, 3.0), data["I"])
    weights = vector("lambda_adj", dist.StudentT(3.0), data["K"])
    theta = vector("theta", dist.Normal(data["W"] @ weights, 1.0), data["J"])
    logits = alpha[data["ii"]] * theta[data["jj"]] - beta[data["ii"]]
    observe("y", dist.Bernoulli(logits=logits), data["y"])
