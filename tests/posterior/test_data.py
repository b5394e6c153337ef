"""Data as people hold them give the result of clean tensors, natively."""

import dataclasses
import functools
import random
import types
import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr

import pyro_involutive as pi
from tests.running.runs import quietly
from tests.statistics import assert_mean, assert_moments, run, samples

X, Y = np.array([1.0, 2.0, -1.0, 0.5]), np.array([2.0, 5.0, -1.5, 0.0])
SHUFFLED = [7, 3, 9, 5]
FRAME = pd.DataFrame({"x": X, "y": Y, "g": [0, 0, 0, 0]}, index=SHUFFLED)


def regression(x, y):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x * slope, 1.0), obs=y)


@dataclasses.dataclass(frozen=True, slots=True)
class Study:
    x: np.ndarray
    y: np.ndarray

    def model(self):
        regression(self.x, self.y)


def closure(x, y):
    return lambda: regression(x, y)


def mixed_use(frame):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    by_group = slope[None][frame["g"].values]
    mean = np.exp(np.log(frame.x + 2)) * by_group - frame[["g"]].add(2).values @ slope[None]
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.tensor(frame["y"].to_numpy()))


FORMS = {
    "series": (regression, FRAME["x"], FRAME["y"]),
    "nullable": (regression, FRAME["x"].astype("Float64"), FRAME["y"].astype("Float64")),
    "frame": (lambda frame: regression(frame.x, frame["y"]), FRAME),
    "frame and NumPy calls": (mixed_use, FRAME),
    "torch.tensor of a series": (lambda x, y: regression(torch.tensor(x), y), FRAME.x, FRAME.y),
    "dict": (lambda data: regression(data["x"], data["y"]), {"x": X, "y": Y}),
    "list": (lambda data: regression(*data[0]), [(X, Y)]),
    "dataclass": (lambda study: regression(study.x, study.y), Study(X, Y)),
    "namespace": (lambda study: regression(study.x, study.y), types.SimpleNamespace(x=X, y=Y)),
    "method": (Study(X, Y).model,),
    "closure": (closure(X, Y),),
    "globals": (lambda: regression(X, Y),),
    "globals and NumPy calls": (lambda: regression(np.cbrt(X.astype(float) ** 3), Y),),
    "partial": (functools.partial(regression, y=Y[::-1].copy()[::-1]), X.astype(">f8")),
    "handler": (pyro.condition(lambda: regression(X, Y + 1), {"y": Y}),),
    "xarray": (lambda d: regression(d.x.values, d["y"]), xr.Dataset.from_dataframe(FRAME)),
    "xarray in a product": (regression, xr.DataArray(X), xr.DataArray(Y)),
    "record array": (lambda d: regression(d.x, d.y), FRAME.to_records()),
    "read-only mapping": (lambda d: regression(**d), types.MappingProxyType({"x": X, "y": Y})),
    "objects and a tuple": (regression, FRAME.x.astype(object), tuple(Y)),
    "masked without gaps": (regression, np.ma.array(X), np.ma.array(Y)),
}


def draws_of(model, *args, kernel=pi.HMC):
    pyro.set_rng_seed(0)
    return samples(kernel(model, compile=True), *args, draws=20, warmup=5)["slope"]


@pytest.mark.parametrize("name", FORMS)
def test_the_draws_are_those_of_clean_tensors(name):
    expected = draws_of(regression, torch.tensor(X), torch.tensor(Y))
    assert expected.std() > 0
    torch.testing.assert_close(draws_of(*FORMS[name]), expected)
    assert type(X) is np.ndarray


def test_a_kernel_without_gradients_is_native_too():
    clean = draws_of(regression, torch.tensor(X), torch.tensor(Y), kernel=pi.RandomWalk)
    found = draws_of(lambda: regression(FRAME.x, Y), kernel=pi.RandomWalk)
    torch.testing.assert_close(found, clean)


GAPPY = np.ma.masked_values([4, 5, 6, -999, 5], -999)


@pytest.mark.parametrize("y", [GAPPY, pd.Series([4, 5, 6, None, 5], dtype="Float64")])
@pytest.mark.parametrize("as_event", [False, True])
def test_missing_observations_are_left_out(y, as_event):
    def model(y):
        noise = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 100.0)), 1.0)
        pyro.sample("y", noise.expand([5]).to_event(1) if as_event else noise, obs=y)

    assert_moments(samples(pi.NUTS(model), y)["mu"], 5.0, 0.25)


def test_missing_counts_and_categories():
    def model():
        rate, p = pyro.sample("rate", dist.Gamma(1.0, 1.0)), pyro.sample("p", dist.Beta(1.0, 1.0))
        pyro.sample("n", dist.Poisson(rate), obs=GAPPY)
        pyro.sample("c", dist.Categorical(torch.stack([1 - p, p])), obs=(GAPPY > 4).astype(int))

    draws = samples(pi.HMC(model))
    assert_mean(draws["rate"], 21 / 5)
    assert_mean(draws["p"], 4 / 6)


def partly_seen(y):
    mean = pyro.sample("mu", dist.Normal(0.0, 1.0)).expand(5)
    pyro.sample("y", dist.MultivariateNormal(mean, torch.eye(5)), obs=y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ((regression, GAPPY, np.ones(5)), "^x has missing entries"),
        ((lambda d: regression(d["age"], Y), {"age": GAPPY[1:]}), r"d\['age'\] has missing"),
        ((lambda y: regression(torch.ones(5), torch.tensor(y)), GAPPY), "missing entries"),
        ((regression, FRAME.x, FRAME.y.sort_index()), "x and y have the same row labels"),
        ((regression, FRAME.g.astype("category"), Y), "^x has type category"),
        ((partly_seen, GAPPY), 'site "y" lacks a part'),
    ],
)
def test_ambiguous_data_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        run(pi.HMC(call[0]), *call[1:])


