"""Weights of modes and evidences, against closed forms and importance sampling."""

import functools
import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from benchmarks.evidence.problems import pair
from pyro_involutive.tempering import scan
from tests import zoo
from tests.running.runs import quietly
from tests.statistics import TOLERANCE, assert_mean, cases, run

PRIOR = zoo.model


def assert_evidence(result, truth, truth_error=0.0):
    log_z, error = pi.evidence(result)
    assert error < 0.1
    assert abs(log_z - truth) < TOLERANCE * math.hypot(error, truth_error) + 1e-9


def bumps(x):
    return torch.logaddexp(
        dist.Normal(0.0, 0.5).log_prob(x) + math.log(0.2),
        dist.Normal(10.0, 0.5).log_prob(x) + math.log(0.8),
    )


def two_modes():
    x = pyro.sample("x", prior := dist.Normal(0.0, 6.0))
    pyro.factor("bumps", bumps(x) - prior.log_prob(x))


def test_two_modes_under_both_drivers():
    mcmc = run(pi.Tempering(pi.NUTS(two_modes)), draws=1000, warmup=400)
    assert_mean(mcmc.get_samples()["x"] > 5, 0.8)
    assert_evidence(mcmc, 0.0)
    ladder = mcmc.kernel.diagnostics()["tempering"]
    assert len(ladder["swap rates"]) == ladder["rungs"] - 1
    assert ladder["round trips"] > 20 and 0.5 < ladder["barrier"] < 4 and ladder["components"] == 2
    assert (mcmc.kernel.diagnostics()["path"], mcmc.kernel.diagnostics()["callbacks"]) == (
        "native",
        [],
    )
    data = quietly(pi.Tempering(pi.RandomWalk(two_modes), 5), num_chains=2, warmup_steps=400)
    assert_mean(torch.tensor(data.posterior["x"].values.ravel()) > 5, 0.8)
    assert_evidence(data, 0.0)


def test_a_swap_with_a_wrong_ratio_is_detected(monkeypatch):
    gaps = scan.gaps
    monkeypatch.setattr(scan, "gaps", lambda *x: gaps(*x) / 3)
    x = run(pi.Tempering(pi.NUTS(two_modes), 3), draws=4000, warmup=400).get_samples()["x"]
    with pytest.raises(AssertionError, match="is not"):
        assert_mean(torch.minimum(x.abs(), (x - 10).abs()).square(), 0.25)


def test_a_prior_written_as_a_factor_is_sampled_and_has_no_evidence():
    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.factor("prior", bumps(x))
        pyro.sample("y", dist.Normal(x, 5.0), obs=torch.tensor(2.0))

    mcmc = run(pi.Tempering(pi.HMC(model)), draws=1000, warmup=400)
    odds = 4 * math.exp((2**2 - 8**2) / 2 / 25.25)
    assert_mean(mcmc.get_samples()["x"] > 5, odds / (1 + odds))
    with pytest.raises(ValueError, match=r'evidence is undefined.*"x"'):
        pi.evidence(mcmc)


def test_a_likelihood_that_is_zero_on_most_of_the_prior():
    def model():
        top = pyro.sample("top", dist.Uniform(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Uniform(0.0, top).to_event(1), obs=torch.tensor([0.85, 0.9]))

    mcmc = run(pi.Tempering(pi.NUTS(model)), draws=2000, warmup=500)
    assert_mean(mcmc.get_samples()["top"], [-0.15 / math.log(0.85), -0.1 / math.log(0.9)])
    assert_evidence(mcmc, math.log(math.log(0.85) * math.log(0.9)))


def likelihood(weights, x):
    return dist.Normal(x[..., 0].square(), 0.3).log_prob(torch.tensor(2.0)) + weights[..., 0].log()


def observed_zoo():
    sites = pyro.poutine.trace(PRIOR).get_trace().nodes
    pyro.factor("y", likelihood(sites["weights"]["value"], sites["x"]["value"]))


def features(rate, weights, x):
    return torch.stack([rate, weights[:, 0], (x[:, 0] > 0).double(), x[:, 0] ** 2, x[:, 1]], 1)


@functools.cache
def by_importance(count=2_000_000):
    rate = dist.Gamma(3.0, 2.0).sample((count,))
    weights = dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])).sample((count,))
    terms = likelihood(weights, x := rate[:, None] + torch.randn(count, 2)).exp()
    error = float(terms.std() / terms.mean()) / count**0.5
    return terms @ features(rate, weights, x) / terms.sum(), float(terms.mean().log()), error


