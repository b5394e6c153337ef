"""Pyro's and torch's own idioms, and priors that press against the edge of their support."""

import warnings

import gpytorch
import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro import poutine
from pyro.contrib.epidemiology.models import OverdispersedSIRModel, SimpleSIRModel
from pyro.infer import reparam
from pyro.infer.autoguide import init_to_sample

import pyro_involutive as pi
from tests.running.runs import quietly
from tests.statistics import assert_mean, assert_moments, run, samples


def edgy():
    pyro.sample("p", dist.Beta(0.01, 0.01))
    pyro.sample("rate", dist.Gamma(0.002, 1.0))
    pyro.sample("shares", dist.Dirichlet(torch.tensor([0.01, 0.02, 0.01])))


def in_blocks(model):
    return pi.Gibbs([pi.HMC(model, sites=["p", "shares"]), pi.RandomWalk(model, sites=["rate"])])


@pytest.mark.filterwarnings("error:Draws of site")
@pytest.mark.parametrize("kernel", [pi.HMC, in_blocks])
def test_beta_gamma_and_dirichlet_keep_their_mass_at_the_edge(kernel):
    draws = samples(kernel(edgy), draws=4000)
    assert_mean(draws["p"], 0.5)
    assert_mean(draws["p"] > 1 - 1e-12, scipy.stats.beta(0.01, 0.01).cdf(1e-12))
    assert_mean(draws["rate"] < 1e-300, scipy.stats.gamma(0.002).cdf(1e-300))
    assert_mean(draws["shares"], [0.25, 0.5, 0.25])


@pytest.mark.parametrize("driver", [run, lambda kernel: pi.sample(kernel, progress=False)])
def test_other_priors_at_the_edge_get_a_warning(driver):
    def model():
        p = pyro.sample("p", dist.Uniform(0.0, 1.0))
        pyro.factor("edge", -0.99 * (1 - p).log())

    with pytest.warns(UserWarning, match='site "p" are as close to the edge'):
        driver(pi.HMC(model))


@pytest.mark.parametrize("strategy", [None, init_to_sample])
@pytest.mark.parametrize(
    "config", [{"d": reparam.ProjectedNormalReparam()}, reparam.MinimalReparam()]
)
def test_a_direction_under_reparam(config, strategy):
    @poutine.reparam(config=config)
    def model():
        pyro.sample("d", dist.ProjectedNormal(torch.tensor([1.0, 0.0])))

    assert_moments(samples(pi.HMC(model, init_strategy=strategy))["d_normal"], 0.0, 1.0)


@pytest.mark.parametrize("strategy", [None, init_to_sample])
def test_loc_scale_reparam_of_a_scalar_in_a_plate(strategy):
    def model():
        with pyro.plate("groups", 8), poutine.reparam(config={"x": reparam.LocScaleReparam(0.0)}):
            pyro.sample("x", dist.Normal(1.0, 2.0))

    draws = quietly(pi.HMC(model, init_strategy=strategy), warmup_steps=200).posterior
    assert draws["x_decentered"].shape == (1, 1000, 8)
    assert_moments(torch.tensor(draws["x"].values[0]), 1.0, 4.0)


def test_warn_if_nan_is_native_and_still_warns():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", 0 * pyro.util.warn_if_nan((x + 2.5).log(), "the wall"))

    with pytest.warns(UserWarning, match="NaN: the wall"):
        draws = samples(pi.HMC(model, compile=True))["x"]
    assert_mean(draws, scipy.stats.truncnorm(-2.5, 99).mean())


def stable():
    stability = pyro.sample("stability", dist.Uniform(0.5, 2.0))
    with poutine.reparam(config={"y": reparam.StableReparam()}), pyro.plate("rows", 3):
        pyro.sample("y", dist.Stable(stability, 0.3), obs=torch.tensor([0.1, -2.0, 0.7]))


def gpytorch_prior():
    kernel, x = gpytorch.kernels.MaternKernel(), torch.linspace(0, 1, 6)
    length = pyro.sample("length", dist.LogNormal(-1.0, 0.3))
    f = pyro.sample("f", gpytorch.distributions.MultivariateNormal(0 * x, kernel(x / length)))
    pyro.sample("y", dist.Normal(f, 0.5).to_event(1), obs=x.sin())


@pytest.mark.parametrize("model", [stable, gpytorch_prior])
def test_the_checks_inside_libraries_do_not_stop_compiling(model):
    def path(compile):
        pyro.set_rng_seed(0)
        return samples(pi.MALA(model, compile=compile), draws=20, warmup=4)

    native = path(True)
    assert all(x.std(0).min() > 0 for x in native.values())
    torch.testing.assert_close(native, path(False), rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "bins"), [(SimpleSIRModel, 4), (OverdispersedSIRModel, 1)])
def test_epidemiology_is_native(kind, bins, monkeypatch):
    monkeypatch.setattr(pyro.contrib.epidemiology.compartmental, "NUTS", pi.NUTS)
    model = kind(100, 4.0, torch.tensor([1.0, 2.0, 1.0, 3.0, 2.0]))
    options = {"warmup_steps": 20, "num_samples": 20, "max_tree_depth": 4, "disable_progbar": True}
    mcmc = model.fit_mcmc(num_quant_bins=bins, heuristic_num_particles=64, **options)
    assert mcmc.kernel.diagnostics()["path"] == "native"
    assert model.samples["R0"].std() > 0


