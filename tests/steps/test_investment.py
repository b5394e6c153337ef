"""Learning coordinates is an investment, which is measured, bounded, and shared between chains."""

import json
import math
from dataclasses import replace

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import signal

import pyro_involutive as pi
from pyro_involutive.coordinates import budget, fitting
from pyro_involutive.coordinates.conditional import ConditionalWhitening
from pyro_involutive.posterior.layout import Layout
from pyro_involutive.steps import investment
from pyro_involutive.tuning.efficiency import RecentDraws, misfit
from tests import hierarchies
from tests.kernels.test_hierarchies import assert_schools
from tests.running.runs import assert_identical, quietly
from tests.statistics import assert_mean, run


def recent(rows):
    draws = RecentDraws(Layout({"x": rows.shape[1:]}), ["x"])
    draws.add(torch.tensor(rows), np.ones(len(rows)), rows[:, 0])
    return draws


def autoregression(correlation, size=1):
    noise = torch.randn(1000, size).numpy()
    return signal.lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], noise, 0)


@pytest.mark.parametrize(("correlation", "size"), [(-0.3, 1), (0.0, 1), (0.6, 1), (0.0, 100)])
def test_the_autocorrelation_time_is_that_of_an_autoregression(correlation, size):
    times = [recent(autoregression(correlation, size)).autocorrelation_time() for _ in range(50)]
    assert np.median(times) == pytest.approx((1 + correlation) / (1 - correlation), rel=0.25)


def test_a_constant_element_is_not_a_slow_one_and_a_stuck_chain_is():
    assert recent(np.hstack([autoregression(0.0), np.ones((1000, 1))])).autocorrelation_time() < 2
    assert recent(np.ones((1000, 2))).autocorrelation_time() > 1000


def test_another_run_shows_that_a_chain_has_seen_too_little():
    narrow, wide = recent(autoregression(0.0) / 30), recent(autoregression(0.0))
    assert narrow.autocorrelation_time(wide) > 3 * narrow.autocorrelation_time()


def test_the_potential_shows_a_chain_that_is_held_in_part_of_a_funnel():
    held, free = recent(autoregression(0.0) / 30), recent(autoregression(0.0))
    for is_later in (False, True):
        assert held.potential_time(free, is_later) > 100 > 2 > free.potential_time(held, is_later)


def test_a_trial_that_has_left_a_neck_is_not_blamed_for_the_distance():
    neck, left = recent(autoregression(0.0) - 1e4), recent(autoregression(0.0))
    assert neck.potential_time(left, is_later=False) > 1e6
    assert left.potential_time(neck, is_later=True) < 1.1 * 1000  # its number of draws


def test_the_misfit_is_the_ratio_of_marginal_to_conditional_variance():
    covariance = torch.tensor([[1.0, 0.9], [0.9, 1.0]])
    x = dist.MultivariateNormal(torch.zeros(2), covariance).sample([50_000])
    assert misfit(x, x @ covariance.inverse()) == pytest.approx(1 / (1 - 0.9**2), rel=0.08)


def warmed_learner(model):
    (kernel := pi.NUTS(model)).setup(1000)
    (chain := kernel._buffer.run.chain).warm_up(1000)
    return chain.step.adapter


def counting(monkeypatch, owner, name):
    def counted(*args):
        calls.append(args)
        return original(*args)

    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, counted)
    return calls


def test_only_the_first_chain_analyses_the_model_and_the_others_start_apart(monkeypatch):
    def chains(count):
        options = {"num_chains": count, "n_jobs": 1, "seed": 3, "save_warmup": True}
        return quietly(pi.NUTS(hierarchies.schools), num_samples=1000, **options)

    analyses = counting(monkeypatch, fitting, "_hierarchy")
    data = chains(4)
    assert 1 <= len(analyses) <= 2
    assert len({id(potential) for potential, *_ in analyses}) == 1
    for diagnostics in json.loads(data.sample_stats.diagnostics):
        assert diagnostics["reparam"] == {"whitened": ["mu", "theta"], "given": ["tau"]}
    assert len(np.unique(data.warmup_posterior["mu"].values[:, 0])) == 4
    assert_schools({name: torch.tensor(x.values[3]) for name, x in data.posterior.items()})
    np.testing.assert_array_equal(chains(1).posterior["mu"][0], data.posterior["mu"][0])


