"""Predictions for new data, against closed forms."""

import math
import warnings

import arviz
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

import pyro_involutive as pi
from tests.running.runs import quietly
from tests.statistics import assert_mean, assert_moments, run

NOISE, PRIOR_SD = 0.5, 2.0
SHORT = {"num_samples": 150, "warmup_steps": 100}
dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])


def rows_of(array):
    return torch.tensor(array.values).flatten(0, 1)


def regression(x, y=None):
    weights = pyro.sample("weights", dist.Normal(0.0, PRIOR_SD).expand([2]).to_event(1))
    mean = pyro.deterministic("mean", x @ weights)
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(mean, NOISE), obs=y)


def design(t):
    return torch.stack([torch.ones_like(t), t], 1)


def conjugate(x, y, new):
    """The mean and the variance of the regression line at new inputs."""
    x, y, new = x.double(), y.double(), new.double()
    covariance = torch.linalg.inv(x.T @ x / NOISE**2 + torch.eye(2).double() / PRIOR_SD**2)
    return new @ covariance @ x.T @ y / NOISE**2, (new @ covariance @ new.T).diagonal()


def data():
    t = torch.linspace(-1, 1, 8)
    return design(t), 1 + 2 * t + (7 * t).sin() / 2, design(torch.tensor([0.0, 2.0, 5.0]))


@pytest.fixture(scope="module")
def fitted():
    torch.set_default_dtype(torch.float64)
    return quietly(pi.NUTS(regression), *data()[:2], num_chains=2, n_jobs=1, seed=1, **SHORT)


@dtypes
@pytest.mark.parametrize("driver", ["sample", "MCMC"])
def test_a_conjugate_regression(dtype, driver):
    torch.set_default_dtype(dtype)
    x, y, new = data()
    if driver == "sample":
        result = quietly(pi.NUTS(regression), x, y, num_samples=3000, num_chains=2, n_jobs=1)
    else:
        result = run(pi.NUTS(regression), x, y, draws=6000)
    mean, variance = conjugate(x, y, new)
    found = pi.predict(result, regression, new)
    assert set(found.predictions.data_vars) == {"mean", "y"}
    assert not hasattr(found, "log_likelihood")
    assert_moments(rows_of(found.predictions["mean"]), mean, variance)
    assert_moments(ys := rows_of(found.predictions["y"]), mean, variance + NOISE**2)
    sd = (variance + NOISE**2).sqrt()
    assert_mean(ys < mean + sd * stats.norm.ppf(0.025), 0.025)

    held_out = (mean + sd).to(dtype)
    found = pi.predict(result, regression, new, held_out)
    density = dist.Normal(mean, sd).log_prob(held_out.double()).exp()
    assert_mean(rows_of(found.log_likelihood["y"]).exp(), density)
    assert_moments(rows_of(found.predictions["y"]), mean, sd**2)
    np.testing.assert_array_equal(found.observed_data["y"], held_out)


def test_the_training_rows_get_the_log_likelihood_that_sample_gives():
    x, y, _ = data()
    result = quietly(pi.NUTS(regression), x, y, log_likelihood=True, **SHORT)
    for compile in (True, False):
        found = pi.predict(result, regression, x, model_kwargs={"y": y}, compile=compile)
        np.testing.assert_allclose(found.log_likelihood["y"], result.log_likelihood["y"])
        np.testing.assert_allclose(found.predictions["mean"], result.posterior["mean"])


def test_a_seed_gives_the_same_natively_eagerly_and_on_workers(fitted):
    def ys(**options):
        return pi.predict(fitted, regression, data()[2], **options).predictions["y"].values

    before = torch.get_rng_state()
    np.testing.assert_allclose(expected := ys(seed=3), ys(seed=3, compile=False))
    assert torch.equal(before, torch.get_rng_state())
    np.testing.assert_array_equal(ys(seed=3, n_jobs=2), expected)
    assert not np.allclose(ys(seed=4), expected)


