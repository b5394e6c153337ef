"""Libraries that name Pyro's kernels get ours, and give the right posterior with them."""

import importlib
import math
import pickle
import sys
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.epidemiology.models import SimpleSIRModel
from pyro.contrib.forecast import ForecastingModel, HMCForecaster

import pyro_involutive as pi
from pyro_involutive.chains.pyro_adapter import PyroAdapter
from tests.statistics import assert_mean, assert_moments

THEIRS = [pyro.infer.NUTS, pyro.infer.HMC]


@pytest.fixture
def ours():
    """Replaces the kernels, and lists each of ours that is then set up."""
    kernels, setup = [], PyroAdapter.setup

    def noting(kernel, *args, **kwargs):
        kernels.append(kernel)
        setup(kernel, *args, **kwargs)

    with mock.patch.object(PyroAdapter, "setup", noting), pi.replace_pyro_kernels():
        yield kernels


def model():
    pyro.sample("x", dist.Normal(0.0, 1.0))


def test_names_are_replaced_and_restored_in_old_and_new_modules(tmp_path, monkeypatch):
    source = "from pyro.infer import HMC, NUTS as Sampler\nfrom pyro_involutive import NUTS\n"
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("imported_before", "imported_within"):
        (tmp_path / f"{name}.py").write_text(source)
    modules = [importlib.import_module("imported_before")]
    with pytest.raises(KeyError), pi.replace_pyro_kernels():
        with pi.replace_pyro_kernels():
            modules.append(importlib.import_module("imported_within"))
        for module in modules:
            assert isinstance(module.HMC(model), pi.HMC)
            assert isinstance(pickle.loads(pickle.dumps(module.Sampler(model))), pi.NUTS)
        raise KeyError
    for module in modules:
        assert [module.Sampler, module.HMC, module.NUTS] == [*THEIRS, pi.NUTS]
        del sys.modules[module.__name__]
    assert [pyro.infer.mcmc.nuts.NUTS, pyro.infer.mcmc.hmc.HMC] == THEIRS


def test_botorchs_fully_bayesian_gp(ours):
    """With one input and known noise, importance sampling from the prior gives the posterior."""
    from botorch.fit import fit_fully_bayesian_model_nuts
    from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP

    x, noise = torch.linspace(0, 1, 6)[:, None], 0.1
    y = (y := (4 * x).sin() - (4 * x).sin().mean()) / y.std()
    gp = SaasFullyBayesianSingleTaskGP(x, y, torch.full_like(y, noise), outcome_transform=None)
    fit_fully_bayesian_model_nuts(gp, num_samples=4000, thinning=1, disable_progbar=True)
    assert [kernel.diagnostics()["path"] for kernel in ours] == ["native"]

    size = (400_000, 1, 1)
    length = (dist.HalfCauchy(0.1).sample(size) * dist.HalfCauchy(1.0).sample(size)).rsqrt()
    distance = math.sqrt(5) * (x - x.T).abs() / length
    matern = (1 + distance + distance**2 / 3) * (-distance).exp()
    covariance = dist.Gamma(2.0, 0.15).sample(size) * matern + noise * torch.eye(6) + 1
    weights = dist.MultivariateNormal(torch.zeros(6), covariance).log_prob(y[:, 0]).softmax(0)
    logs, order = length.log().flatten().sort()
    found, error = gp.covar_module.base_kernel.lengthscale.detach().log(), weights.norm()
    assert_mean(found, weights[order] @ logs, float(error * found.std()))
    for share in (0.05, 0.95):
        assert_mean(found < logs[weights[order].cumsum(0) < share][-1], share, float(error) / 4)


@pytest.mark.parametrize("method", ["nuts_pyro", "hmc_pyro"])
def test_sbis_posterior_from_a_potential(method, ours):
    from sbi.inference import MCMCPosterior

    torch.set_default_dtype(torch.float32)
    prior = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))

    def potential(theta, x_o):
        return prior.log_prob(theta) + prior.log_prob(x_o - theta)

    posterior = MCMCPosterior(potential, prior, method=method, num_chains=1, thin=1)
    draws = posterior.sample((2000,), x=torch.tensor([[1.0, -2.0]]), show_progress_bars=False)
    assert len(ours) == 1
    assert_moments(draws, [0.5, -1.0], 0.5)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Maximum number of epochs")
@pytest.mark.parametrize("estimator", ["maf", "mdn"])
def test_sbis_posterior_from_a_trained_likelihood(estimator, ours):
    from sbi.inference import NLE
    from sbi.utils import BoxUniform

    torch.set_default_dtype(torch.float32)
    prior, seen = BoxUniform(torch.zeros(1), torch.ones(1)), torch.tensor([[0.9]])
    theta = prior.sample((500,))
    inference = NLE(prior, estimator, show_progress_bars=False, tracker=mock.Mock())
    inference.append_simulations(theta, theta + 0.2 * torch.randn(500, 1)).train(max_num_epochs=30)
    posterior = inference.build_posterior().set_default_x(seen)
    draws = posterior.sample((3000,), method="nuts_pyro", num_chains=1, show_progress_bars=False)
    assert len(ours) == 1
    grid = torch.linspace(0.0005, 0.9995, 1000)
    weights = posterior.potential(grid[:, None]).flatten().softmax(0)
    assert_moments(draws, weights @ grid, float(weights @ grid**2 - (weights @ grid) ** 2))


def test_pyros_forecaster(ours):
    class Level(ForecastingModel):
        def model(self, zero_data, covariates):
            with self.time_plate:
                steps = pyro.sample("steps", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
            self.predict(dist.Normal(0.0, 0.5), steps.cumsum(-2))

    y = torch.tensor([0.5, 1.0, 2.5, 2.0])
    forecaster = HMCForecaster(Level(), y[:, None], torch.zeros(4, 0), num_samples=3000)
    assert [kernel.diagnostics()["path"] for kernel in ours] == ["native"]
    draws = forecaster._samples["steps"].reshape(3000, 4)
    sums = torch.ones(4, 4).tril()
    covariance = (sums.T @ sums / 0.25 + torch.eye(4)).inverse()
    assert_moments(draws, covariance @ sums.T @ y / 0.25, covariance.diagonal())
    assert forecaster(y[:, None], torch.zeros(6, 0), 5).shape == (5, 2, 1)


@pytest.mark.parametrize("options", [{}, {"haar": True}, {"num_quant_bins": 2}], ids=str)
def test_pyros_epidemic_model_has_the_density_that_pyro_finds(options, ours):
    """No closed form is known, so the draws' potentials are compared with Pyro's own."""
    cases = torch.tensor([1.0, 1.0, 2.0, 3.0, 2.0, 4.0, 3.0, 2.0])
    epidemic = SimpleSIRModel(100, 5.0, cases)
    mcmc = epidemic.fit_mcmc(warmup_steps=150, num_samples=100, disable_progbar=True, **options)
    assert len(ours) == 1
    assert np.ptp(epidemic.samples["R0"].numpy()) > 0.5
    assert epidemic.predict(forecast=2)["S"].shape[-1] == 10
    for index in (0, 50, 99):
        draw = {name: x[index] for name, x in mcmc.get_samples().items()}
        trace = pyro.poutine.trace(pyro.condition(mcmc.kernel.model, draw)).get_trace()
        assert float(mcmc.kernel.potential_fn(draw)) == pytest.approx(-float(trace.log_prob_sum()))
