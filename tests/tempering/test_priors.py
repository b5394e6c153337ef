"""Priors whose sampler, support or rounding would mislead a ladder that draws from them."""

import math
from typing import ClassVar

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from scipy import special

import pyro_involutive as pi
from tests import hierarchies
from tests.statistics import assert_follows, assert_mean, assert_moments, quadrature, run
from tests.tempering.test_tempering import assert_evidence


def tempered(model, draws=4000, kernel=pi.NUTS):
    return run(pi.Tempering(kernel(model)), draws=draws, warmup=1000)


def custom(log_prob, sampler, support=constraints.real):
    class Custom(dist.TorchDistribution):
        arg_constraints: ClassVar = {}

        def sample(self, sample_shape=()):
            return sampler(sample_shape)

        def log_prob(self, value):
            return log_prob(value)

    Custom.support = support
    return Custom()


WIDE = dist.Normal(0.0, 3.0)
SAMPLERS = {
    "zeros": torch.zeros,
    "randn": torch.randn,
    "no shape": lambda shape: torch.tensor(0.0),
    "right": WIDE.sample,
}


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_prior_with_a_placeholder_for_its_sampler(sampler):
    prior = custom(WIDE.log_prob, SAMPLERS[sampler])
    mcmc = tempered(lambda: pyro.sample("y", dist.Normal(pyro.sample("x", prior), 2.0), obs=3.0))
    assert_follows(mcmc.get_samples()["x"], lambda x: -(x**2) / 18 - (x - 3) ** 2 / 8, -20, 20)
    assert_evidence(mcmc, float(dist.Normal(0.0, 13**0.5).log_prob(torch.tensor(3.0))))


def test_a_discrete_prior_must_have_a_right_sampler():
    def kernel(sampler):
        prior = custom(dist.Poisson(4.0).log_prob, sampler, constraints.nonnegative_integer)

        def model():
            pyro.sample("y", dist.Normal(pyro.sample("count", prior), 1.0), obs=3.0)

        return pi.Tempering(pi.DiscreteMH(model))

    with pytest.raises(ValueError, match=r'"count".*no sampler that follows its log_prob'):
        run(kernel(torch.zeros))
    counts = torch.arange(30.0)
    weights = (dist.Poisson(4.0).log_prob(counts) - (counts - 3) ** 2 / 2).softmax(0)
    assert_mean(run(kernel(dist.Poisson(4.0).sample)).get_samples()["count"], weights @ counts)


def test_a_subclass_that_narrows_its_support_and_inherits_its_sampler():
    class Tail(dist.Normal):
        support = constraints.greater_than(1.0)

    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", Tail(0.0, 1.0)), 1.0), obs=3.0)

    truth = lambda x: -(x**2) / 2 - (x - 3) ** 2 / 2 - math.log(math.tau)  # noqa: E731
    assert_follows((mcmc := tempered(model)).get_samples()["x"], truth, 1, 10)
    assert_evidence(mcmc, quadrature(truth, 1, 10)[2])


def test_an_angle():
    def model():
        pyro.sample("y", dist.VonMises(pyro.sample("a", dist.VonMises(0.0, 1.0)), 5.0), obs=2.5)

    norm = math.log(math.tau**2 * special.i0(1) * special.i0(5))
    truth = lambda a: a.cos() + 5 * (a - 2.5).cos() - norm  # noqa: E731
    assert_follows((mcmc := tempered(model)).get_samples()["a"], truth, -math.pi, math.pi)
    assert_evidence(mcmc, quadrature(truth, -math.pi, math.pi)[2])


def test_the_evidence_under_obs_mask():
    y, is_seen = torch.tensor([0.5, 0.0, 1.5, 1.0]), torch.tensor([True, False, True, True])

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=is_seen)

    marginal = dist.MultivariateNormal(torch.zeros(3), torch.eye(3) + 1)
    assert_evidence(tempered(model), float(marginal.log_prob(y[is_seen])))


@pytest.mark.parametrize("kernel", [pi.NUTS, pi.RandomWalk])
@pytest.mark.parametrize("form", ["beta", "dirichlet"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])
def test_mass_that_rounds_to_the_edge(form, kernel, dtype):
    torch.set_default_dtype(dtype)

    def model():
        if form == "beta":
            q = pyro.sample("q", dist.Beta(0.1, 0.1))
        else:
            q = pyro.sample("q", dist.Dirichlet(torch.tensor([0.1, 0.05, 0.05])))[0]
        pyro.sample("k", dist.Binomial(10, q), obs=10.0)

    data = pi.sample(pi.Tempering(kernel(model)), num_samples=8000, progress=False)
    q = torch.tensor(data.posterior["q"].values).reshape(8000, -1)[:, 0]
    assert_mean(1 - q < 1e-9, special.betainc(0.1, 10.1, 1e-9))
    assert_evidence(data, special.betaln(10.1, 0.1) - special.betaln(0.1, 0.1))


def test_a_gamma_prior_with_half_its_mass_below_the_least_double():
    def model():
        rate = pyro.sample("rate", dist.Gamma(0.001, 0.001))
        scale = pyro.sample("scale", dist.Gamma(2.0, 1.0 + rate))  # Now they are drawn in turn.
        pyro.sample("k", dist.Poisson(rate + 0 * scale), obs=0.0)

    mcmc = tempered(model, 8000)
    assert_mean(mcmc.get_samples()["rate"] < 1e-200, special.gammainc(0.001, 1.001e-200))
    assert_evidence(mcmc, 0.001 * math.log(0.001 / 1.001))


def test_the_conditional_metric_is_learned():
    mcmc = run(pi.Tempering(pi.RMHMC(hierarchies.funnel, "conditional")))
    assert mcmc.kernel.diagnostics()["reparam"] == {"whitened": ["x"], "given": ["v"]}
    assert_moments(mcmc.get_samples()["v"], 0.0, 9.0)