@pytest.mark.parametrize(
    ("likelihood", "y", "support"),
    [
        (lambda x: dist.Bernoulli(logits=x), [1.0, 2.0], "0 or 1"),
        (lambda x: dist.Bernoulli(logits=x), [-1, 1], "0 or 1"),
        (lambda x: dist.Binomial(3, logits=x), [1.0, 4.0], "IntegerInterval"),
        (lambda x: dist.Categorical(logits=x * torch.arange(2)), [1, 2], "upper_bound=1"),
        (lambda x: dist.Geometric(logits=x), [-1.0, 2.0], "lower_bound=0"),
    ],
)
def test_observations_outside_a_discrete_support(likelihood, y, support):
    def model():
        pyro.sample("y", likelihood(pyro.sample("x", dist.Normal(0.0, 1.0))), obs=torch.tensor(y))

    with pytest.raises(ValueError, match=f'site "y".*support.*{support}'):
        run(pi.HMC(model))


def test_counts_that_are_not_whole_get_a_warning():
    def model():
        pyro.sample("y", dist.Poisson(pyro.sample("x", dist.Gamma(1.0, 1.0))), obs=2.5)

    with pytest.warns(UserWarning, match='site "y" lie outside its support'):
        assert_mean(samples(pi.HMC(model))["x"], 3.5 / 2)


@pytest.mark.parametrize("family", [dist.Normal, dist.LogNormal])
def test_obs_mask_leaves_its_unused_entries_finite_and_quiet(family):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", family(mu, 1.0), obs=y, obs_mask=~y.isnan())

    y = torch.tensor([1.0, torch.nan, 2.0])
    with warnings.catch_warnings(action="error"):
        data = pi.sample(pi.NUTS(model), y if family is dist.Normal else y.exp(), progress=False)
    assert_moments(torch.tensor(data.posterior["mu"].values[0]), 1.0, 1 / 3)
    missing = torch.tensor(data.posterior["y"].values[0, :, 1])
    assert_moments(missing if family is dist.Normal else missing.log(), 1.0, 4 / 3)
    assert np.abs(data.posterior["y_unobserved"]).max() < 1e4


GENERATOR = np.random.default_rng()
NOISY = pi.black_box(lambda x: x + GENERATOR.normal())


@pytest.mark.parametrize(
    "noise",
    [
        lambda x: x + np.random.normal(),
        lambda x: x + random.random(),
        lambda x: x + (np.random.rand() < 0.5),
        lambda x: x + GENERATOR.normal(),
        NOISY,
    ],
)
def test_randomness_from_outside_torch_is_refused(noise):
    def model():
        pyro.sample("y", dist.Normal(noise(pyro.sample("x", dist.Normal(0.0, 1.0))), 1.0), obs=0.0)

    with pytest.raises(ValueError, match="density is random"):
        run(pi.RandomWalk(model))


@pytest.mark.parametrize("compile", [True, False])
def test_a_model_that_sets_the_global_seed_leaves_the_chain_its_own_numbers(compile):
    def model():
        torch.manual_seed(3)
        pyro.sample("x", dist.Normal(torch.randn(()), 1.0))

    mean = torch.randn((), generator=torch.Generator().manual_seed(3))
    data = quietly(pi.MALA(model, compile=compile), num_samples=500, warmup_steps=100)
    assert_moments(torch.tensor(data.posterior["x"].values[0]), mean, 1.0)


def _slopes(model, *args):
    return samples(pi.NUTS(model, compile=True), *args, draws=1000)["slopes"]


def _assert_regression(draws, design, y):
    covariance = (torch.eye(design.size(1)) + design.mT @ design).inverse()
    assert_moments(draws, covariance @ design.mT @ y, covariance.diagonal())


@pytest.mark.parametrize("form", ["column", "table", "expression", "null"])
def test_polars(form):
    pl = pytest.importorskip("polars")
    x, y = torch.randn(2, 10)
    table = pl.DataFrame(
        {"x": x.numpy(), "y": [None if form == "null" else float(y[0]), *y[1:].tolist()]}
    )

    def model(table):
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([1]).to_event())
        if form == "expression":
            mean = slopes * table.select(pl.col("x") * 2)["x"] / 2
        else:
            mean = table.select("x") @ slopes if form == "table" else table["x"] * slopes
        with pyro.plate("rows", len(table)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=table["y"])

    rows = slice(form == "null", None)
    _assert_regression(_slopes(model, table), x[rows, None], y[rows])


@pytest.mark.parametrize("form", ["transform", "transform by a function", "dummies"])
def test_pandas_at_work_inside_a_model(form):
    (x, y), groups = torch.randn(2, 10), torch.arange(10) % 2
    table = pd.DataFrame({"x": x.numpy(), "y": y.numpy(), "group": ["a", "b"] * 5})

    def model(table):
        if form == "dummies":
            design = pd.get_dummies(table["group"])
        elif form == "transform by a function":
            design = table.groupby("group")[["x"]].transform(lambda x: x - x.mean())
        else:
            design = table[["x"]] - table.groupby("group")[["x"]].transform("mean")
        slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([design.shape[1]]).to_event())
        with pyro.plate("rows", len(table)):
            pyro.sample("y", dist.Normal(design @ slopes, 1.0), obs=table["y"])

    centred = x - x.view(5, 2).mean(0)[groups]
    design = torch.eye(2)[groups] if form == "dummies" else centred[:, None]
    _assert_regression(_slopes(model, table), design, y)
