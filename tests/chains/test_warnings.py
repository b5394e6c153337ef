"""Each warning comes when it is due, under both drivers, and a well-behaved run has none."""

import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

import pyro_involutive as pi
from tests.running.runs import findings, regression
from tests.statistics import assert_follows, run, samples


def under_pyro(kernel, draws=1000, **options):
    return run(kernel, draws=draws, warmup=1000, **options)


def under_ours(kernel, draws=1000, **options):
    return pi.sample(kernel, num_samples=draws, progress=False, n_jobs=1, **options)


drivers = pytest.mark.parametrize("driver", [under_pyro, under_ours])


def schools(prior=lambda: dist.HalfCauchy(5.0), power=1.0):
    mu, v = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("v", prior())
    errors = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
    with pyro.plate("schools", 8):
        theta = pyro.sample("theta", dist.Normal(mu, v**power))
        pyro.sample(
            "y", dist.Normal(theta, errors), obs=torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
        )


def positive_effects():
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("groups", 8):
        effects = pyro.sample("effects", dist.HalfNormal(tau))
        y = torch.tensor([0.1, -0.3, 1, -1, 0.4, 0, 2.5, -0.2])
        pyro.sample("y", dist.Normal(effects, 1.0), obs=y)


def rare_event():
    pyro.sample("k", dist.Binomial(50, pyro.sample("p", dist.Uniform(0.0, 1.0))), obs=0.0)


def steep_wall():
    pyro.sample("k", dist.Poisson(50 * pyro.sample("x", dist.Normal(0.0, 30.0)).exp()), obs=0.0)


def skewed():
    pyro.sample("x", dist.Exponential(1.0))


@drivers
@pytest.mark.parametrize("model", [regression, schools, rare_event, skewed, steep_wall])
def test_a_well_behaved_run_is_quiet(driver, model):
    with warnings.catch_warnings(record=True, action="always") as caught:
        driver(pi.NUTS(model), draws=3000, num_chains=2 if driver is under_ours else 1)
    assert not [str(x.message) for x in caught if issubclass(x.category, pi.PyroInvolutiveWarning)]


@drivers
def test_a_variance_whose_lower_tail_is_out_of_reach(driver):
    with pytest.warns(pi.ConvergenceWarning, match=r'not_reversible.*lowest draws of site .*"v"'):
        driver(pi.NUTS(lambda: schools(lambda: dist.Gamma(0.1, 0.1), 0.5)), 30_000)


@drivers
def test_positive_effects_whose_scale_cannot_get_small(driver):
    with pytest.warns(pi.ConvergenceWarning, match=r'not_reversible.*lowest draws of site .*"tau"'):
        driver(pi.NUTS(positive_effects), 100_000)


def angle(prior):
    pyro.sample("y", dist.VonMises(pyro.sample("mu", prior), 150.0), obs=3.12)


@drivers
@pytest.mark.parametrize("kernel", [pi.NUTS, pi.HMC])
def test_draws_that_press_on_a_bound_whose_other_end_is_as_likely(driver, kernel):
    with pytest.warns(pi.ConvergenceWarning, match='site "mu" press on one bound'):
        driver(kernel(lambda: angle(dist.Uniform(-math.pi, math.pi))))


@pytest.mark.filterwarnings("error::pyro_involutive.PyroInvolutiveWarning")
def test_the_advice_for_an_angle_works():
    draws = samples(pi.NUTS(lambda: angle(dist.VonMises(0.0, 1e-6))), draws=4000)["mu"]
    assert_follows(draws % math.tau, lambda mu: 150 * (mu - 3.12).cos(), 0, math.tau)


@pytest.mark.parametrize("column", ["data", "mean"])
def test_data_that_broadcasting_repeats(column):
    y = torch.randn(20)

    def model():
        mean = pyro.sample("slope", dist.Normal(0.0, 1.0)) * torch.linspace(0, 1, 20)
        with pyro.plate("rows", 20):
            fn = dist.Normal(mean[:, None] if column == "mean" else mean, 1.0)
            pyro.sample("y", fn, obs=y[:, None] if column == "data" else y)

    shapes = r"\(20, 1\).*\(20,\)" if column == "data" else r"\(20,\).*\(20, 20\)"
    with pytest.warns(pi.ModelWarning, match=f'"y" observes data of shape {shapes}'):
        pi.NUTS(model).setup(0)


