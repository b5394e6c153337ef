"""Gaussian fields with hyperparameters, in coordinates that account for the data."""

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from benchmarks import hyperparameters
from pyro_involutive.fields import fitting, standardised
from pyro_involutive.fields.predictor import find_roles
from pyro_involutive.moves.gaussian import Informed
from pyro_involutive.posterior.extension import with_white_noise
from pyro_involutive.posterior.pyro_program import PyroProgram
from tests.statistics import assert_mean, cases, run

X = torch.linspace(0, 1, 12, dtype=torch.float64)
Y = (5 * X).sin() + 0.05 * (40 * X).cos()
NOISE = 0.05


def covariance(length):
    return (-(X[:, None] - X).abs() / length[..., None, None]).exp()


def prior():
    length = pyro.sample("length", dist.LogNormal(0.0, 1.0))
    return pyro.sample("f", dist.MultivariateNormal(0 * X, covariance(length)))


def observe(mean, noise=NOISE):
    pyro.sample("y", dist.Normal(mean, noise).to_event(1), obs=Y)


def log_likelihood(f):
    return -(((f - Y.numpy()) / NOISE) ** 2).sum() / 2


def by_hand():
    length = pyro.sample("length", dist.LogNormal(0.0, 1.0))
    z = pyro.sample("z", dist.Normal(0 * X, 1.0).to_event(1))
    observe(torch.linalg.cholesky(covariance(length)) @ z)


def by_operator():
    root = torch.linalg.cholesky(covariance(pyro.sample("length", dist.LogNormal(0.0, 1.0))))
    observe(pyro.sample("f", pi.OperatorNormal(0 * X, root.mv)))


SAME_POSTERIOR = {
    "observed": lambda: observe(prior()),
    "not centred": by_hand,
    "operator": by_operator,
    "black box": lambda: observe(pi.black_box(np.copy)(prior())),
    "factor": lambda: pyro.factor("y", -((prior() - Y) / NOISE).square().sum() / 2),
    "values only": lambda: pyro.factor("y", pi.black_box(log_likelihood)(prior())),
}


def assert_right_length(mcmc):
    logs = torch.linspace(-6, 6, 1200)
    marginal = dist.MultivariateNormal(0 * X, covariance(logs.exp()) + NOISE**2 * torch.eye(12))
    weights = (marginal.log_prob(Y) - logs**2 / 2).softmax(0)
    draws = mcmc.get_samples()["length"].log()
    assert_mean(draws, mean := weights @ logs)
    assert_mean((draws - mean) ** 2, weights @ (logs - mean) ** 2)


@pytest.mark.parametrize("model", cases(SAME_POSTERIOR, ["observed", "black box"]))
def test_strong_data_however_they_are_written(model):
    mcmc = run(pi.PCN(model), warmup=300)
    assert mcmc.kernel.diagnostics()["reparam"]["rank"] == 12
    assert mcmc.kernel.diagnostics()["blocks"][0]["acceptance rate"] > 0.9
    assert_right_length(mcmc)


@pytest.fixture
def wrong_pseudo_data(monkeypatch):
    def fit(self, draws):
        data = scored(self, draws)
        mixture = 0.7 * data.mixture[3:] + 0.03 * data.mixture[3:].roll(1, 1)
        return data._replace(centre=data.centre + 0.03 * X, mixture=mixture)

    scored = fitting.Fitter.fit
    monkeypatch.setattr(fitting.Fitter, "fit", fit)
    monkeypatch.setattr("pyro_involutive.steps.coordinates.CoordinateLearner.margin", 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [pi.PCN, pi.InfHMC, pi.GeometricInfHMC])
def test_wrong_pseudo_data_cost_only_time(kernel, wrong_pseudo_data):
    mcmc = run(kernel(SAME_POSTERIOR["observed"]), draws=100_000 if kernel is pi.PCN else 10_000)
    assert mcmc.kernel.diagnostics()["reparam"]["rank"] == 9
    assert_right_length(mcmc)


def test_a_dropped_jacobian_is_seen(monkeypatch):
    monkeypatch.setattr(Informed, "log_det", 0.0)
    with pytest.raises(AssertionError, match="is not"):
        assert_right_length(run(pi.PCN(SAME_POSTERIOR["observed"]), warmup=300))


