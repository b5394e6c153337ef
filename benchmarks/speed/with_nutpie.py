"""The benchmark's models in PyMC, sampled by nutpie."""

import time
import warnings

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt


def eight_schools(data):
    theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", theta, data["sigma"], observed=data["y"])


def kidiq(data):
    beta, sigma = pm.Flat("beta", shape=2), pm.HalfCauchy("sigma", 2.5)
    pm.Normal("y", beta[0] + beta[1] * data["mom_iq"], sigma, observed=data["kid_score"])


def ark(data):
    alpha, beta = pm.Normal("alpha", 0, 10), pm.Normal("beta", 0, 10, shape=data["lags"].shape[1])
    pm.Normal("y", alpha + data["lags"] @ beta, pm.HalfCauchy("sigma", 2.5), observed=data["y"])


def diamonds(data):
    b = pm.Normal("b", shape=data["X"].shape[1])
    intercept = pm.StudentT("Intercept", nu=3, mu=8, sigma=10)
    sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
    pm.Normal("Y", intercept + data["X"] @ b, sigma, observed=data["Y"])


def gp_pois_regr(data):
    x = data["x"]
    rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    covariance = alpha**2 * pt.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
    root = pt.linalg.cholesky(covariance + 1e-10 * np.eye(len(x)))
    pm.Poisson("k", pt.exp(root @ pm.Normal("white", shape=len(x))), observed=data["k"])


def gauss_mix(data):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered, initval=[-1, 1])
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    pm.NormalMixture("y", pt.stack([theta, 1 - theta]), mu, sigma=sigma, observed=data["y"])


def garch(data):
    mu, alpha0 = pm.Flat("mu"), pm.HalfFlat("alpha0")
    weights, first = (
        pm.Dirichlet("weights", np.ones(3)),
        pt.as_tensor(data["sigma1"] ** 2, dtype="float64"),
    )
    later = pytensor.scan(
        lambda shock, variance, beta1: shock + beta1 * variance,
        sequences=alpha0 + weights[0] * (data["y"][:-1] - mu) ** 2,
        outputs_info=first,
        non_sequences=weights[1],
        return_updates=False,
    )
    pm.Normal("y", mu, pt.sqrt(pt.concatenate([first[None], later])), observed=data["y"])


def radon(data):
    z = pm.Normal("z", shape=int(data["county"].max()) + 1)
    alpha = pm.Normal("mu", 0, 10) + pm.HalfNormal("tau", 1) * z
    mean = alpha[data["county"]] + pm.Normal("beta", 0, 10) * data["floor"]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=data["y"])


def wells(data):
    logits = pm.Normal("alpha", 0, 5) + data["X"] @ pm.Normal("beta", 0, 5, shape=4)
    pm.Bernoulli("y", logit_p=logits, observed=data["y"])


def volatility(data):
    mu, phi, sigma = pm.Normal("mu", 0, 5), pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 1)
    h = pm.Flat("h", shape=len(data["y"]))
    first = pm.logp(pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2)), h[0])
    steps = pm.logp(pm.Normal.dist(mu + phi * (h[:-1] - mu), sigma), h[1:]).sum()
    pm.Potential("h_prior", first + steps)
    pm.Normal("y", 0, pt.exp(h / 2), observed=data["y"])


def network(data):
    hidden = pt.tanh(data["X"] @ pm.Normal("w1", shape=(3, 8)) + pm.Normal("b1", shape=8))
    f = hidden @ pm.Normal("w2", shape=8)
    pm.Normal("y", f, pm.HalfNormal("sigma", 1), observed=data["y"])


def measure(model, data, rich_mass, seed, steady_draws):
    """The steady state is timed from a pause after warm-up to the return of ArviZ's data."""

    def draws_of(trace, first=0):
        return {x.name: trace.posterior[x.name].values[0, first:] for x in pymc_model.free_RVs}

    options = {"chains": 1, "tune": 1000, "seed": seed + 1, "progress_bar": False}
    options |= {"save_warmup": False, "low_rank_modified_mass_matrix": rich_mass}
    start = time.perf_counter()
    with pm.Model() as pymc_model:
        globals()[model.__name__]({name: x.numpy() for name, x in data.items()})
    compiled = nutpie.compile_pymc_model(pymc_model)
    draws = draws_of(nutpie.sample(compiled, draws=1000, **options))
    yield {"draws": draws, "seconds": time.perf_counter() - start}

    sampler = nutpie.sample(compiled, draws=steady_draws, blocking=False, **options)
    first = pause_after_warmup(sampler)
    start = time.perf_counter()
    sampler.resume()
    trace = sampler.wait()
    seconds = time.perf_counter() - start
    yield {"draws": draws_of(trace, first), "seconds": seconds}


def pause_after_warmup(sampler) -> int:
    """Return how many draws it has kept by then."""
    seconds = 0.01
    while True:
        time.sleep(seconds := 1.1 * seconds)
        sampler.pause()
        with warnings.catch_warnings(action="ignore"):  # ArviZ warns of a chain without draws.
            if kept := sampler.inspect().posterior.sizes.get("draw", 0):
                return kept
        sampler.resume()