@pytest.mark.parametrize("make", cases(zoo.KERNELS, ["Gibbs", "Mixture"]))
def test_around_every_kernel(make, monkeypatch):
    monkeypatch.setattr(zoo, "model", observed_zoo)
    mcmc, (means, *log_z) = run(pi.Tempering(make()), draws=2000, warmup=300), by_importance()
    assert_mean(features(**mcmc.get_samples()), means, truth_error=0.002)
    assert_evidence(mcmc, *log_z)


@pytest.mark.parametrize("is_summed", [True, False])
def test_discrete_sites(is_summed):
    def model():
        side = pyro.sample("side", dist.Bernoulli(0.3))
        x = pyro.sample("x", dist.Normal(0.0, 3.0))
        pyro.sample("y", dist.Normal(x * (2 * side - 1) + side, 0.2), obs=torch.tensor(4.0))

    kernel = pi.NUTS(model) if is_summed else pi.Gibbs([pi.DiscreteMH(model), pi.NUTS(model)])
    mcmc = run(pi.Tempering(kernel), draws=2000, warmup=300)
    parts = dist.Normal(torch.tensor([0.0, 1.0]), 9.04**0.5).log_prob(torch.tensor(4.0)).exp()
    parts = parts * torch.tensor([0.7, 0.3])
    assert_mean(mcmc.get_samples()["x"] > 0, parts[1] / parts.sum())
    assert_evidence(mcmc, float(parts.sum().log()))


@pytest.mark.slow
def test_eagerly():
    mcmc = run(pi.Tempering(pi.RandomWalk(two_modes, compile=False), 5), draws=800, warmup=130)
    assert_mean(mcmc.get_samples()["x"] > 5, 0.8)
    assert_evidence(mcmc, 0.0)


@pytest.mark.slow
def test_a_pair_of_modes_of_unequal_weight_and_width():
    problem = pair(np.array([[-3.0] * 4, [4.0] * 4]))
    mcmc = run(pi.Tempering(pi.NUTS(problem.model)), draws=1000, warmup=1000)
    assert_mean(mcmc.get_samples()["x"][:, 0] > 0, 0.7)
    assert_evidence(mcmc, problem.log_z)


@pytest.mark.slow
def test_all_labellings_of_a_mixture():
    def model(y):
        means = pyro.sample("means", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
        shares = dist.Categorical(pyro.sample("shares", dist.Dirichlet(torch.ones(3))))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.MixtureSameFamily(shares, dist.Normal(means, 0.7)), obs=y)

    y = (0.7 * torch.randn(30, 3) + torch.tensor([-4.0, 0.0, 4.0])).flatten()
    orders = run(pi.Tempering(pi.NUTS(model)), y).get_samples()["means"].argsort(1)
    every = torch.tensor(list(itertools.permutations(range(3))))
    assert_mean((orders[:, None] == every).all(2), 1 / 6)


def test_warnings():
    def far():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x, 0.01), obs=torch.tensor(9.0))

    with pytest.warns(UserWarning, match="no replica made the round trip"):
        run(pi.Tempering(pi.NUTS(far), 2), draws=200, warmup=100)
    starts = {"x": torch.tensor([0.0, 10.0])}
    with pytest.warns(UserWarning, match="R-hat.*Tempering"):
        pi.sample(pi.NUTS(two_modes), num_chains=2, initial_params=starts, progress=False)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pi.Tempering(two_modes), TypeError, "one of this package's kernels"),
        (lambda: pi.Tempering(pi.NUTS(two_modes), 1), ValueError, "at least 2"),
        (lambda: pi.Gibbs([pi.Tempering(pi.NUTS(two_modes))]), TypeError, "outermost"),
        (lambda: pi.Tempering(pi.SurrogateHMC(two_modes, max_solves=9)), TypeError, "max_solves"),
        (lambda: run(pi.Tempering(pi.NUTS(PRIOR, sites=["x"]))), ValueError, "updates site"),
        (lambda: pi.check_kernel(pi.Tempering(pi.NUTS(PRIOR))), TypeError, "kernel inside"),
        (lambda: pi.evidence(run(pi.HMC(two_modes), draws=9)), ValueError, "run of Tempering"),
        (
            lambda: pi.evidence(run(pi.Tempering(pi.HMC(two_modes)), draws=2, warmup=0)),
            ValueError,
            "too short",
        ),
        (lambda: pi.evidence(pyro.infer.MCMC(pi.HMC(two_modes), 9)), ValueError, "not run yet"),
        (lambda: pi.evidence({}), TypeError, "not a dict"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
