"""Hierarchical models as they are written: learned coordinates, and leaves that are refined."""

import json
import math
from types import SimpleNamespace

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.coordinates.budget import Budget
from pyro_involutive.coordinates.conditional import ConditionalWhitening
from pyro_involutive.coordinates.fitting import Kind, Recipe, Sample
from pyro_involutive.moves import refinement
from pyro_involutive.posterior.state import Failure
from pyro_involutive.steps import coordinates
from tests import hierarchies
from tests.hierarchies import funnel, schools, vector
from tests.running.runs import quietly
from tests.statistics import TOLERANCE, assert_mean, drift, run

NECK = 0.5 * math.erfc(5 / 3 / 2**0.5)  # P(v < -5) in Neal's funnel


def assert_schools(draws):
    columns = torch.stack([draws["tau"].log(), draws["mu"]], 1)
    assert_mean(columns, hierarchies.schools_by_quadrature())


@pytest.mark.parametrize(("kernel", "draws"), [(pi.NUTS, 3000), (pi.HMC, 3000), (pi.MALA, 12000)])
def test_centred_schools_agree_with_quadrature(kernel, draws):
    mcmc = run(kernel(schools, compile=True), draws=draws, warmup=1000)
    assert_schools(found := mcmc.get_samples())
    assert arviz.ess(found["tau"][None].numpy()) > 600
    assert mcmc.kernel.diagnostics()["reparam"] == {"whitened": ["mu", "theta"], "given": ["tau"]}


@pytest.mark.slow
def test_coordinates_are_learned_eagerly_too():
    mcmc = run(pi.HMC(schools, compile=False), draws=600, warmup=500)
    assert_schools(mcmc.get_samples())
    assert mcmc.kernel.diagnostics()["reparam"]["whitened"]


def test_a_block_is_whitened_given_the_sites_of_another():
    kernel = pi.Gibbs([pi.NUTS(schools, sites=["mu", "theta"]), pi.HMC(schools)])
    mcmc = run(kernel, draws=2000, warmup=1000)
    assert_schools(mcmc.get_samples())
    assert mcmc.kernel.diagnostics()["blocks"][0]["reparam"]["given"] == ["tau"]


@pytest.mark.parametrize("model", [funnel, hierarchies.funnel_as_factor])
def test_the_neck_of_the_funnel_has_its_mass(model):
    found = quietly(pi.NUTS(model), num_samples=20_000).posterior
    v = found["v"].values[0] if "v" in found else found["z"].values[0, :, 0]
    assert_mean(v < -5, NECK)
    assert arviz.ess(v[None]) > 10_000


@pytest.mark.parametrize("prior", [dist.Uniform(0.0, 1.0), dist.Exponential(1.0)], ids=repr)
def test_a_smooth_field_near_its_bound_agrees_with_rejection_sampling(prior):
    steps = torch.randn(400_000, 8) * torch.tensor([0.15] + [0.02] * 7)
    paths = 0.3 + steps.cumsum(1)
    paths = paths[prior.support.check(paths).all(1)]
    weights = prior.log_prob(paths).sum(1).softmax(0)
    mcmc = run(pi.NUTS(hierarchies.bounded_walk), prior, draws=4000, warmup=1000)
    x = mcmc.get_samples()["x"]
    assert_mean(x, weights @ paths, truth_error=3e-4)
    assert_mean(x.amin(1) < 0.05, weights @ (paths.amin(1) < 0.05).double(), truth_error=4e-4)
    assert arviz.ess(x[None, :, 0].numpy()) > 400


def test_refined_leaves_reach_the_neck_without_other_coordinates():
    found = quietly(pi.NUTS(funnel, reparam=False), num_samples=150_000)
    assert_mean(found.posterior["v"].values[0] < -5, NECK)
    assert "reparam" not in json.loads(found.sample_stats.diagnostics)[0]


def test_lp_is_the_density_of_the_flat_position():
    found = quietly(pi.NUTS(funnel), num_samples=50)
    assert json.loads(found.sample_stats.diagnostics)[0]["reparam"]["whitened"] == ["x"]
    v, x = (torch.tensor(found.posterior[name].values[0]) for name in "vx")
    expected = dist.Normal(0, 3.0).log_prob(v) + dist.Normal(0, (v / 2).exp()).log_prob(x.mT).sum(0)
    torch.testing.assert_close(torch.tensor(found.sample_stats["lp"].values[0]), expected)


