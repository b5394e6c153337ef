"""Pyro models, most from posteriordb. Each returns its parameters, under Stan's names."""

from itertools import accumulate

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


def prepare_radon(data):
    county = data["county_idx"].long() - 1
    return {"county": county, "floor": data["floor_measure"], "y": data["log_radon"]}


def radon(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    beta = pyro.sample("beta", dist.Normal(0.0, 10.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    with pyro.plate("counties", int(data["county"].max()) + 1):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
    alpha = mu + tau * z
    observe("y", dist.Normal(alpha[data["county"]] + beta * data["floor"], sigma), data["y"])
    return {"mu": mu, "tau": tau, "beta": beta, "sigma": sigma, "alpha": alpha}


def prepare_wells(data):
    columns = [data["dist"] / 100, data["arsenic"], data["educ"] / 4, data["assoc"]]
    return {"X": torch.stack(columns, 1), "y": data["switched"]}


def wells(data):
    alpha = pyro.sample("alpha", dist.Normal(0.0, 5.0))
    beta = pyro.sample("beta", dist.Normal(0.0, 5.0).expand([4]).to_event(1))
    observe("y", dist.Bernoulli(logits=alpha + data["X"] @ beta), data["y"])
    return {"alpha": alpha, "beta": beta}


def simulated_returns(length=3000):
    shocks = torch.randn(2, length, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    h = torch.stack(list(accumulate(0.6 * shocks[0], lambda h, shock: 0.9 * h + shock))) - 1
    return {"y": (h / 2).exp() * shocks[1]}


def volatility(data):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    phi = pyro.sample("phi", dist.Beta(20.0, 1.5))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    h = flat("h", shape=data["y"].shape)
    steps = dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum()
    pyro.factor("h_prior", dist.Normal(mu, sigma / (1 - phi**2).sqrt()).log_prob(h[0]) + steps)
    observe("y", dist.Normal(0.0, (h / 2).exp()), data["y"])
    return {"mu": mu, "phi": phi, "sigma": sigma, "h": h[::100]}


def simulated_curve(rows=100):
    noise = torch.randn(rows, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x = noise[:, :3].clone()
    return {"X": x, "y": x[:, 0].sin() + x[:, 1] * x[:, 2].tanh() / 2 + 0.3 * noise[:, 3]}


def network(data):
    """The weights are not identified, so it is judged by its noise and ten predictions."""
    w1, b1, w2 = (
        pyro.sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))
        for name, shape in (("w1", (3, 8)), ("b1", (8,)), ("w2", (8,)))
    )
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    f = (data["X"] @ w1 + b1).tanh() @ w2
    observe("y", dist.Normal(f, sigma), data["y"])
    return {"sigma": sigma, "f": f[:10]}


SUITE = {
    "eight_schools-eight_schools_noncentered": (eight_schools, dict),
    "kidiq-kidscore_momiq": (kidiq, dict),
    "arK-arK": (ark, prepare_ark),
    "diamonds-diamonds": (diamonds, prepare_diamonds),
    "gp_pois_regr-gp_pois_regr": (gp_pois_regr, dict),
    "low_dim_gauss_mix-low_dim_gauss_mix": (gauss_mix, dict),
    "garch-garch11": (garch, dict),
}
WITHOUT_REFERENCE = {
    "radon": (radon, lambda: prepare_radon(dataset("radon_mn"))),
    "wells": (wells, lambda: prepare_wells(dataset("wells_data"))),
    "volatility": (volatility, simulated_returns),
    "network": (network, simulated_curve),
}


def load(posterior):
    """The model and its one argument."""
    if posterior in WITHOUT_REFERENCE:
        model, make = WITHOUT_REFERENCE[posterior]
        return model, make()
    model, prepare = SUITE[posterior]
    return model, prepare(dataset(posterior.split("-")[0]))
