"""Mistakes in a call of `predict` that would give plausible numbers are refused or warned of."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from tests.running.runs import quietly
from tests.running.test_predict import EFFECTS, GROUP, SHORT, intercepts


@pytest.fixture(scope="module")
def labelled():
    torch.set_default_dtype(torch.float64)
    coords = {"groups": list("cadb"), "rows": range(100, 112)}
    return quietly(pi.NUTS(intercepts), GROUP, 4, EFFECTS[GROUP], coords=coords, **SHORT)


def test_new_labels_must_follow_the_fitted_ones(labelled):
    def effects(labels):
        coords = {"groups": list(labels), "rows": ["new"]}
        return pi.predict(labelled, intercepts, GROUP[:1], 5, coords=coords).predictions["effect"]

    found, expected = (x.sel(groups="a") for x in (effects("cadbe"), labelled.posterior["effect"]))
    np.testing.assert_array_equal(found, expected)
    with pytest.raises(ValueError, match=r'coords\["groups"\] must begin with .* "c", "a"'):
        effects("abcde")


def test_the_axes_keep_their_names_and_a_fitted_plate_its_labels(labelled):
    def model():
        with pyro.plate("groups", 4):
            pyro.sample("new", dist.Normal(pyro.sample("effect", dist.Normal(0.0, 1.0)), 1.0))
        with pyro.plate("rows", 12):
            pyro.sample("y", dist.Normal(0.0, 1.0))

    with warnings.catch_warnings(action="ignore", category=pi.ModelWarning):
        found = pi.predict(labelled, model).predictions
    assert found["groups"].values.tolist() == list("cadb")
    assert found["rows"].values.tolist() == list(range(12))


def test_a_selection_of_groups_is_not_taken_for_a_plate_that_has_grown(labelled):
    with pytest.raises(ValueError, match=r'Site "effect" was fitted with shape \(4,\)'):
        pi.predict(labelled.posterior.sel(groups=["d"]), intercepts, GROUP, 4)


def test_held_out_data_that_broadcast_warn(labelled):
    with pytest.warns(pi.ModelWarning, match="each value counts 12 times"):
        pi.predict(labelled, intercepts, GROUP, 4, EFFECTS[GROUP, None])


def test_a_site_under_another_name_warns(labelled):
    def renamed(group):
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        pyro.sample("y", dist.Normal(pyro.sample("effects", dist.Normal(mu, 1.0)), 0.5))

    with pytest.warns(pi.ModelWarning, match='"effect", "tau" is not in this model.*"effects"'):
        pi.predict(labelled, renamed, GROUP)


def test_new_rows_that_get_the_latents_of_old_ones_warn():
    def model(y, size):
        with pyro.plate("rows", size):
            pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    result = quietly(pi.NUTS(model), EFFECTS[:3], 3, **SHORT)
    with pytest.warns(pi.ModelWarning, match=r"value for each row.*redraw=\['own'\]"):
        pi.predict(result, model, EFFECTS[1:], 3)
    with warnings.catch_warnings(action="error", category=pi.ModelWarning):
        for arguments in ((EFFECTS, 4), (None, 4)):
            pi.predict(result, model, *arguments)
        pi.predict(result, model, EFFECTS[1:], 3, redraw="own")


def test_an_input_with_nan_warns(labelled):
    def model(x):
        pyro.deterministic("line", pyro.sample("mu", dist.Normal(0.0, 3.0)) * x)

    with pytest.warns(pi.ResultsWarning, match="150 of 150 draws have NaN"):
        pi.predict(labelled, model, torch.tensor([1.0, torch.nan]))