def test_the_model_is_traced_and_not_run_for_each_draw(fitted):
    calls = []
    pi.predict(fitted, lambda x: calls.append(1) or regression(x), data()[2])
    assert len(calls) < 10


def intercepts(group, groups, y=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    tau = pyro.sample("tau", dist.HalfNormal(2.0))
    with pyro.plate("groups", groups):
        effect = pyro.sample("effect", dist.Normal(mu, tau))
    with pyro.plate("rows", len(group)):
        pyro.sample("y", dist.Normal(effect[group], 0.5), obs=y)


GROUP, EFFECTS = torch.arange(12) % 4, torch.tensor([-1.0, 0.5, 2.0, 3.0], dtype=torch.float64)


@pytest.mark.parametrize("form", ["centred", "reparametrised"])
def test_a_plate_that_has_grown_keeps_its_entries_and_draws_the_new_ones(form):
    config = {"effect": LocScaleReparam(0.0)} if form == "reparametrised" else {}
    model = pyro.poutine.reparam(intercepts, config)
    result = quietly(pi.NUTS(model), GROUP, 4, EFFECTS[GROUP], num_samples=3000)
    found = pi.predict(result, model, torch.tensor([1, 5]), 6, dims="plates").predictions
    assert found["effect"].dims == ("chain", "draw", "groups")
    np.testing.assert_allclose(found["effect"][..., :4], result.posterior["effect"])
    new = (found["effect"][..., 4:] - result.posterior["mu"]) / result.posterior["tau"]
    assert_moments(z := rows_of(new), 0.0, 1.0)
    assert_mean(z.prod(1), 0.0)
    assert_moments(rows_of(found["y"]) - rows_of(found["effect"])[:, [1, 5]], 0.0, 0.25)


def with_contrasts(group, groups, y=None):
    with pyro.plate("groups", groups):
        effect = pyro.sample("effect", dist.Normal(0.0, 3.0))
    pyro.deterministic("contrast", effect - effect[0])
    with pyro.plate("rows", len(group)):
        pyro.sample("y", dist.Normal(effect[group], 0.5), obs=y)


COUNTIES = {"effect": ["county"], "contrast": ["county"], "y": ["house"]}


@pytest.fixture(scope="module")
def by_county():
    torch.set_default_dtype(torch.float64)
    names = {"dims": COUNTIES, "coords": {"county": [3, 1, 4, 2]}}
    return quietly(pi.NUTS(with_contrasts), GROUP, 4, EFFECTS[GROUP], **names, **SHORT)


@pytest.mark.parametrize("dims", [None, COUNTIES], ids=["by default", "passed again"])
def test_the_axes_keep_the_names_that_dims_gave_them(dims, by_county):
    found = pi.predict(by_county, with_contrasts, GROUP[:2], 4, EFFECTS[:2], dims=dims)
    xarray.testing.assert_allclose(found.predictions["contrast"], by_county.posterior["contrast"])
    assert found.predictions["y"].dims[2:] == found.log_likelihood["y"].dims[2:] == ("house",)
    coords = {"county": [3, 1, 4, 2, 9]}
    grown = pi.predict(by_county, with_contrasts, GROUP, 5, dims=dims, coords=coords).predictions
    old = grown["effect"].sel(county=[3, 1, 4, 2])
    xarray.testing.assert_equal(old, by_county.posterior["effect"])


def test_the_names_of_the_fit_give_way(by_county):
    def other(size):
        with pyro.plate("groups", 4):
            effect = pyro.sample("effect", dist.Normal(0.0, 3.0))
        pyro.deterministic("contrast", effect[:size])
        pyro.deterministic("y", effect[:, None] - effect)

    with pytest.warns(pi.ResultsWarning, match="numbered from 0"):
        found = pi.predict(by_county, other, 2).predictions
    assert found["y"].dims[2:] == ("y_dim_0", "y_dim_1")
    assert found["contrast"].shape[2:] == (2,)
    for options in ({"dims": "plates"}, {"coords": {"rows": ["a", "b"]}}):
        found = pi.predict(by_county, with_contrasts, GROUP[:2], 4, **options).predictions
        assert found["y"].dims[2:] == ("rows",)


def test_a_plate_that_outgrows_its_labels_warns(by_county):
    with pytest.warns(pi.ResultsWarning, match='"county" had 4 labels.* now has 5') as caught:
        pi.predict(by_county, with_contrasts, GROUP, 5)
    assert len(caught) == 1
    numbered = by_county.posterior.assign_coords(county=range(4))
    with warnings.catch_warnings(action="error", category=pi.ResultsWarning):
        pi.predict(by_county, with_contrasts, GROUP, 5, coords={"county": [3, 1, 4, 2, 9]})
        pi.predict(by_county, with_contrasts, GROUP, 5, var_names=["y"])
        pi.predict(numbered, with_contrasts, GROUP, 5)


def test_a_result_whose_groups_were_sorted_warns(by_county, tmp_path):
    by_county.to_netcdf(tmp_path / "fit.nc")
    stored = arviz.from_netcdf(tmp_path / "fit.nc").posterior
    with pytest.warns(pi.ModelWarning, match='labels of site "effect" are in another order'):
        pi.predict(stored.sortby("county"), with_contrasts, GROUP, 4)
    with warnings.catch_warnings(action="error", category=pi.ModelWarning):
        for same in (stored, stored.assign_coords(county=list("dcba")), stored.drop_vars("county")):
            pi.predict(same, with_contrasts, GROUP, 4)
        pi.predict(stored.sortby("county"), with_contrasts, GROUP, 4, redraw="effect")


def test_a_gaussian_process_of_white_noise_extends_to_new_inputs():
    def covariance(x):
        return (-0.5 * (x[:, None] - x) ** 2).exp() + 1e-6 * torch.eye(len(x))

    def model(x, y=None):
        with pyro.plate("points", len(x)):
            white = pyro.sample("white", dist.Normal(0.0, 1.0))
            f = pyro.deterministic("f", torch.linalg.cholesky(covariance(x)) @ white, event_dim=0)
            pyro.sample("y", dist.Normal(f, NOISE), obs=y)

    x = torch.tensor([0.0, 1.0, 2.0, 3.0, 1.5, 4.0], dtype=torch.float64)
    y, prior = x[:4].sin(), covariance(x)
    result = quietly(pi.InfHMC(model), x[:4], y, num_samples=3000)
    weights = torch.linalg.solve(prior[:4, :4] + NOISE**2 * torch.eye(4), prior[:4])
    found = rows_of(pi.predict(result, model, x).predictions["f"])
    assert_moments(found, y @ weights, (prior - prior[:, :4] @ weights).diagonal())


def test_nested_plates_may_both_grow_around_an_event():
    def model(rows, columns):
        with pyro.plate("rows", rows, dim=-2), pyro.plate("columns", columns, dim=-1):
            pyro.sample("p", dist.Dirichlet(torch.tensor([2.0, 6.0])))

    result = quietly(pi.NUTS(model), 1, 2, num_samples=500, warmup_steps=100)
    found = pi.predict(result, model, 2, 3).predictions["p"]
    np.testing.assert_array_equal(found[:, :, :1, :2], result.posterior["p"])
    assert_mean(rows_of(found)[:, 1, :, 0], 0.25)


def test_a_loop_that_has_grown_forecasts():
    def model(steps):
        x = torch.zeros(())
        for t in range(steps):
            x = pyro.sample(f"x_{t}", dist.Normal(x, 1.0))

    result = quietly(pi.NUTS(model), 2, warmup_steps=100)
    found = pi.predict(result, model, 4).predictions
    assert set(found.data_vars) == {"x_2", "x_3"}
    assert_moments(rows_of(found["x_3"] - result.posterior["x_1"]), 0.0, 2.0)


def test_other_changes_of_shape_are_refused_by_name():
    def vector(size):
        pyro.sample("effect", dist.Normal(0.0, 1.0).expand([size]).to_event(1))

    result = quietly(pi.NUTS(intercepts), GROUP, 4, EFFECTS[GROUP], **SHORT)
    with pytest.raises(ValueError, match=r'Site "effect" has shape \(3,\).*\(4,\)'):
        pi.predict(result, intercepts, torch.tensor([0]), 3)
    with pytest.raises(ValueError, match=r'Site "effect" has shape \(5,\).*pyro.plate'):
        pi.predict(result, vector, 5)
    found = pi.predict(result, intercepts, torch.tensor([0]), 3, redraw=["effect"]).predictions
    z = (found["effect"] - result.posterior["mu"]) / result.posterior["tau"]
    assert_mean(rows_of(z), 0.0)


def test_cross_validation_with_a_new_group_has_the_closed_form():
    def model(group, groups, y=None):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("groups", groups):
            effect = pyro.sample("effect", dist.Normal(mu, 1.0))
        with pyro.plate("rows", len(group)):
            pyro.sample("y", dist.Normal(effect[group], 0.5), obs=y)

    group = torch.tensor([0, 0, 1, 1, 2, 2, 0, 3, 3])
    y = torch.tensor([0.2, 0.6, 1.9, 1.4, -0.8, -0.1, 1.0, 1.5, 0.5])
    result = quietly(pi.NUTS(model), group[:6], 3, y[:6], num_samples=6000)
    terms = pi.predict(result, model, group[6:], 4, y[6:]).log_likelihood["y"]
    joint = 9 + (group[:, None] == group) + 0.25 * torch.eye(9)
    gain = joint[6:, :6] @ joint[:6, :6].inverse()
    sd = (joint[6:, 6:] - gain @ joint[:6, 6:]).diagonal().sqrt()
    assert_mean(rows_of(terms).exp(), dist.Normal(gain @ y[:6], sd).log_prob(y[6:]).exp())


def test_later_sites_see_the_observed_value_of_an_earlier_one():
    def model(x, y=None):
        x = pyro.sample("x", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0), obs=x)
        pyro.sample("y", dist.Normal(x, 0.1), obs=y)

    result = quietly(pi.NUTS(model), torch.tensor(1.0), torch.tensor(1.0), warmup_steps=100)
    found = pi.predict(result, model, torch.tensor(7.0))
    assert_moments(rows_of(found.predictions["y"]), 7.0, 0.01)