@pytest.mark.slow
def test_every_ladder_gets_the_coordinates_of_the_first():
    kernel = pi.Tempering(pi.NUTS(hierarchies.schools))
    data = quietly(kernel, num_samples=20, warmup_steps=400, num_chains=2, n_jobs=1)
    assert data.sample_stats.diagnostics.count('"whitened": ["mu", "theta"]') == 2


@pytest.mark.slow
def test_workers_follow_the_first_chain_to_the_same_draws():
    def chains(jobs):
        kernel = pi.NUTS(hierarchies.schools)
        return quietly(kernel, num_samples=50, warmup_steps=300, num_chains=3, n_jobs=jobs, seed=1)

    assert_identical(chains(2), chains(1))


def test_a_chain_soon_leaves_coordinates_that_lose_their_trial(monkeypatch, caplog):
    def with_a_sharp_funnel(self, position, values):
        found = original(self, position, values)
        stretch = (5 * position[..., 1:2]).exp()  # That is log tau.
        return found._replace(
            scales=found.scales * stretch, log_root=found.log_root + 9 * stretch[..., 0].log()
        )

    original = ConditionalWhitening._factorised
    monkeypatch.setattr(ConditionalWhitening, "_factorised", with_a_sharp_funnel)
    caplog.set_level("INFO", "pyro_involutive")
    mcmc = run(pi.NUTS(hierarchies.schools), draws=40_000, warmup=1000)
    assert "chooses a trial" in caplog.text and "chooses the model's own coordinates" in caplog.text
    assert not mcmc.kernel.diagnostics()["reparam"]["given"]
    assert_schools(mcmc.get_samples())


@pytest.mark.parametrize("share", [0.0, 0.75])
def test_learning_stays_within_its_share_of_the_run(share, monkeypatch):
    monkeypatch.setattr(investment, "SETTINGS", replace(investment.SETTINGS, share=share, doubt=0))
    monkeypatch.setattr(budget, "SETTING_UP", 1.2 * budget.SECOND)
    accounts = warmed_learner(hierarchies.schools)._accounts
    assert accounts.trials == bool(share)  # Without a budget, each review would begin one.
    assert accounts.spent <= share * 4000 * accounts.plain


def test_a_sparse_model_with_known_scales_gets_a_constant_precision():
    size, stiffness = 400, 100.0
    ring = torch.eye(size) - torch.eye(size).roll(1, 0)
    variances = (
        (stiffness * ring.mT @ ring + (torch.arange(size) % 40 == 0).diag()).inverse().diag()
    )

    def model():
        x = hierarchies.flat("x", size)
        pyro.factor(
            "all", -(stiffness * (x - x.roll(1)).square().sum() + x[::40].square().sum()) / 2
        )

    assert warmed_learner(model)._current.recipe.kind == fitting.Kind.CONSTANT
    mcmc = run(pi.NUTS(model), draws=1000, warmup=1000)
    assert_mean(mcmc.get_samples()["x"][:, ::50].square(), variances[::50])


def test_a_funnel_is_seen_when_a_second_stage_whitens_its_scale():
    def volatility():
        persistence = pyro.sample("persistence", dist.Uniform(-1.0, 1.0))
        scale, h = pyro.sample("scale", dist.HalfCauchy(5.0)), hierarchies.flat("h", len(y))
        pyro.factor("first", dist.Normal(0.0, scale / (1 - persistence**2).sqrt()).log_prob(h[0]))
        pyro.factor("steps", dist.Normal(persistence * h[:-1], scale).log_prob(h[1:]).sum())
        pyro.sample("y", dist.Normal(0.0, (h / 2).exp()).to_event(1), obs=y)

    y = torch.tensor(0.4 * autoregression(0.95)[:500, 0]).exp() * torch.randn(500)
    data = quietly(pi.NUTS(volatility), num_samples=1000)
    assert "scale" in json.loads(data.sample_stats.diagnostics)[0]["reparam"]["given"]
    assert arviz.ess(data.posterior["scale"].values) > 100


def test_a_prior_with_a_sharp_edge_mixes_and_keeps_its_tail():
    def model():
        x = hierarchies.vector("x", dist.Gamma(0.17, 1.0), 4)
        pyro.factor("more", -9 * x.sum())

    found = quietly(pi.NUTS(model), num_samples=4000).posterior["x"].values
    for limit in (1e-12, 1e-4, 0.1):  # The posterior is Gamma(0.17, 10).
        share = torch.special.gammainc(torch.tensor(0.17), torch.tensor(10 * limit))
        assert_mean(torch.tensor(found[0] < limit), float(share))
    assert min(arviz.ess(found[..., i]) for i in range(4)) > 800
