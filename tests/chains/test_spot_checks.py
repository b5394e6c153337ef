"""Compiled code is compared with torch before a run and throughout it."""

from collections import OrderedDict

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.chains import spot_checks
from pyro_involutive.native import lowering, operations, program, tracer
from tests.running.runs import quietly
from tests.statistics import assert_mean, assert_moments, run, samples


@pytest.fixture
def miscompile(monkeypatch):
    """Gives `sinh` a formula of our choice."""

    def plant(code):
        monkeypatch.setitem(
            lowering.LOWERINGS, "sinh", lambda out, x: lowering.elementwise(code, x)
        )
        monkeypatch.setattr(tracer, "_recipes", OrderedDict())
        operations.describe.cache_clear()

    yield plant
    monkeypatch.undo()
    operations.describe.cache_clear()


def test_a_fault_at_other_discrete_values_is_found_at_the_start(miscompile):
    def model():
        pyro.factor("tilt", pyro.sample("k", dist.Binomial(3, 0.5)).sinh() / 10)

    miscompile("{0} == 0 ? 0.0 : 1.0")
    kernel = pi.DiscreteMH(model)
    kernel.initial_params = {"k": 0}
    with pytest.warns(UserWarning, match="runs eagerly.*different"):
        kernel.setup(0)


def far_tail():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("nothing", x.sinh() - (x.exp() - (-x).exp()) / 2)


def test_a_fault_that_shows_after_warm_up_raises_and_names_the_draws(miscompile, monkeypatch):
    miscompile("sinh({0}) + ({0} > 2.5)")
    monkeypatch.setattr(spot_checks, "TIME_SHARE", 1.0)
    monkeypatch.setattr(spot_checks, "FIRST_DELAY", 0.0)
    kernel = pi.RandomWalk(far_tail, step_size=2.0, adapt_step_size=False)
    with pytest.raises(RuntimeError, match=r"draws \d+ to \d+ are in doubt"):
        quietly(kernel, num_samples=10**6, warmup_steps=0, initial_params={"x": 0.1})


def test_data_that_change_during_sampling_raise():
    def model(mean):
        pyro.sample("x", dist.Normal(mean, 1.0))

    def change(kernel, params, stage, i):
        mean.fill_(float(stage == "Sample" and i > 50))

    with pytest.raises(RuntimeError, match=r"in doubt.*clear_cache"):
        run(pi.HMC(model), mean := torch.zeros(()), hook_fn=change, draws=100)


@pytest.mark.parametrize("make", [pi.HMC, pi.PCN, lambda model: pi.Gibbs([pi.NUTS(model)])])
@pytest.mark.parametrize("y", [torch.zeros(1), np.zeros(1)])
def test_data_changed_in_place_count_from_the_next_changed_draw(make, y):
    def model(y):
        pyro.sample("y", dist.Normal(y - pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=0.0)

    kernel, y = make(model), y + 0
    kernel.setup(200, y)
    params, draws = kernel.initial_params, []
    for i in range(2200):
        if i == 400:
            y += 2
            params = {"x": params["x"] + 1}
        params = kernel.sample(params)
        draws.append(params["x"])
    assert_moments(torch.stack(draws[450:]), 1.0, 0.5)
    assert kernel.diagnostics()["path"] == "native"


def test_deterministic_sites_are_compared_too(miscompile):
    def model():
        pyro.deterministic("y", pyro.sample("x", dist.Normal(0.0, 1.0)).sinh())

    miscompile("{0}")
    draws = quietly(pi.HMC(model), num_samples=50, warmup_steps=20).posterior
    np.testing.assert_allclose(draws["y"], np.sinh(draws["x"]))


def test_random_deterministic_sites_are_not_frozen():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("by torch", x + torch.randn(()))
        pyro.deterministic("by numpy", x + np.random.normal())

    draws = quietly(pi.HMC(model), num_samples=300, warmup_steps=50).posterior
    for name in ("by torch", "by numpy"):
        assert_moments(torch.tensor((draws[name] - draws["x"]).values[0]), 0.0, 1.0)


def test_eigenvectors_have_the_signs_of_the_model_that_was_sampled():
    def field(length, z):
        x = torch.linspace(0, 1, 6) ** 2
        w, v = torch.linalg.eigh((-(x[:, None] - x).abs() / length).exp())
        return v @ (w.sqrt() * z)

    def model():
        length = pyro.sample("length", dist.LogNormal(0.0, 0.2))
        f = field(length, pyro.sample("z", dist.Normal(0.0, 1.0).expand([6]).to_event(1)))
        pyro.sample("y", dist.Normal(pyro.deterministic("f", f), 0.3), obs=torch.ones(6))

    data = quietly(pi.HMC(model, compile=True), num_samples=30, warmup_steps=30)
    lengths, zs, fs = (torch.tensor(data.posterior[n].values[0]) for n in ("length", "z", "f"))
    torch.testing.assert_close(fs, torch.stack(list(map(field, lengths, zs))))


def test_a_period_that_divides_the_time():
    t = torch.arange(150.0)

    def model():
        k = 40 + pyro.sample("k", dist.Categorical(torch.ones(20)))
        pyro.sample("y", dist.Normal((t / k).floor() % 2, 0.8), obs=(t / 49).floor() % 2)

    runs = (pyro.condition(model, {"k": k}) for k in torch.arange(20))
    chances = torch.stack([pyro.poutine.trace(fn).get_trace().log_prob_sum() for fn in runs])
    draws = samples(pi.DiscreteMH(model, compile=True), draws=4000)
    assert_mean(draws["k"] == 9, chances.softmax(0)[9])


def test_no_failure_of_the_compiler_is_fatal(monkeypatch):
    monkeypatch.setattr(program, "Emitter", lambda *args: 1 / 0)
    with pytest.warns(UserWarning, match="runs eagerly.*ZeroDivisionError"):
        assert samples(pi.MALA(far_tail), draws=20, warmup=10)["x"].std() > 0