def test_a_row_that_a_draw_rules_out_has_no_likelihood():
    def model(y):
        scale = pyro.sample("scale", dist.Uniform(0.5, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Pareto(scale, 2.0), obs=y)

    result = quietly(pi.NUTS(model), torch.tensor([1.5]), **SHORT)
    terms = pi.predict(result, model, torch.tensor([0.8, 2.0])).log_likelihood["y"].values[0]
    is_out = result.posterior["scale"].values[0] > 0.8
    assert 0 < is_out.mean() < 1
    np.testing.assert_array_equal(terms[:, 0] == -math.inf, is_out)
    assert np.isfinite(terms[:, 1]).all()


FAMILIES = {
    "Bernoulli": lambda x: dist.Bernoulli(logits=x),
    "Beta": lambda x: dist.Beta(x.exp(), 2.0),
    "Binomial": lambda x: dist.Binomial(10, logits=x),
    "Categorical": lambda x: dist.Categorical(logits=x * torch.arange(3.0)),
    "Dirichlet": lambda x: dist.Dirichlet(x.exp() + torch.arange(3.0)),
    "Gamma": lambda x: dist.Gamma(x.exp(), 2.0),
    "LogNormal": lambda x: dist.LogNormal(x, 0.5),
    "MultivariateNormal": lambda x: dist.MultivariateNormal(x.expand(2), torch.eye(2) + x**2),
    "NegativeBinomial": lambda x: dist.NegativeBinomial(4.0, logits=x),
    "OrderedLogistic": lambda x: dist.OrderedLogistic(x, torch.tensor([-1.0, 1.0])),
    "Poisson": lambda x: dist.Poisson(x.exp()),
    "StudentT": lambda x: dist.StudentT(5.0, x, 1.0),
    "Weibull": lambda x: dist.Weibull(x.exp(), 2.0),
    "ZeroInflatedPoisson": lambda x: dist.ZeroInflatedPoisson(x.exp(), gate=x.sigmoid()),
}


@pytest.fixture(scope="module")
def standard_normal():
    torch.set_default_dtype(torch.float64)
    return quietly(pi.NUTS(lambda: pyro.sample("x", dist.Normal(0.0, 0.5))), warmup_steps=100)


@dtypes
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_is_drawn_natively(family, dtype, standard_normal):
    torch.set_default_dtype(dtype)

    def model():
        fn = FAMILIES[family](pyro.sample("x", dist.Normal(0.0, 0.5)))
        mean = fn.probs @ torch.arange(3.0) if isinstance(fn, dist.Categorical) else fn.mean
        pyro.deterministic("error", pyro.sample("y", fn) - mean)

    found = pi.predict(standard_normal, model).predictions
    assert_mean(rows_of(found["error"]), 0.0)
    assert (found["y"].dtype == np.int64) == FAMILIES[family](torch.zeros(())).support.is_discrete


def test_tables_and_missing_rows(fitted):
    def model(table, y):
        regression(design(torch.as_tensor(table["t"])), y)

    table, y = pd.DataFrame({"t": [0.0, 2.0, 5.0]}), np.ma.masked_invalid([1.0, np.nan, 9.0])
    found = pi.predict(fitted, model, table, y, coords={"rows": list("abc")})
    assert found.log_likelihood["rows"].values.tolist() == ["a", "c"]
    assert np.isfinite(found.predictions["y"]).all()
    expected = stats.norm.logpdf([1.0, 9.0], found.predictions["mean"][..., ::2], NOISE)
    np.testing.assert_allclose(found.log_likelihood["y"], expected)


def test_a_stored_and_thinned_result(fitted, tmp_path):
    fitted.to_netcdf(tmp_path / "result.nc")
    result = arviz.from_netcdf(tmp_path / "result.nc").sel(draw=slice(None, None, 10))
    found = pi.predict(result, regression, data()[2], var_names="mean").predictions
    assert list(found.data_vars) == ["mean"]
    assert found["draw"].values.tolist() == list(range(0, 150, 10))
    np.testing.assert_allclose(found["mean"][..., 0], result.posterior["weights"][..., 0])
    assert list(pi.get_samples(result)) == ["weights"]


def test_a_data_tree_as_later_arviz_has_it(fitted):
    tree = xarray.DataTree.from_dict({"posterior": fitted.posterior})
    assert torch.equal(pi.get_samples(tree)["weights"], pi.get_samples(fitted)["weights"])
    found = pi.predict(tree, regression, data()[2]).predictions["mean"]
    np.testing.assert_allclose(found[..., 0], fitted.posterior["weights"][..., 0])


def test_a_factor_is_not_ignored_in_silence(standard_normal):
    def model():
        y = pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 0.5)), 1.0))
        pyro.factor("penalty", -(y**2))

    with pytest.warns(pi.ResultsWarning, match='ignore the factor "penalty"'):
        pi.predict(standard_normal, model)


