"""Composite kernels whose blocks run in one compiled program."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.chains.gibbs import SWEEP_AFTER, GibbsChain
from tests.statistics import assert_mean, assert_moments, run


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


@pytest.mark.parametrize("name", KERNELS)
def test_a_sweep_is_exact_and_counts_its_blocks(name, monkeypatch):
    steps, step_block = [], GibbsChain.step_block
    monkeypatch.setattr(GibbsChain, "step_block", lambda *x: steps.append(1) or step_block(*x))
    mcmc, turns = run(KERNELS[name](), draws=20_000, warmup=300), 3 if name == "Gibbs" else 1
    draws, diagnostics = mcmc.get_samples(), mcmc.kernel.diagnostics()
    assert len(steps) == turns * (300 + SWEEP_AFTER)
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
    for _ in range(100 + SWEEP_AFTER):
        params = kernel.sample(params)
    assert kernel.sample(params | {"x": torch.tensor(1000.0)})["x"] > 900
