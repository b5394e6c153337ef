"""When `sample` stops, what it keeps, and what it records of itself."""

import json
import logging
import math
import time
import warnings
from importlib.metadata import version

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.running import scheduler, stopping
from tests import zoo
from tests.running.runs import X, assert_identical, decay, quietly, regression
from tests.statistics import assert_moments, cases

SHORT = {"num_samples": 60, "warmup_steps": 100, "seed": 1}


def pair():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("z", dist.Normal(x, 1.0).expand([3]).to_event(1))
    pyro.deterministic("constant", torch.ones(()))


def least_ess(data):
    found = (arviz.ess(data, var_names=["x", "z"], method=m) for m in ("bulk", "tail"))
    return min(float(x.min()) for ess in found for x in ess.data_vars.values())


@pytest.mark.parametrize("kernel", [pi.NUTS, pi.RandomWalk])
def test_a_run_ends_soon_after_its_target_ess(kernel):
    data = quietly(kernel(pair), target_ess=1500, num_chains=2, n_jobs=1)
    assert data.posterior.attrs["stopped_by"] == "target_ess"
    assert 0.98 * 1500 < least_ess(data) < 2.2 * 1500  # ArviZ's estimate differs by a rounding.
    assert_moments(torch.tensor(data.posterior["x"].values.ravel()), 0.0, 1.0)


def test_a_seed_fixes_the_length_and_a_checkpoint_extends_it(tmp_path):
    def run(**options):
        return quietly(pi.RandomWalk(pair), num_chains=2, seed=1, **options)

    whole = run(target_ess=400, n_jobs=1)
    count = whole.posterior.sizes["draw"]
    assert_identical(run(num_samples=count, n_jobs=1), whole)
    assert run(target_ess=100, checkpoint=tmp_path).posterior.sizes["draw"] < count
    assert_identical(run(target_ess=400, checkpoint=tmp_path, n_jobs=2), whole)


def test_num_samples_bounds_a_target_that_is_out_of_reach():
    with pytest.warns(pi.ResultsWarning, match=r"num_samples ended .* 300 draws.* 1e\+06"):
        data = pi.sample(pi.NUTS(pair), target_ess=1e6, num_samples=300, progress=False)
    assert data.posterior.attrs["stopped_by"] == "num_samples"
    assert data.posterior.sizes["draw"] == 300


def test_chains_that_never_move_or_sit_apart_never_reach_a_target():
    apart = np.random.default_rng(0).normal([[0.0], [9.0]], size=(2, 1000))
    assert stopping.least_ess({"x": np.ones((2, 1000))}) == 0
    assert stopping.least_ess({"x": apart}) < 5


@pytest.fixture
def solves(monkeypatch):
    """Makes each solve take a second on the clock of the deadline, whatever the machine."""
    count = []
    monkeypatch.setattr(stopping.Stopping, "seconds", property(lambda self: float(len(count))))
    monkeypatch.setattr(scheduler, "SHORTEST_SEGMENT", 0.0)
    monkeypatch.setattr(scheduler, "SEGMENT_SHARE", 0.0)
    monkeypatch.setattr(scheduler, "MARGIN", math.inf)  # A worker's solves would not be counted.
    return count


def test_a_deadline_leaves_all_chains_level(solves):
    kernel = pi.RandomWalk(decay(lambda: solves.append(1)), compile=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pi.ResultsWarning)
        data = quietly(kernel, max_seconds=700, num_chains=3, warmup_steps=50)
    assert data.posterior.attrs["stopped_by"] == "max_seconds"
    assert 700 <= len(solves) < 720
    assert data.posterior.sizes["chain"] == 3
    made = [chain["draws"] for chain in json.loads(data.sample_stats.diagnostics)]
    assert data.posterior.sizes["draw"] == min(made) == max(made) > 50


