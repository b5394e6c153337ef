"""A step or length in Pyro's style does not keep warm-up from finding the posterior."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from tests.statistics import assert_mean, run, samples


@pytest.mark.parametrize("adapts", [True, False])
def test_a_short_trajectory_still_reaches_the_posterior(adapts):
    def model(y):
        scale = pyro.sample("scale", dist.Gamma(torch.ones(2), 1.0))
        pyro.sample("y", dist.Normal(3.0, scale), obs=y)

    y = 3 + torch.randn(2000, 2) * torch.tensor([0.5, 2.0])
    spread = (y - 3).square().mean(0).sqrt()
    for _ in range(5):
        kernel = pi.HMC(model, num_steps=15, step_size=0.01, adapt_step_size=adapts)
        draws = samples(kernel, y, draws=200, warmup=200)["scale"]
        assert draws.std(0).min() > 0
        assert ((draws.mean(0) / spread - 1).abs() < 4.5 / 4000**0.5).all()


@pytest.mark.parametrize("kernel", [pi.NUTS, pi.MALA])
def test_a_fixed_step_that_is_too_long_for_the_first_mass(kernel):
    def model():
        p = pyro.sample("p", dist.Beta(torch.full((2,), 1.1), 1.1))
        pyro.sample("y", dist.Binomial(1000, p), obs=torch.tensor([900.0, 100.0]))

    mcmc = run(kernel(model, step_size=0.5, adapt_step_size=False), warmup=200)
    assert mcmc.kernel.step_size == 0.5
    assert_mean(mcmc.get_samples()["p"], [901.1 / 1002.2, 101.1 / 1002.2])