@pytest.mark.filterwarnings("ignore:.*runs eagerly", "ignore:.*float32 precision")
def test_a_latent_through_a_float32_lstm():
    torch.set_default_dtype(torch.float32)
    lstm, grid = torch.nn.LSTM(1, 2), torch.linspace(-6, 6, 601)

    def output(x):
        return 10 * lstm(x.reshape(1, -1, 1).expand(2, -1, 1))[0][-1].sum(-1)

    def model():
        mean = output(pyro.sample("x", dist.Normal(0.0, 1.0)))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.ones(1))

    weights = (-(grid**2 + (output(grid).detach() - 1) ** 2) / 2).softmax(0)
    assert_mean(samples(pi.MALA(model, compile=True), draws=600, warmup=100)["x"], weights @ grid)


def test_a_variational_gp_is_told_which_model_to_write():
    x, y = torch.linspace(0, 1, 4), torch.tensor([0.0, 1.0, 1.0, 0.0])
    classifier = gp.models.VariationalGP(x, y, gp.kernels.RBF(1), gp.likelihoods.Binary())
    with pytest.raises(ValueError, match=r"(?s)random.*MultivariateNormal.*Bernoulli"):
        run(pi.NUTS(classifier.model))


@pytest.mark.parametrize("compile", [True, False])
def test_inside_inference_mode(compile):
    def model(x):
        pyro.sample("y", dist.Normal(pyro.sample("b", dist.Normal(0.0, 1.0)) * x, 1.0), obs=x)

    def both():
        pyro.set_rng_seed(0)
        x, kernel = torch.tensor([1.0, 2.0]), pi.NUTS(model, compile=compile)
        ours = quietly(kernel, x, num_samples=10, warmup_steps=10).posterior["b"].values
        return samples(kernel, x, draws=10, warmup=10)["b"].tolist(), ours.tolist()

    outside = both()
    with torch.inference_mode():
        assert both() == outside


def test_a_model_without_latent_sites_has_no_draws():
    def model():
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.tensor(1.0))

    with warnings.catch_warnings(action="error"):
        assert samples(pi.NUTS(model), draws=200, warmup=10) == {}
        assert samples(pi.HMC(potential_fn=lambda params: 0.0), draws=10, initial_params={}) == {}
        assert not pi.sample(pi.NUTS(model), progress=False).posterior.data_vars
    with pytest.warns(UserWarning, match="summed out"):
        assert samples(pi.HMC(lambda: pyro.sample("z", dist.Bernoulli(0.5))), draws=10) == {}


def test_a_float32_comparison_with_a_discrete_latent_is_as_in_python():
    torch.set_default_dtype(torch.float32)
    t = torch.arange(20) / 10
    y = 2.5 * (t >= 0.7)

    def model(prior):
        k = pyro.sample("k", prior)
        pyro.sample("y", dist.Normal(2.5 * (t >= k / 10), 1.0).to_event(1), obs=y)

    for prior in (dist.Categorical(torch.ones(20)), dist.Binomial(19, 0.4)):
        ks = prior.enumerate_support()
        traces = (poutine.trace(pyro.condition(model, {"k": k})).get_trace(prior) for k in ks)
        chances = torch.stack([trace.log_prob_sum() for trace in traces]).softmax(0)
        draws = samples(pi.DiscreteMH(model, compile=True), prior, draws=4000, warmup=100)
        assert_mean(draws["k"] == 7, chances[7])


def test_a_large_float32_count_is_scored_in_float64():
    torch.set_default_dtype(torch.float32)

    def model():
        n = pyro.sample("n", dist.Poisson(3e6))
        pyro.sample("y", dist.Binomial(n, 0.5), obs=torch.tensor(1.5e6))

    kernel = pi.DiscreteMH(model)
    kernel.setup(0)
    values = [kernel.potential_fn({"n": torch.tensor(3e6 + i)}) for i in (0, 1)]
    assert float(values[1] - values[0]) == pytest.approx(1 / 1.5e6, abs=1e-7)


def test_a_black_box_that_closes_over_a_latent():
    def model():
        k, x = pyro.sample("k", dist.Bernoulli(0.5)), pyro.sample("x", dist.Normal(0.0, 1.0))
        shifted = pi.black_box(lambda x: x + 4 * float(k))(x)
        pyro.sample("y", dist.Normal(shifted, 3.0), obs=6.0)

    kernel = pi.Gibbs([pi.DiscreteMH(model), pi.RandomWalk(model)])
    with pytest.warns(UserWarning, match="black box closes over a latent"):
        draws = samples(kernel, draws=700, warmup=50)
    assert_mean(draws["k"], torch.tensor((36 - 4) / 20).sigmoid())


def test_too_small_a_max_plate_nesting_is_refused():
    def model():
        with pyro.plate("rows", 2):
            pyro.sample("x", dist.Normal(pyro.sample("z", dist.Bernoulli(0.5)), 1.0))

    with pytest.raises(ValueError, match="max_plate_nesting is 0"):
        run(pi.NUTS(model, max_plate_nesting=0))
