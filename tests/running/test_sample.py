"""What `sample` returns, and what it warns of."""

import json
import signal
import warnings

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model

import pyro_involutive as pi
from examples.funnel import funnel
from pyro_involutive.running import tables
from pyro_involutive.steps.batches import Batches
from tests import zoo
from tests.running.runs import X, Y, assert_identical, decay, findings, quietly, regression
from tests.statistics import assert_moments


def test_a_good_run_is_right_and_silent(capsys):
    with warnings.catch_warnings(action="error"):
        data = pi.sample(pi.NUTS(regression), num_samples=4000, num_chains=2, n_jobs=1)
    precision = X @ X + 1 / 9
    for chain in torch.tensor(data.posterior["slope"].values):
        assert_moments(chain, X @ Y / precision, 1 / precision)
    assert not np.isin(*data.posterior["slope"].values).any()
    np.testing.assert_allclose(data.posterior["twice"], 2 * data.posterior["slope"])
    statistics = data.sample_stats
    assert {"diverging", "energy", "tree_depth", "n_steps", "step_size"} < set(statistics.data_vars)
    assert 0.7 < statistics["acceptance_rate"].mean() < 0.95
    assert [chain["path"] for chain in json.loads(statistics.diagnostics)] == ["native"] * 2
    assert len(arviz.summary(data)) == 2
    assert "Chain 1, sampling: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("compile", [True, False])
def test_log_likelihood(compile):
    kernel, y = pi.MALA(regression, compile=compile), -Y
    options = {"num_samples": 30, "warmup_steps": 30, "model_kwargs": {"y": y}}
    data = quietly(kernel, log_likelihood=True, **options)
    expected = dist.Normal(torch.tensor(data.posterior["slope"].values)[..., None] * X, 1.0)
    np.testing.assert_allclose(data.log_likelihood["y"], expected.log_prob(y))
    assert not hasattr(quietly(kernel, **options), "log_likelihood")


def test_derived_values_cost_no_solve():
    def solves(**options):
        data = quietly(pi.RandomWalk(decay()), num_samples=100, warmup_steps=50, **options)
        return json.loads(data.sample_stats.diagnostics)[0]["solver calls"]

    assert solves(log_likelihood=True) <= 101


def test_what_depends_on_a_summed_site_is_left_out():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("square", x**2)
        pyro.deterministic("shifted", x + pyro.sample("z", dist.Bernoulli(0.5)))

    with pytest.warns(UserWarning, match='leave out site "shifted"'):
        data = pi.sample(pi.HMC(model), progress=False)
    assert set(data.posterior.data_vars) == {"x", "square"}


def test_deterministic_sites_of_a_changing_structure():
    def model():
        count = int(pyro.sample("count", dist.Binomial(3, 0.5)))
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([count]).to_event(1))
        pyro.deterministic("total", x.sum())

    draws = quietly(pi.DiscreteMH(model), num_samples=50, warmup_steps=20).posterior
    assert len(np.unique(draws["count"])) > 1
    np.testing.assert_allclose(draws["total"], np.nansum(draws["x"], -1), atol=1e-12)