def test_a_model_that_is_nearly_gaussian_keeps_its_coordinates():
    def model():
        hierarchies.observe(vector("b", dist.Normal(0.0, 5.0), 2) @ torch.stack([x, x + 9]))

    x = hierarchies.X
    assert not run(pi.NUTS(model), draws=10, warmup=1000).kernel.diagnostics()["reparam"][
        "whitened"
    ]


def test_a_failure_of_the_analysis_costs_only_the_coordinates(monkeypatch):
    monkeypatch.setattr("pyro_involutive.coordinates.fitting._Analysis", None)
    with pytest.raises(TypeError):  # The tests see such a failure, and users do not.
        run(pi.NUTS(funnel), draws=20, warmup=300)
    monkeypatch.setattr(coordinates, "RAISES", False)
    mcmc = run(pi.NUTS(funnel), draws=20, warmup=300)
    assert "TypeError" in mcmc.kernel.diagnostics()["reparam"]["failure"]
    assert not mcmc.kernel.diagnostics()["reparam"]["whitened"]
    assert mcmc.get_samples()["v"].std() > 0


@pytest.mark.parametrize("value", [True, "always", None])
def test_reparam_is_auto_or_false(value):
    with pytest.raises(ValueError, match='reparam must be "auto" or False'):
        pi.NUTS(funnel, reparam=value)


def mild_funnel(width=1.0, shift=0.0):
    v = pyro.sample("v", dist.Normal(0.0, 1.0))
    vector("x", dist.Normal(shift * v, width * (v / 2).exp()), 3)


def exact_draw():
    nodes = pyro.poutine.trace(mild_funnel).get_trace().nodes
    return {name: nodes[name]["value"] for name in "vx"}


def features(q):
    flat = torch.cat([q["v"][None], q["x"] * (-q["v"] / 2).exp()])
    return torch.cat([flat, flat.square()])


def with_arbitrary_map(chain):
    """The map of another model, fitted to noise."""
    other = pi.HMC(lambda: mild_funnel(0.5 + torch.arange(3.0), 0.7), compile=False)
    other.setup(0)
    rows, potential = torch.randn(10, 4), other._buffer.run.chain.step.core.potential
    found = Recipe(Sample(rows, torch.randn(10, 4), rows), Kind.CONDITIONAL).fit(
        potential, Budget()
    )
    assert chain.step.core.use(found.transform)
    chain.step.core.adapter.restart(torch.ones(4))
    chain.assemble()


@pytest.mark.parametrize("kernel", [pi.NUTS, pi.HMC, pi.MALA])
def test_any_frozen_map_leaves_exact_draws_exact(kernel):
    kernel = kernel(mild_funnel, compile=True)
    assert drift(kernel, exact_draw, features, change=with_arbitrary_map) < TOLERANCE


def test_it_does_not_without_its_jacobian(monkeypatch):
    def forward(self, position, values):
        flat, log_jacobian = original(self, position, values)
        return flat, 0 * log_jacobian

    original = ConditionalWhitening.forward
    monkeypatch.setattr(ConditionalWhitening, "forward", forward)
    assert drift(pi.NUTS(mild_funnel), exact_draw, features, change=with_arbitrary_map) > TOLERANCE


def drift_with_long_leaves():
    def lengthen(chain):
        chain.step.core.adapter.trajectory.current.step_size.fill_(3.0)

    kernel = pi.NUTS(mild_funnel, compile=True, reparam=False)
    return drift(kernel, exact_draw, features, particles=10_000, steps=10, change=lengthen)


def test_refined_leaves_leave_exact_draws_exact():
    assert drift_with_long_leaves() < TOLERANCE


def test_they_do_not_without_the_reverse_check(monkeypatch):
    causes = SimpleNamespace(DIVERGENCE=Failure.DIVERGENCE, NOT_REVERSIBLE=0)
    monkeypatch.setattr(refinement, "Failure", causes)
    assert drift_with_long_leaves() > TOLERANCE


def test_leaves_cross_a_jump_in_the_density():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("step", torch.where(x > 0, 3.0, 0.0))

    mcmc = run(pi.NUTS(model), draws=6000)
    assert_mean(mcmc.get_samples()["x"] < 0, 1 / (1 + math.exp(3)))
    assert not mcmc.kernel.diagnostics()["divergences"]