def test_a_deadline_in_warm_up_is_an_error_and_the_checkpoint_carries_on(solves, tmp_path):
    def run(**options):
        solves.clear()
        kernel = pi.RandomWalk(decay(lambda: solves.append(1)), compile=False)
        return quietly(kernel, **SHORT | {"num_samples": 200}, **options)

    with pytest.raises(TimeoutError, match=r"before warm-up had ended.*carries on"):
        run(max_seconds=50, checkpoint=tmp_path)
    with pytest.warns(pi.ResultsWarning, match=r"max_seconds ended the run after \d+ of 200 draws"):
        run(max_seconds=150, checkpoint=tmp_path)
    assert_identical(run(checkpoint=tmp_path), run())


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_deadline_reaches_into_a_running_segment(n_jobs):
    options = {"num_samples": 10**12, "thinning": 1000, "num_chains": 2, "n_jobs": n_jobs}
    with pytest.raises(TimeoutError):
        quietly(pi.RandomWalk(pair), max_seconds=1, warmup_steps=10**9, **options)


def test_var_names_keeps_those_sites_and_changes_no_draw(tmp_path):
    whole = quietly(pi.NUTS(pair), **SHORT)
    part = quietly(pi.NUTS(pair), var_names=["x", "constant"], checkpoint=tmp_path, **SHORT)
    assert set(part.posterior.data_vars) == {"x", "constant"}
    np.testing.assert_array_equal(part.posterior["x"], whole.posterior["x"])
    np.testing.assert_array_equal(part.sample_stats["lp"], whole.sample_stats["lp"])
    assert (tmp_path / "draws-0.f64").stat().st_size == 60 * 8 * (2 + 6)
    with pytest.raises(pi.CheckpointError, match="var_names"):
        quietly(pi.NUTS(pair), checkpoint=tmp_path, **SHORT)


def test_predictive_draws_use_the_sites_that_var_names_leaves_out():
    options = SHORT | {"posterior_predictive": True, "prior_predictive": True}
    whole = quietly(pi.NUTS(regression), **options)
    part = quietly(pi.NUTS(regression), var_names="twice", **options)
    assert list(part.posterior.data_vars) == list(part.prior.data_vars) == ["twice"]
    np.testing.assert_array_equal(part.posterior_predictive["y"], whole.posterior_predictive["y"])


@pytest.mark.parametrize("kernel", cases(zoo.KERNELS, ["NUTS", "Gibbs"]))
def test_saving_the_warm_up_changes_no_draw(kernel):
    data = quietly(kernel(), save_warmup=True, thinning=3, **SHORT)
    plain = quietly(kernel(), thinning=3, **SHORT)
    assert_identical(data, plain)
    assert data.warmup_posterior.sizes["draw"] == data.warmup_sample_stats.sizes["draw"] == 33
    assert any(x.std() > 0 for x in data.warmup_posterior.data_vars.values())


def test_the_warm_up_shows_the_tuning_and_is_resumed(tmp_path):
    def run(**options):
        return quietly(pi.NUTS(regression), save_warmup=True, seed=1, warmup_steps=300, **options)

    run(num_samples=5, checkpoint=tmp_path)
    data, whole = run(num_samples=50, checkpoint=tmp_path), run(num_samples=50)
    assert_identical(data, whole)
    assert list(data.warmup_posterior.data_vars) == ["slope"]
    np.testing.assert_array_equal(data.warmup_posterior["slope"], whole.warmup_posterior["slope"])
    slope, statistics = data.warmup_posterior["slope"].values[0], data.warmup_sample_stats
    joint = dist.Normal(0.0, 3.0).log_prob(slope := torch.tensor(slope))
    joint += dist.Normal(slope[:, None] * X, 1.0).log_prob(regression.__defaults__[0]).sum(1)
    np.testing.assert_allclose(statistics["lp"][0], joint)
    assert len(np.unique(statistics["step_size"])) > 5
    with pytest.raises(pi.CheckpointError, match="save_warmup was True"):
        quietly(pi.NUTS(regression), seed=1, warmup_steps=300, checkpoint=tmp_path)


