"""Pyro models of posteriordb that have reference draws.

Each returns its parameters, under Stan's names.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from .data import dataset


def flat(name, support=constraints.real, shape=()):
    return pyro.sample(name, dist.ImproperUniform(support, (), shape))


def observe(name, distribution, value):
    with pyro.plate(f"{name}_rows", len(value)):
        pyro.sample(name, distribution, obs=value)


def eight_schools(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(data["y"])):
        theta = mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])
    return {"mu": mu, "tau": tau, "theta": theta}


def kidiq(data):
    beta = flat("beta", shape=(2,))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    observe("y", dist.Normal(beta[0] + beta[1] * data["mom_iq"], sigma), data["kid_score"])
    return {"beta": beta, "sigma": sigma}


def prepare_ark(data):
    order = int(data["K"])
    return {"lags": data["y"].unfold(0, order, 1)[:-1].flip(1), "y": data["y"][order:]}


def ark(data):
    alpha = pyro.sample("alpha", dist.Normal(0.0, 10.0))
    beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([data["lags"].size(1)]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    observe("y", dist.Normal(alpha + data["lags"] @ beta, sigma), data["y"])
    return {"alpha": alpha, "beta": beta, "sigma": sigma}


def prepare_diamonds(data):
    return {"X": data["X"][:, 1:] - data["X"][:, 1:].mean(0), "Y": data["Y"]}


def diamonds(data):
    b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([data["X"].size(1)]).to_event(1))
    intercept = pyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    observe("Y", dist.Normal(intercept + data["X"] @ b, sigma), data["Y"])
    return {"b": b, "Intercept": intercept, "sigma": sigma}


def gp_pois_regr(data):
    x = data["x"]
    rho = pyro.sample("rho", dist.Gamma(25.0, 4.0))
    alpha = pyro.sample("alpha", dist.HalfNormal(2.0))
    white = pyro.sample("white", dist.Normal(0.0, 1.0).expand([len(x)]).to_event(1))
    covariance = alpha**2 * torch.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
    f = torch.linalg.cholesky(covariance + 1e-10 * torch.eye(len(x))) @ white
    observe("k", dist.Poisson(f.exp()), data["k"])
    return {"rho": rho, "alpha": alpha, "f": f}


def gauss_mix(data):
    mu = flat("mu", constraints.ordered_vector, (2,))
    pyro.factor("mu_prior", dist.Normal(0.0, 2.0).log_prob(mu).sum())
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
    theta = pyro.sample("theta", dist.Beta(5.0, 5.0))
    weights = dist.Categorical(torch.stack([theta, 1 - theta]))
    observe("y", dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), data["y"])
    return {"mu": mu, "sigma": sigma, "theta": theta}


def garch(data):
    y = data["y"]
    mu = flat("mu")
    alpha0 = flat("alpha0", constraints.positive)
    # The triangle is a simplex, which Pyro's own NUTS also gets right.
    alpha1, beta1, _ = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    variances = [data["sigma1"] ** 2]
    for t in range(1, len(y)):
        variances.append(alpha0 + alpha1 * (y[t - 1] - mu) ** 2 + beta1 * variances[-1])
    observe("y", dist.Normal(mu, torch.stack(variances).sqrt()), y)
    return {"mu": mu, "alpha0": alpha0, "alpha1": alpha1, "beta1": beta1}


SUITE = {
    "eight_schools-eight_schools_noncentered": (eight_schools, dict),
    "kidiq-kidscore_momiq": (kidiq, dict),
    "arK-arK": (ark, prepare_ark),
    "diamonds-diamonds": (diamonds, prepare_diamonds),
    "gp_pois_regr-gp_pois_regr": (gp_pois_regr, dict),
    "low_dim_gauss_mix-low_dim_gauss_mix": (gauss_mix, dict),
    "garch-garch11": (garch, dict),
}


def load(posterior):
    """The model and its one argument."""
    model, prepare = SUITE[posterior]
    return model, prepare(dataset(posterior.split("-")[0]))