def test_a_failed_solve_gives_nan_and_a_warning(standard_normal):
    def solve(x):
        if x > 0.5:
            raise pi.SolverFailure
        return 2 * x

    def model(box=pi.black_box(solve)):  # noqa: B008
        pyro.deterministic("twice", box(pyro.sample("x", dist.Normal(0.0, 0.5))))

    x = standard_normal.posterior["x"].values
    with pytest.warns(pi.ResultsWarning, match=f"^{(x > 0.5).sum()} of 1000 draws have NaN"):
        found = pi.predict(standard_normal, model).predictions["twice"]
    np.testing.assert_allclose(found, np.where(x > 0.5, np.nan, 2 * x))


def test_a_model_that_sets_the_seed_still_gets_new_noise(standard_normal):
    def model():
        torch.manual_seed(0)
        x = pyro.sample("x", dist.Normal(0.0, 0.5))
        pyro.deterministic("noise", pyro.sample("y", dist.Normal(x, 1.0)) - x)

    with warnings.catch_warnings(action="ignore", category=pi.PerformanceWarning):
        assert_moments(rows_of(pi.predict(standard_normal, model).predictions["noise"]), 0.0, 1.0)


def test_a_model_that_cannot_be_compiled_warns(standard_normal):
    def model():
        pyro.deterministic(
            "size", torch.tensor(abs(pyro.sample("x", dist.Normal(0.0, 1.0)).item()))
        )

    with pytest.warns(pi.PerformanceWarning, match="runs eagerly"):
        found = pi.predict(standard_normal, model).predictions["size"]
    np.testing.assert_allclose(found, abs(standard_normal.posterior["x"]))