def test_the_map_and_its_inverse():
    rows, residuals, u = 5 * torch.randn(3, 7), torch.randn(3), torch.randn(7)
    mean, sd = torch.randn(7), 0.5 + torch.rand(7)
    gaussian = standardised.informed(rows, residuals, mean, sd)
    root, precision = torch.func.jacrev(gaussian.forward)(u)[0], (sd**-2).diag() + rows.T @ rows
    torch.testing.assert_close(root @ root.T, precision.inverse())
    torch.testing.assert_close(precision @ gaussian.mean, mean / sd**2 - rows.T @ residuals)
    torch.testing.assert_close(gaussian.forward(u)[1], root.slogdet()[1])
    torch.testing.assert_close(gaussian.inverse(gaussian.forward(u)[0])[0], u)


def test_gaussian_sites_that_are_scales_count_as_hyperparameters():
    def model():
        names = "log_length", "log_noise", "level"
        log_length, log_noise, level = (pyro.sample(x, dist.Normal(0.0, 1.0)) for x in names)
        f = pyro.sample("f", dist.MultivariateNormal(0 * X, covariance(log_length.exp())))
        observe(level + f, log_noise.exp())

    density, start = pi.PCN(model)._specification().bind(PyroProgram(model))
    noisy = with_white_noise(density, density.names, start)
    roles = find_roles(density.whitening(density.names), noisy, density.names)
    assert roles.predictor.fields == ["f", "level"]
    assert roles.hyperparameters == ["log_length", "log_noise"]


def test_many_independent_effects_need_no_high_rank():
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        f = pyro.sample("f", dist.Normal(0 * seen, scale).to_event(1))
        pyro.sample("y", dist.Normal(f, 0.7).to_event(1), obs=seen)

    seen, logs = 1.2 * torch.randn(400), torch.linspace(-3, 3, 2000)
    marginal = dist.Normal(0.0, ((2 * logs).exp()[:, None] + 0.7**2).sqrt())
    weights = (marginal.log_prob(seen).sum(1) - logs**2 / 2).softmax(0)
    mcmc = run(pi.PCN(model), warmup=300)
    assert mcmc.kernel.diagnostics()["reparam"]["rank"] == fitting.LOW_RANK
    assert_mean(mcmc.get_samples()["scale"].log(), weights @ logs)


def test_a_support_that_follows_the_field_keeps_the_priors_noise():
    def model():
        observe(f := prior())
        pyro.sample("above", dist.Uniform(f[0], f[0] + 1))

    assert "reparam" not in run(pi.PCN(model), draws=5, warmup=30).kernel.diagnostics()


def test_reparam_can_be_turned_off():
    kernel = pi.PCN(SAME_POSTERIOR["observed"], reparam=False)
    assert "reparam" not in run(kernel, draws=5, warmup=30).kernel.diagnostics()
    with pytest.raises(ValueError, match="reparam must be"):
        pi.PCN(by_hand, reparam=True)


@pytest.mark.slow
def test_it_works_beside_other_blocks():
    def model():
        by_operator()
        pyro.sample("coin", dist.Bernoulli(0.3))

    mcmc = run(pi.Gibbs([pi.PCN(model), pi.DiscreteMH(model)]), draws=4000)
    assert_right_length(mcmc)
    assert_mean(mcmc.get_samples()["coin"], 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [pi.PCN, pi.InfHMC, pi.GeometricInfHMC])
def test_a_gp_agrees_with_quadrature(kernel):
    draws = run(kernel(hyperparameters.regression), draws=1500).get_samples()
    for name, mean in hyperparameters.regression_by_quadrature().items():
        assert_mean(draws[name].log(), mean)


@pytest.mark.slow
def test_mixing_does_not_depend_on_the_mesh():
    draws = (run(pi.PCN(hyperparameters.counts), n, draws=3000).get_samples() for n in (128, 1024))
    coarse, fine = (float(arviz.ess(x["length"][None].numpy())) for x in draws)
    assert coarse > 200
    assert 0.5 < fine / coarse < 2