@pytest.mark.filterwarnings("error")
def test_broadcasting_that_is_meant_is_no_fault():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("one_mean", dist.Normal(x, 1.0), obs=torch.arange(6.0).view(2, 3))
        pyro.sample("censored", dist.Bernoulli(logits=x * torch.arange(4.0)), obs=1.0)
        with pyro.plate("rows", 3), pyro.plate("copies", 2):
            pyro.sample("declared", dist.Normal(x, 1.0), obs=torch.arange(3.0))

    pi.NUTS(model).setup(0)


def test_observations_that_depend_on_no_latent():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=1.0)

    with pytest.warns(pi.ModelWarning, match='does not depend on any latent site.*"y"'):
        pi.NUTS(model).setup(0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("through", ["a threshold", "a support", "a discrete site"])
def test_a_likelihood_that_is_flat_near_the_start_does_depend_on_a_latent(through):
    def model():
        x, coin = pyro.sample("x", dist.Normal(0.0, 5.0)), pyro.sample("coin", dist.Bernoulli(0.5))
        likelihoods = {
            "a threshold": dist.Normal((x > 1).double(), 1.0),
            "a support": dist.Uniform(x - 2, x + 2),
            "a discrete site": dist.Normal(coin, 1.0),
        }
        pyro.sample("y", likelihoods[through], obs=0.0)

    pi.NUTS(model, init_strategy=init_to_value(values={"x": torch.zeros(())})).setup(0)


@drivers
@pytest.mark.parametrize("in_gibbs", [False, True])
def test_trees_at_their_greatest_depth(driver, in_gibbs):
    def model():
        pyro.sample("x", dist.Normal(0.0, torch.tensor([1.0, 100.0])).to_event())
        pyro.sample("other", dist.Normal(0.0, 1.0))

    kernel = pi.NUTS(model, max_tree_depth=3, adapt_mass_matrix=False, sites=["x"])
    kernel = pi.Gibbs([kernel, pi.MALA(model, sites=["other"])]) if in_gibbs else kernel
    with pytest.warns(pi.PerformanceWarning, match="reached max_tree_depth"):
        driver(kernel)


@drivers
def test_an_energy_that_moves_slowly(driver):
    def model():
        scale = pyro.sample("log_scale", dist.Normal(0.0, 1.0)).exp()
        pyro.sample("x", dist.Normal(0.0, scale).expand([40]).to_event())

    with pytest.warns(pi.ConvergenceWarning, match="E-BFMI is as low as"):
        driver(pi.NUTS(model, reparam=False))


def test_a_chain_that_lingers_in_a_tail():
    draws = np.random.normal(size=(2, 2000))
    assert not findings({"x": draws})
    signs = np.where(np.arange(2000) % 2, 1, -1)  # Antithetic draws have a high bulk ESS.
    slow = np.convolve(np.random.normal(size=2399), np.ones(400) / 20, "valid")
    assert any("of the tails" in x for x in findings({"x": (signs * np.abs(slow))[None]}))


@drivers
def test_a_chain_far_below_the_others_is_named(driver):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 100.0))
        pyro.factor("modes", torch.logaddexp(-((x - 30) ** 2), -40 - (x + 30) ** 2))

    starts = {"x": torch.tensor([30.0, -30.0, 30.0])}
    with pytest.warns(pi.ConvergenceWarning, match=r"Chain 1 has a log density \(lp\) about [34]"):
        driver(pi.NUTS(model), num_chains=3, initial_params=starts)


@drivers
def test_one_filter_silences_every_warning(driver):
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Poisson(1.0), obs=0.5)

    def kernel():
        return pi.RandomWalk(model, step_size=1e-3, adapt_step_size=False, adapt_mass_matrix=False)

    with warnings.catch_warnings(record=True, action="always") as caught:
        driver(kernel())
    assert {x.category for x in caught} == {pi.ModelWarning, pi.ConvergenceWarning}
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", pi.PyroInvolutiveWarning)
        driver(kernel())
