"""Models with GPyTorch's distributions and lazy covariances."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from tests.running.runs import quietly
from tests.statistics import assert_follows, assert_mean, run, samples

gpytorch = pytest.importorskip("gpytorch")
operators = pytest.importorskip("linear_operator.operators")
Normal = gpytorch.distributions.MultivariateNormal

pytestmark = pytest.mark.filterwarnings("ignore:.*runs eagerly", "ignore:A not p.d.")


@pytest.mark.parametrize("invalid", ["indefinite", "nan"])
def test_an_invalid_covariance_is_a_rejection(invalid):
    y = torch.tensor([1.0, 0.8])

    def model():
        r = pyro.sample("r", dist.Normal(0.0, 0.3))
        r = r + 0 * (1 - r**2).sqrt() if invalid == "nan" else r
        covariance = operators.DenseLinearOperator(torch.eye(2) + r * (1 - torch.eye(2)))
        pyro.sample("y", Normal(torch.zeros(2), covariance), obs=y)

    def truth(r):
        return -(r**2) / 0.18 - (1 - r**2).log() / 2 - (1.64 - 1.6 * r) / (1 - r**2) / 2

    mcmc = run(pi.RandomWalk(model), draws=4000)
    assert mcmc.kernel.diagnostics()["failures"]["linear_algebra"] > 0
    assert_follows(mcmc.get_samples()["r"], truth, -0.9999, 0.9999)


LAGS = torch.arange(6.0)
COVARIANCES = {
    "toeplitz": lambda u: operators.ToeplitzLinearOperator(
        (-((LAGS / (0.3 + 3 * u)) ** 2) / 2).exp()
    ).add_jitter(0.05),
    "indefinite term": lambda u: operators.SumLinearOperator(
        operators.ToeplitzLinearOperator(torch.eye(6)[1] * u),
        operators.DiagLinearOperator(torch.full((6,), 2.5)),
    ),
    "negative diagonal": lambda u: operators.SumLinearOperator(
        operators.RootLinearOperator(torch.eye(6) + 0.2),
        operators.DiagLinearOperator((0.5 - u).expand(6)),
    ),
}


@pytest.mark.parametrize("form", COVARIANCES)
def test_a_covariance_whose_structured_root_comes_and_goes(form):
    y = torch.tensor([1.0, 1.5, 0.5, -1.0, -1.5, 0.0])

    def model():
        u = pyro.sample("u", dist.Uniform(0.0, 1.0))
        field = pyro.sample("field", Normal(torch.zeros(6), COVARIANCES[form](u)))
        pyro.sample("y", dist.Normal(field, 1.0).to_event(), obs=y)

    grid = torch.linspace(0.0025, 0.9975, 200)
    totals = torch.stack([COVARIANCES[form](u).to_dense() for u in grid]) + torch.eye(6)
    weights = dist.MultivariateNormal(torch.zeros(6), totals).log_prob(y).softmax(0)
    draws = samples(pi.NUTS(model), draws=600, warmup=200)
    assert_mean(draws["u"], weights @ grid)
    assert_mean(draws["field"], y - weights @ (totals.inverse() @ y))


X = torch.linspace(0, 10, 801)


def regression(is_fast=False):
    kernel = gpytorch.kernels.RBFKernel().requires_grad_(False)
    noise = pyro.sample("noise", dist.LogNormal(-2.0, 1.0))
    fn = Normal(torch.zeros(801), kernel(X).add_diagonal(noise))
    if not is_fast:
        return pyro.sample("y", fn, obs=X.sin() + (37 * X).sin())
    with gpytorch.settings.fast_computations(True, True, True):
        return pyro.factor("y", fn.log_prob(X.sin()))


@pytest.mark.slow
def test_exact_regression_beyond_the_size_that_gpytorch_factorises():
    data = quietly(
        pi.RandomWalk(regression, compile=False),
        num_samples=20,
        warmup_steps=20,
        num_chains=2,
        n_jobs=2,
    )
    noise = torch.tensor(data.posterior.noise.values)
    covariance = gpytorch.kernels.RBFKernel()(X).to_dense().detach()
    for value, lp in zip(noise[:, -1], data.sample_stats.lp.values[:, -1], strict=True):
        fn = dist.MultivariateNormal(torch.zeros(801), covariance + value * torch.eye(801))
        truth = fn.log_prob(X.sin() + (37 * X).sin()) + dist.Normal(-2.0, 1.0).log_prob(value.log())
        assert lp == pytest.approx(float(truth))
    assert (noise.std(1) > 0).any()


def test_random_determinants_that_the_model_asks_for_are_named():
    """Importing BoTorch raises the size from which GPyTorch estimates them, so it is set again."""
    with gpytorch.settings.max_cholesky_size(800), pytest.raises(ValueError, match="fast_comp"):
        samples(pi.RandomWalk(regression), True)