@pytest.mark.parametrize("name", ["NUTS", "Gibbs"])
def test_thinning_keeps_every_nth_draw(name):
    full, thinned = (
        quietly(zoo.KERNELS[name](), num_samples=210 // n, thinning=n, warmup_steps=30, seed=3)
        for n in (1, 7)
    )
    np.testing.assert_array_equal(thinned.posterior["x"], full.posterior["x"][:, 6::7])


def test_many_draws_per_call_are_those_of_single_steps(monkeypatch):
    def run():
        calls.clear()
        return quietly(pi.NUTS(zoo.model), num_samples=300, warmup_steps=1000, seed=4)

    calls, advance = [], Batches.advance
    monkeypatch.setattr(Batches, "advance", lambda self, n: calls.append(1) or advance(self, n))
    together = run()
    assert len(calls) < 1000 / 3  # Warm-up takes single steps only after a reset of the step size.
    monkeypatch.setattr(Batches, "advance", lambda self, n: calls.append(1) or advance(self, 1))
    assert_identical(run(), together)
    assert len(calls) == 1300


def test_a_potential_fn_and_its_starts():
    start, potential_fn, transforms, _ = initialize_model(
        lambda: pyro.sample("a", dist.Gamma(4.0, 2.0)), num_chains=2
    )
    kernel = pi.HMC(potential_fn=potential_fn, transforms=transforms)
    data = quietly(kernel, num_chains=2, n_jobs=1, initial_params=start)
    assert_moments(torch.tensor(data.posterior["a"].values.ravel()), 2.0, 1.0)
    with pytest.raises(ValueError, match="first axis of 3"):
        quietly(kernel, num_chains=3, initial_params=start)


def test_the_seed_comes_from_torch_and_a_given_one_leaves_it_alone():
    def run(**options):
        return quietly(pi.MALA(regression), num_samples=20, warmup_steps=20, **options)

    before = torch.get_rng_state()
    first = run(seed=5)
    assert torch.equal(before, torch.get_rng_state())
    assert not np.isin(first.posterior["slope"], run(seed=6).posterior["slope"]).any()
    first = run()
    torch.set_rng_state(before)
    assert_identical(run(), first)


def test_large_results_are_mapped_from_disk(monkeypatch, tmp_path):
    options = {"num_samples": 9000, "num_chains": 2, "n_jobs": 1, "seed": 7}
    in_memory = quietly(pi.HMC(zoo.model), **options)
    monkeypatch.setattr(tables, "MAX_IN_MEMORY", 1000)
    mapped = quietly(pi.HMC(zoo.model), checkpoint=tmp_path, **options)
    for path in tmp_path.iterdir():
        path.unlink()
    assert_identical(mapped, in_memory)
    base = mapped.posterior["x"].values
    while not isinstance(base, np.memmap):
        base = base.base


@pytest.fixture
def terminal():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("how", ["signal", "exception"])
def test_ctrl_c_keeps_what_was_drawn(how, tmp_path, terminal):
    def on_solve():
        calls.append(1)
        if len(calls) == 300:
            if how == "exception":
                raise KeyboardInterrupt
            signal.raise_signal(signal.SIGINT)

    def run(**options):
        # With a given start, no solves go into a search for one.
        kernel = pi.RandomWalk(decay(on_solve), init_strategy=pyro.infer.autoguide.init_to_sample)
        return quietly(kernel, num_samples=400, warmup_steps=100, seed=8, **options)

    calls, seconds = [], 60 if how == "signal" else 0
    with pytest.warns(UserWarning, match="Interrupted after"):
        partial = run(checkpoint=tmp_path, checkpoint_seconds=seconds).posterior["log_rate"].values
    assert 180 < partial.shape[1] < 200
    resumed = run(checkpoint=tmp_path)
    assert len(calls) < 300 + 400 - partial.shape[1] + 20
    np.testing.assert_array_equal(partial, resumed.posterior["log_rate"][:, : partial.shape[1]])
    assert_identical(resumed, run())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_before_any_draw_raises(terminal):
    with pytest.raises(KeyboardInterrupt):
        quietly(pi.RandomWalk(decay(lambda: signal.raise_signal(signal.SIGINT))))


def test_ctrl_c_ends_the_search_for_a_start_at_once(terminal):
    def on_solve():
        calls.append(1)
        if len(calls) == 20:
            signal.raise_signal(signal.SIGINT)

    calls = []
    with pytest.raises(KeyboardInterrupt):
        quietly(pi.RandomWalk(decay(on_solve)))
    assert len(calls) == 20


def two_modes():
    weights, parts = dist.Categorical(torch.ones(2)), dist.Normal(torch.tensor([-9.0, 9.0]), 0.1)
    pyro.sample("x", dist.MixtureSameFamily(weights, parts))


FIXED = {"adapt_step_size": False, "adapt_mass_matrix": False}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        (pi.NUTS(funnel, step_size=1.5, **FIXED), {}, r"\d+ divergences"),
        (pi.RandomWalk(regression, step_size=1e9, **FIXED), {}, "Chain 0 never moved"),
        (pi.RandomWalk(regression, step_size=0.01, **FIXED), {}, 'effective sample .* "slope"'),
        (
            pi.MALA(two_modes, step_size=0.1, **FIXED),
            {"num_chains": 2, "n_jobs": 1, "initial_params": {"x": torch.tensor([-9.0, 9.0])}},
            'R-hat .* "x"',
        ),
    ],
)
def test_warnings(kernel, options, message):
    with pytest.warns(UserWarning, match=message):
        pi.sample(kernel, warmup_steps=0, progress=False, **options)


def test_constant_and_absent_values_raise_no_alarm():
    draws = torch.randn(2, 2000, 3).numpy()
    draws[..., 0], draws[:, ::2, 1] = 1.0, np.nan
    assert not findings({"x": draws, "empty": draws[..., :0]})
    draws[1, :, 2] += 1
    assert "R-hat" in findings({"x": draws})[0]


@pytest.mark.parametrize(
    "options",
    [{"num_samples": 0}, {"num_chains": 1.5}, {"thinning": 0}, {"seed": -1}, {"warmup_steps": -1}],
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pi.sample(pi.HMC(regression), **options)


def test_a_model_is_no_kernel():
    with pytest.raises(TypeError, match="kernels"):
        pi.sample(regression)


def test_a_site_name_that_arviz_needs_is_refused_before_the_run():
    with pytest.raises(ValueError, match='"draw" for an axis'):
        quietly(pi.HMC(lambda: pyro.sample("draw", dist.Normal(0.0, 1.0))))