def test_draws_whose_sites_come_and_go():
    def model(y=None):
        mean = torch.zeros(())
        if pyro.sample("has_effect", dist.Bernoulli(0.5)):
            mean = pyro.sample("effect", dist.Normal(0.0, 2.0))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    result = quietly(pi.Gibbs([pi.DiscreteMH(model), pi.HMC(model)]), torch.tensor(1.5), **SHORT)
    assert 0 < result.posterior["has_effect"].mean() < 1
    found = pi.predict(result, model, torch.tensor(2.0), compile=False)
    expected = stats.norm.logpdf(2.0, result.posterior["effect"].fillna(0))
    np.testing.assert_allclose(found.log_likelihood["y"], expected)
    assert list(found.predictions.data_vars) == ["y"]


@pytest.mark.parametrize("driver", ["sample", "MCMC"])
def test_a_summed_site_follows_its_prior_only_if_it_belongs_to_a_row(driver):
    def model(y, size, is_shared):
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        label = pyro.sample("label", dist.Bernoulli(share)) if is_shared else None
        with pyro.plate("rows", size):
            label = label if is_shared else pyro.sample("label", dist.Bernoulli(share))
            pyro.sample("y", dist.Normal(9 * label, 1.0), obs=y)

    def fit(*args):
        y = torch.tensor([9.0, 9.0, 9.0])
        return (quietly if driver == "sample" else run)(pi.NUTS(model), y, 3, *args)

    assert_mean(rows_of(pi.predict(fit(False), model, None, 2, False).predictions["label"]), 5 / 7)
    with pytest.raises(ValueError, match=r'Site "label" was summed out.*DiscreteMH'):
        pi.predict(fit(True), model, None, 2, True)


