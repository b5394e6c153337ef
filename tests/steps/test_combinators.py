"""Composite kernels whose blocks run in one compiled program."""

import json

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.steps.batches import Batches
from tests import hierarchies, zoo
from tests.running import stored
from tests.running.runs import assert_identical, quietly
from tests.statistics import TOLERANCE, assert_mean, assert_moments, drift, run


def model():
    coins = pyro.sample("coins", dist.Bernoulli(0.3).expand([2]).to_event(1))
    rate = pyro.sample("rate", dist.Gamma(3.0, 2.0))
    pyro.sample("x", dist.Normal(rate + coins.sum(), 1.0))


def blocks():
    return [pi.DiscreteMH(model), pi.MALA(model, sites=["rate"]), pi.NUTS(model, sites=["x"])]


KERNELS = {
    "Gibbs": lambda: pi.Gibbs(blocks()),
    "Mixture": lambda: pi.Mixture(blocks(), lambda q: [1.0, q["rate"], 1 + q["x"].sin() / 2]),
}


@pytest.fixture
def batches(monkeypatch):
    """For each call of a step, whether it was one compiled program, and the draws that it made."""

    def advance(self, most):
        batch = original(self, most)
        calls.append((self.program is not None and not self.program.callbacks, batch.size))
        return batch

    calls, original = [], Batches.advance
    monkeypatch.setattr(Batches, "advance", advance)
    return calls


@pytest.mark.parametrize("name", KERNELS)
def test_a_sweep_is_exact_and_counts_its_blocks(name, batches):
    mcmc, turns = run(KERNELS[name](), draws=20_000, warmup=300), 3 if name == "Gibbs" else 1
    draws, diagnostics = mcmc.get_samples(), mcmc.kernel.diagnostics()
    assert all(is_native for is_native, _ in batches) and len(batches) < 500
    assert_mean(draws["coins"], 0.3)
    assert_moments(draws["rate"], 1.5, 0.75)
    assert_moments(draws["x"] - draws["rate"] - draws["coins"].sum(1), 0.0, 1.0)
    assert sum(block["draws"] for block in diagnostics["blocks"]) == turns * 20_000
    assert sum(block["steps"] for block in diagnostics["blocks"]) == diagnostics["steps"]
    assert 0.4 < diagnostics["blocks"][1]["acceptance rate"] < 0.75


def test_a_sweep_follows_values_that_the_user_changes():
    kernel = pi.Gibbs([pi.RandomWalk(model, sites=[name]) for name in ("rate", "x")] + blocks()[:1])
    kernel.setup(50)
    params = kernel.initial_params
    for _ in range(300):
        params = kernel.sample(params)
    assert kernel.sample(params | {"x": torch.tensor(1000.0)})["x"] > 900


def pcn_and_hmc():
    return pi.Gibbs([pi.PCN(zoo.model, sites=["x"]), pi.HMC(zoo.model, sites=["rate", "weights"])])


def nested():
    walks = [pi.RandomWalk(zoo.model, sites=["rate"]), pi.MALA(zoo.model, sites=["rate"])]
    inner = pi.Gibbs([pi.Mixture(walks, zoo.rate_weights), pi.InfHMC(zoo.model, sites=["x"])])
    return pi.Gibbs([inner, pi.NUTS(zoo.model, sites=["weights"])])


@pytest.mark.parametrize("make", [pcn_and_hmc, nested])
def test_any_composite_is_one_program_in_warm_up_too(make, batches):
    data = quietly(make(), num_samples=4000, warmup_steps=1000)
    assert all(is_native for is_native, _ in batches)
    assert sum(size for _, size in batches) == 5000
    assert len(batches) < 1000  # Even warm-up goes in batches.
    assert json.loads(data.sample_stats.diagnostics)[0]["path"] == "native"
    rate, x = (torch.tensor(data.posterior[name].values[0]) for name in ("rate", "x"))
    assert_moments(rate, 1.5, 0.75)
    assert_moments(x - rate[:, None], 0.0, 1.0)


def test_a_nested_composite_leaves_exact_draws_exact():
    assert drift(nested(), zoo.exact_draw, zoo.features) < TOLERANCE


def test_it_does_not_without_the_chances_in_the_ratio(monkeypatch):
    monkeypatch.setattr("pyro_involutive.kernels.composite._log_chance", lambda *call: 0.0)
    kernel = zoo.KERNELS["Mixture"]()
    assert drift(kernel, zoo.exact_draw, zoo.features, particles=4000, steps=10) > TOLERANCE


def test_a_field_with_hyperparameters_is_one_program(batches):
    quietly(pi.PCN(stored.field), num_samples=100, warmup_steps=300)
    assert all(is_native for is_native, _ in batches)


@pytest.mark.parametrize("make", [nested, lambda: pi.HMC(hierarchies.funnel, persistence=0.6)])
def test_the_size_of_the_batches_changes_no_draw(make, monkeypatch):
    options = {"num_samples": 100, "warmup_steps": 300, "seed": 3}
    together = quietly(make(), **options)
    monkeypatch.setattr("pyro_involutive.steps.batches.MAX_NUMBERS", 0)
    assert_identical(quietly(make(), **options), together)


@pytest.mark.filterwarnings("ignore:.*runs eagerly")
def test_a_move_that_cannot_be_compiled_is_called_from_the_program():
    def mirror(q, v):
        return q | {"x": 2 * q["rate"] - q["x"] if q["rate"].item() > 1 else q["x"]}, v

    kernel = pi.Gibbs([pi.InvolutiveMH(zoo.model, lambda q: None, mirror), pi.HMC(zoo.model)])
    mcmc = run(kernel, draws=1000, warmup=300)
    assert [block["path"] for block in kernel.diagnostics()["blocks"]] == ["mixed", "native"]
    draws = mcmc.get_samples()
    assert_moments(draws["x"] - draws["rate"][:, None], 0.0, 1.0)