def test_the_prior_predictive():
    data = quietly(pi.NUTS(regression), prior_predictive=True, num_samples=2000, dims="plates")
    assert set(data.prior.data_vars) == {"slope", "twice"}
    assert data.prior_predictive["y"].dims == ("chain", "draw", "rows")
    slope, y = (torch.tensor(x.values[0]) for x in (data.prior["slope"], data.prior_predictive.y))
    assert_moments(slope, 0.0, 9.0)
    assert_moments((y - slope[:, None] * X)[:, ::5], 0.0, 1.0)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda x: pyro.factor("penalty", -(x**2)), 'ignore the factor "penalty"'),
        (
            lambda x: pyro.factor(
                "f",
                -(pyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ())) ** 2),
            ),
            'no prior predictive draws.*Site "flat".*no sampler',
        ),
    ],
)
def test_a_prior_that_cannot_be_simulated_warns_and_keeps_the_posterior(statement, message):
    def model():
        statement(pyro.sample("x", dist.Normal(0.0, 1.0)))

    with pytest.warns(pi.ResultsWarning, match=message):
        data = quietly(pi.NUTS(model), prior_predictive=True, **SHORT)
    assert data.posterior.sizes["draw"] == 60


def test_a_log_likelihood_without_observations_warns():
    with pytest.warns(pi.ResultsWarning, match="No site of the model is observed"):
        quietly(pi.NUTS(pair), log_likelihood=True, **SHORT)


def test_one_slow_value_in_a_large_site_is_found():
    draws = np.random.default_rng(0).normal(size=(2, 1000, 300))
    draws[..., 123] = np.repeat(draws[:, :50, 123], 20, 1)
    expected = min(float(arviz.ess(draws[..., 123], method=x)) for x in ("bulk", "tail"))
    for wanted in (0, 20, 1000):
        assert stopping.least_ess({"x": draws}, wanted) == pytest.approx(expected, rel=0.05)


def test_the_result_holds_its_seconds_and_the_version():
    solves = []

    def solve():
        solves.append(time.sleep(1e-3))

    data = quietly(pi.RandomWalk(decay(solve)), num_chains=2, n_jobs=1, **SHORT)
    attrs, counts = data.posterior.attrs, json.loads(data.sample_stats.diagnostics)
    assert attrs["inference_library_version"] == pi.__version__ == version("pyro_involutive")
    assert attrs["stopped_by"] == "num_samples"
    for chain, count in enumerate(counts):
        assert attrs["sampling_seconds"][chain] > 1e-3 * count["solver calls"] > 0
        assert attrs["warmup_seconds"][chain] > 1e-3 * 90
        assert attrs["setup_seconds"][chain] > 0
    phases = sum(attrs[f"{phase}_seconds"].sum() for phase in ("setup", "warmup", "sampling"))
    assert phases < attrs["total_seconds"]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_each_chains_log_reaches_the_users_handlers(n_jobs, caplog):
    def model():
        logging.getLogger("pyro_involutive.example").debug("hidden")
        logging.getLogger("pyro_involutive.example").info("shown %d", 1)
        pair()

    with caplog.at_level(logging.INFO, "pyro_involutive"):
        quietly(pi.NUTS(model), num_chains=2, n_jobs=n_jobs, **SHORT)
    own = {x.getMessage() for x in caplog.records if x.name == "pyro_involutive.example"}
    assert own == {"Chain 0: shown 1", "Chain 1: shown 1"}
    assert caplog.messages[-1] == "num_samples ended the run after 60 draws a chain."


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_ess": 0}, "target_ess must be a positive number"),
        ({"target_ess": math.nan}, "target_ess must be a positive number"),
        ({"max_seconds": "1h"}, "max_seconds must be a positive number"),
        ({"var_names": ["y"]}, 'var_names names "y", but .* "slope", "twice"'),
        ({"var_names": 3}, "var_names must be a list"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quietly(pi.NUTS(regression), **options)
