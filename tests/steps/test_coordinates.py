"""Kernels that contain a Hamiltonian step learn its coordinates, with no code of their own."""

import json

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.coordinates.conditional import ConditionalWhitening
from tests.fields.test_standardised import SAME_POSTERIOR, assert_right_length
from tests.kernels.test_hierarchies import features
from tests.running.runs import quietly
from tests.statistics import TOLERANCE, assert_follows, drift, quadrature, run

GROUPS = 60
Y = 1.0 + 1.05 * torch.special.ndtri((torch.arange(GROUPS, dtype=torch.float64) + 0.5) / GROUPS)
TIMES, DECAY = np.arange(1.0, 4.0), torch.tensor([0.72, 0.47, 0.35], dtype=torch.float64)
decay = pi.black_box(lambda log_rate: np.exp(-np.exp(log_rate) * TIMES))


def groups():
    """The data hardly vary more than their noise, so the posterior reaches far into the neck."""
    mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("groups", GROUPS):
        pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), 1.0), obs=Y)
    return mu


def groups_and_box():
    outputs = decay(pyro.sample("log_rate", dist.Normal(groups() - 2, 0.5)))
    pyro.sample("decay", dist.Normal(outputs, 0.05).to_event(1), obs=DECAY)


def log_joint(log_tau, mu):
    """With the groups integrated out."""
    tau = log_tau.exp()
    terms = dist.Normal(mu[..., None], (1 + tau[..., None] ** 2).sqrt()).log_prob(Y).sum(-1)
    return terms + dist.HalfNormal(1.0).log_prob(tau) + log_tau + dist.Normal(0.0, 3.0).log_prob(mu)


def marginal(of_mu=lambda mu: 0.0):
    """The log density of log tau, interpolated from a grid."""
    logs, mu = torch.linspace(-14, 2, 801), torch.linspace(-0.5, 2.5, 201)
    table = (log_joint(logs[:, None], mu) + of_mu(mu)).logsumexp(1) + (mu[1] - mu[0]).log()
    return lambda x: torch.tensor(np.interp(x, logs, table))


def test_tempering_whitens_centred_groups():
    data = quietly(pi.Tempering(pi.NUTS(groups)), num_samples=2000, warmup_steps=1000)
    found = json.loads(data.sample_stats.diagnostics)[0]
    assert found["reparam"] == {"whitened": ["mu", "theta"], "given": ["tau"]}
    assert found["path"] == "native"
    log_tau = torch.tensor(data.posterior["tau"].values[0]).log()
    assert_follows(log_tau, marginal(), -14, 2)
    assert arviz.ess(log_tau[None].numpy()) > 500
    log_z, error = pi.evidence(data)
    assert abs(log_z - quadrature(marginal(), -14, 2)[2]) < TOLERANCE * error < 0.5


def test_the_rungs_of_a_field_are_standardised():
    mcmc = run(pi.Tempering(pi.PCN(SAME_POSTERIOR["observed"])), warmup=300)
    assert mcmc.kernel.diagnostics()["reparam"]["rank"] == 12
    assert_right_length(mcmc)


def test_a_surrogate_whitens_the_groups_beside_a_black_box():
    def of_mu(mu):
        rates = torch.linspace(-3, 1, 801)
        outputs = (-rates.exp()[:, None] * torch.tensor(TIMES)).exp()
        terms = dist.Normal(outputs, 0.05).log_prob(DECAY).sum(1)
        return (terms + dist.Normal(mu[:, None] - 2, 0.5).log_prob(rates)).logsumexp(1)

    data = quietly(pi.SurrogateHMC(groups_and_box), num_samples=3000, warmup_steps=500)
    found = json.loads(data.sample_stats.diagnostics)[0]
    assert found["surrogate"] == "in use"
    assert "theta" in found["reparam"]["whitened"] and "tau" in found["reparam"]["given"]
    log_tau = torch.tensor(data.posterior["tau"].values[0]).log()
    assert_follows(log_tau, marginal(of_mu), -14, 2)
    assert arviz.ess(log_tau[None].numpy()) > 500


def funnel(width=1.0):
    v = pyro.sample("v", dist.Normal(0.0, 2.0 * width))
    pyro.sample("x", dist.Normal(0.0, width * (v / 2).exp()).expand([6]).to_event(1))


def drift_through_a_cheaper_funnel():
    def exact_draw():
        nodes = pyro.poutine.trace(funnel).get_trace().nodes
        return {name: nodes[name]["value"] for name in "vx"}

    kernel = pi.SurrogateHMC(funnel, cheaper=lambda: funnel(1.2))
    score = drift(kernel, exact_draw, features, particles=3000, steps=6)
    assert kernel._buffer.run.diagnostics()["reparam"]["whitened"] == ["x"]
    return score


@pytest.mark.parametrize("blind_share", [0.04, 0.8])
def test_delayed_acceptance_in_other_coordinates_is_exact(blind_share, monkeypatch):
    monkeypatch.setattr("pyro_involutive.moves.delayed_acceptance.BLIND_SHARE", blind_share)
    assert drift_through_a_cheaper_funnel() < TOLERANCE


def test_its_blind_proposals_are_not_without_the_jacobian(monkeypatch):
    def inverse(self, flat, values):
        position, log_jacobian = original(self, flat, values)
        return position, log_jacobian * (flat.dim() > 1)  # The fit maps many draws at once.

    original = ConditionalWhitening.inverse
    monkeypatch.setattr(ConditionalWhitening, "inverse", inverse)
    monkeypatch.setattr("pyro_involutive.moves.delayed_acceptance.BLIND_SHARE", 0.8)
    assert drift_through_a_cheaper_funnel() > TOLERANCE