def test_a_site_that_was_not_kept_is_never_drawn_from_its_prior():
    args = GROUP, 4, EFFECTS[GROUP]
    for result in (
        quietly(pi.NUTS(intercepts), *args, var_names=["mu", "tau"], **SHORT),
        run(pi.NUTS(intercepts), *args, draws=10, warmup=50, save_params=["mu", "tau"]),
    ):
        with pytest.raises(ValueError, match='Site "effect" was fitted, but the result has none'):
            pi.predict(result, intercepts, GROUP, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, x: pi.predict({"weights": x}, regression, x), "what sample returned"),
        (lambda r, x: pi.predict(r.sel(chain=0), regression, x), "pass a list"),
        (lambda r, x: pi.predict(pyro.infer.MCMC(pi.NUTS(regression), 5), regression), "not run"),
        (lambda r, x: pi.predict(r, x), "needs the model"),
        (lambda r, x: pi.predict(r, intercepts, GROUP, 4), "model that was fitted"),
        (lambda r, x: pi.predict(r, regression, x, var_names=["z"]), 'var_names names "z"'),
        (lambda r, x: pi.predict(r, regression, x, redraw=["z"]), 'redraw names "z"'),
        (lambda r, x: pi.predict(r, regression, x, x[:, 0] * math.nan), 'site "y" has NaN'),
        (lambda r, x: pi.predict(r, regression), "missing 1 required"),
        (lambda r, x: pi.predict(r, regression, x, y=None), "model_kwargs"),
    ],
)
def test_bad_input_is_explained(call, message, fitted):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fitted, data()[2])
