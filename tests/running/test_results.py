"""The groups, types and labels of the ArviZ result."""

import errno
import warnings

import arviz
import matplotlib
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.running import tables
from tests.running.runs import assert_identical, findings, quietly
from tests.statistics import assert_mean, assert_moments

matplotlib.use("Agg")

Y = torch.tensor([0.3, -1.0, 2.0])
SHORT = {"num_samples": 40, "warmup_steps": 40}


def schools(y=Y):
    tau = pyro.sample("tau", dist.LogNormal(0.0, 0.3))
    with pyro.plate("school", 3):
        theta = pyro.sample("theta", dist.Normal(0.0, tau))
        pyro.deterministic("twice", 2 * theta)
        pyro.sample("y", dist.Normal(theta, 1.0), obs=y)


@pytest.mark.parametrize(
    "kernel",
    [
        pi.NUTS(schools),
        pi.PCN(schools),
        pi.Mixture([pi.HMC(schools, sites=["tau"]), pi.MALA(schools, sites=["theta"])]),
    ],
)
def test_lp_is_the_log_density_of_the_unconstrained_values(kernel):
    data = quietly(kernel, **SHORT)
    tau, theta = (torch.tensor(data.posterior[name].values) for name in ("tau", "theta"))
    terms = dist.Normal(0.0, tau[..., None]).log_prob(theta) + dist.Normal(theta, 1.0).log_prob(Y)
    expected = terms.sum(-1) + dist.Normal(0.0, 0.3).log_prob(tau.log())
    np.testing.assert_allclose(data.sample_stats["lp"], expected)


@pytest.mark.parametrize("kernel", [pi.NUTS, pi.HMC])
@pytest.mark.slow
def test_arviz_can_use_the_result(kernel):
    options = {"log_likelihood": True, "posterior_predictive": True, "num_chains": 2, "n_jobs": 1}
    # In learned coordinates the energy would also hold their Jacobian.
    data = quietly(kernel(schools, reparam=False), num_samples=500, **options)
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    noise = data.posterior_predictive["y"].values - data.posterior["theta"].values
    assert_moments(torch.tensor(noise.reshape(-1, 3)), 0.0, 1.0)
    assert data.sample_stats["n_steps"].dtype == np.int64
    kinetic = data.sample_stats["energy"] + data.sample_stats["lp"].shift(draw=kernel is pi.HMC)
    assert_mean(torch.tensor(kinetic.values[:, 1:].ravel()), 2.0)
    with warnings.catch_warnings(action="ignore"):
        loo = arviz.loo(data)
        assert -9 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < -4
        (getattr(arviz, "plot_ppc", None) or arviz.plot_ppc_dist)(data)
        arviz.plot_energy(data)


def test_predictions_are_conditional_on_a_site_that_is_summed_out():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Bernoulli(0.1 + 0.8 * z), obs=torch.tensor(1.0))

    data = quietly(pi.HMC(model), num_samples=300, warmup_steps=50, posterior_predictive=True)
    assert data.posterior_predictive["y"].dtype == data.observed_data["y"].dtype == np.int64
    assert_mean(torch.tensor(data.posterior_predictive["y"].values[0]), 0.82)


def test_missing_observations_are_predicted():
    y = np.ma.masked_invalid([0.3, np.nan, 2.0])
    data = quietly(pi.HMC(schools), y, posterior_predictive=True, log_likelihood=True, **SHORT)
    np.testing.assert_array_equal(data.observed_data["y"], y.data)
    assert np.isfinite(data.posterior_predictive["y"]).all()
    assert data.log_likelihood["y_dim_0"].values.tolist() == [0, 2]


def test_discrete_sites_are_integers():
    def model():
        pyro.sample("x", dist.Normal(pyro.sample("n", dist.Poisson(3.0)), 1.0))

    draws = quietly(pi.Gibbs([pi.DiscreteMH(model), pi.HMC(model)]), num_samples=3000).posterior
    assert (draws["n"].dtype, draws["x"].dtype) == (np.int64, np.float64)
    assert_mean(torch.tensor(draws["n"].values[0]), 3.0)


def test_axes_keep_their_names_unless_labels_are_asked_for():
    def axes(**labels):
        data = quietly(pi.HMC(schools), log_likelihood=True, **SHORT, **labels)
        arrays = (data.posterior.theta, data.posterior.twice, data.log_likelihood.y)
        return data, [x.dims[-1] for x in (*arrays, data.observed_data.y)]

    assert axes()[1] == ["theta_dim_0", "twice_dim_0", "y_dim_0", "y_dim_0"]
    assert axes(dims="plates")[1] == ["school"] * 4
    data, names = axes(coords={"school": list("abc")}, dims={"twice": ["double"]})
    assert names == ["school", "double", "school", "school"]
    assert float(data.observed_data["y"].sel(school="c")) == 2.0


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"coords": {"school": [1, 2]}}, '"school" of site "theta" has length 3'),
        ({"dims": {"thetas": ["a"]}}, 'dims names "thetas"'),
        ({"dims": {"theta": ["a", "b"]}}, "2 axes"),
        ({"dims": {"theta": ["tau"]}}, "taken"),
    ],
)
def test_labels_that_do_not_fit_are_refused_before_the_run(labels, message):
    with pytest.raises(ValueError, match=message):
        quietly(pi.HMC(schools), num_samples=10**9, **labels)


def test_a_site_with_the_name_of_an_axis_is_kept():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("x_dim_0", dist.Normal(5.0, 1.0))

    assert set(quietly(pi.HMC(model), **SHORT).posterior.data_vars) == {"x", "x_dim_0"}


def test_a_factor_that_loo_would_miss_is_named():
    def model():
        schools()
        pyro.factor("censored", torch.tensor(-1.0))

    with pytest.warns(UserWarning, match='leaves out the factor "censored"'):
        quietly(pi.HMC(model), log_likelihood=True, **SHORT)


def test_r_hat_ignores_elements_that_jumps_reorder():
    draws = np.random.normal(size=(2, 1000, 3))
    draws[1, :, 0] += 5
    assert findings({"heights": draws})
    draws[0, :, 2] = np.nan
    assert not findings({"heights": draws})


def test_a_full_disk_does_not_cost_the_draws(monkeypatch, tmp_path):
    def full(**options):
        raise OSError(errno.ENOSPC, "No space left on device")

    expected = quietly(pi.HMC(schools), seed=1, **SHORT)
    monkeypatch.setattr(tables, "MAX_IN_MEMORY", 10)
    monkeypatch.setattr(tables.tempfile, "TemporaryFile", full)
    assert_identical(quietly(pi.HMC(schools), seed=1, checkpoint=tmp_path, **SHORT), expected)


def test_one_slow_value_in_a_large_site_is_found():
    draws = torch.randn(4, 1000, 1500)
    assert not findings({"x": draws.numpy()})
    draws[..., 777] = draws[..., 777].cumsum(1)
    assert any("R-hat" in message for message in findings({"x": draws.numpy()}))


@pytest.mark.parametrize("form", ["masked array", "handler", "method", "obs_mask", "table"])
def test_masked_observations_have_no_row_in_the_log_likelihood(form):
    y, is_seen = torch.randn(12), torch.arange(12) % 3 > 0
    gappy = np.ma.array(y.numpy(), mask=~is_seen.numpy())

    def model():
        fn = dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0)
        if form == "table":
            return pyro.sample("y", fn, obs=gappy.reshape(3, 4))
        with pyro.plate("rows", 12), pyro.poutine.mask(mask=is_seen if form == "handler" else True):
            return pyro.sample(
                "y",
                fn.mask(is_seen) if form == "method" else fn,
                obs=gappy if form == "masked array" else y,
                obs_mask=is_seen if form == "obs_mask" else None,
            )

    data = quietly(pi.HMC(model), log_likelihood=True, dims="plates", **SHORT)
    (found,) = data.log_likelihood.data_vars.values()
    fn = dist.Normal(torch.tensor(data.posterior["mean"].values)[..., None], 1.0)
    np.testing.assert_allclose(found, fn.log_prob(y[is_seen]))
    np.testing.assert_array_equal(found[found.dims[2]], is_seen.nonzero()[:, 0])
