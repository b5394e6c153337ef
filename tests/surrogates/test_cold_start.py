"""Learning from the default start: the search, several modes, the budget, levels and old solves."""

import json
import signal

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive import archive
from pyro_involutive.moves.mode_jump import ModeJump
from tests.running.runs import quietly
from tests.statistics import assert_mean, assert_moments, run, samples
from tests.surrogates.test_surrogates import SEEN, assert_posterior, model, simulator


def counted(fn):
    """A black box, and the list of its inputs."""

    def solve(x):
        calls.append(tuple(x.ravel()))
        return fn(x)

    calls = []
    return pi.black_box(solve), calls


@pytest.mark.parametrize("kind", ["outputs", pytest.param("scalar", marks=pytest.mark.slow)])
def test_a_narrow_posterior_far_from_the_start_takes_few_solves(kind):
    def far():
        x = pyro.sample("x", dist.Normal(0.0, 100.0).expand([6]).to_event(1))
        if kind == "scalar":
            return pyro.factor("y", box(x))
        return pyro.sample("y", dist.Normal(box(x), 0.01).to_event(1), obs=seen)

    matrix = torch.randn(10, 6) * torch.logspace(-1, 1, 6)
    seen = matrix @ torch.full((6,), 150.0)
    misfit = lambda x: -(((matrix.numpy() @ x - seen.numpy()) / 0.01) ** 2).sum() / 2  # noqa: E731
    box, calls = counted(misfit if kind == "scalar" else matrix.numpy().dot)
    covariance = (matrix.T @ matrix / 0.01**2 + torch.eye(6) / 100**2).inverse()
    draws = samples(pi.SurrogateHMC(far), draws=1000, warmup=1000)["x"]
    assert_moments(draws, covariance @ matrix.T @ seen / 0.01**2, covariance.diagonal())
    assert len(calls) < 1000 + (1000 if kind == "outputs" else 1500)


def test_flat_priors_are_not_started_in_the_neck_of_a_hierarchy():
    def growth():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        scale = pyro.sample("scale", dist.ImproperUniform(dist.constraints.positive, (), ()))
        noise = pyro.sample("noise", dist.ImproperUniform(dist.constraints.positive, (), ()))
        size = pyro.sample("size", dist.Normal(mean, scale).expand([20]).to_event(1))
        pyro.sample("y", dist.Normal(box(size), noise).to_event(1), obs=seen.ravel())

    box = pi.black_box(lambda size: np.repeat(size, 5))
    seen = 240 + 15 * torch.randn(20, 1) + 5 * torch.randn(20, 5)
    draws = samples(pi.SurrogateHMC(growth), draws=1000, warmup=500)
    # The sizes are far better known than their spread, so the noise is that within the groups.
    assert_mean(draws["noise"] ** 2, 80 * seen.var(1).mean() / 77)


def test_a_prior_that_is_a_factor_guides_the_guesses():
    def far():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        pyro.factor("prior", dist.Normal(50.0, 0.1).log_prob(x).sum())
        pyro.sample("y", dist.Normal(box(x), 0.1).to_event(1), obs=torch.full((2,), 50.0))

    box, calls = counted(lambda x: x)
    assert_moments(samples(pi.SurrogateHMC(far), draws=1000, warmup=200)["x"], 50.0, 0.005)
    assert np.mean(np.abs(np.array(calls[:40]) - 50) < 1) > 0.8


def two_modes():
    x = pyro.sample("x", dist.Normal(0.7, 1.5))
    pyro.sample("y", dist.Normal(SQUARE(x), 0.1).to_event(1), obs=torch.tensor([2.0, 2.0]))


SQUARE = pi.black_box(lambda x: np.full(2, x**2 if x > 0 else 2 * x**2))


def chance_of_the_lower_mode():
    x = torch.linspace(-3, 3, 6001)
    heights = -((torch.where(x > 0, 1, 2) * x**2 - 2) / 0.1).square() - ((x - 0.7) / 1.5) ** 2 / 2
    return heights.softmax(0)[x < 0].sum()


def test_modes_of_unequal_width_get_their_weights():
    mcmc = run(pi.SurrogateHMC(two_modes), draws=4000, warmup=200)
    assert mcmc.kernel.surrogate.report.modes == 2
    assert_mean(mcmc.get_samples()["x"] < 0, chance_of_the_lower_mode())


@pytest.mark.slow
def test_a_jump_without_its_jacobian_is_seen(monkeypatch):
    of = ModeJump.between
    monkeypatch.setattr(ModeJump, "between", lambda x: of(x)._replace(log_volumes=0 * of(x)[3]))
    with pytest.raises(AssertionError, match="is not"):
        draws = samples(pi.SurrogateHMC(two_modes), draws=8000, warmup=200)["x"]
        assert_mean(draws < 0, chance_of_the_lower_mode())


@pytest.mark.slow
def test_chains_start_in_different_modes_and_say_if_they_cannot_cross(monkeypatch):
    jump = ModeJump.jump
    monkeypatch.setattr(ModeJump, "jump", lambda *x: jump(*x)._replace(log_ratio=-1e3 + 0 * x[3]))
    monkeypatch.setattr("pyro_involutive.moves.delayed_acceptance.BLIND_SHARE", 0)
    with pytest.warns(UserWarning, match="found 2 modes"):
        options = {"num_samples": 20, "warmup_steps": 200, "num_chains": 2, "n_jobs": 1}
        data = quietly(pi.SurrogateHMC(two_modes), **options)
    assert sorted(np.sign(data.posterior["x"].values).mean(1)) == [-1, 1]


@pytest.mark.parametrize("chains", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_max_solves_bounds_all_of_warm_up(chains):
    box, calls = counted(simulator)
    kernel = pi.SurrogateHMC(model, max_solves=450)
    data = quietly(kernel, box, num_samples=50, num_chains=chains, n_jobs=1)
    diagnostics = json.loads(data.sample_stats.diagnostics)
    assert 300 < len(calls) - sum(chain["solver calls"] for chain in diagnostics) <= 450
    assert (
        "max_solves" in kernel.surrogate.report.stopped
        or kernel.surrogate.report.expected_acceptance > 0.85
    )


def test_a_budget_that_is_too_small():
    with pytest.raises(ValueError, match=r"max_solves=50 leaves too few.*Allow \d+"):
        run(pi.SurrogateHMC(model, max_solves=50), pi.black_box(simulator))
    with pytest.raises(TypeError, match="max_solves needs"):
        pi.NUTS(model, max_solves=500)
    with pytest.raises(TypeError, match="list of them"):
        pi.SurrogateHMC(model, cheaper=[])


@pytest.mark.slow
def test_training_that_gains_nothing_ends_at_its_budget(capsys):
    rough = pi.black_box(lambda x: simulator(x) + np.sin(1e4 * x.sum() + np.arange(3)) / 2)
    report = pi.train_surrogate(model, rough, max_solves=5000).report
    assert report.stopped == "at max_solves"
    assert report.expected_acceptance < 0.85
    assert "held-out error" in capsys.readouterr().err


@pytest.mark.slow
def test_all_chains_drop_a_surrogate_together(monkeypatch):
    monkeypatch.setattr("pyro_involutive.surrogates.learning.NETWORK_WORK", 0)
    monkeypatch.setattr("pyro_involutive.surrogates.learning.is_poor", lambda *report: True)
    with pytest.warns(UserWarning, match="too poor to pay"):
        options = {"num_samples": 20, "warmup_steps": 200, "num_chains": 2, "n_jobs": 1}
        data = pi.sample(pi.SurrogateHMC(model, max_points=256), progress=False, **options)
    assert [x["surrogate"] for x in json.loads(data.sample_stats.diagnostics)] == ["dropped"] * 2


def level(bias, shape=3):
    box = pi.black_box(lambda x: simulator(x) + bias * (1 + np.sin(x[0])))

    def coarse(forward):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        outputs = box(x) if shape == 3 else pi.black_box(lambda x: box.fn(x)[:shape])(x)
        pyro.sample("y", dist.Normal(outputs, 0.3).to_event(1), obs=SEEN[:shape])

    return coarse


@pytest.mark.slow
@pytest.mark.parametrize("cheaper", [[level(1.0), level(0.2)], [level(0.3, 2)], level(1.0)])
def test_the_errors_of_levels_are_learned(cheaper):
    kernel = pi.SurrogateHMC(model, cheaper=cheaper)
    assert_posterior(samples(kernel, pi.black_box(simulator), draws=10_000, warmup=200))
    assert kernel.diagnostics()["acceptance rate"] > 0.7
    assert kernel.diagnostics()["warm-up solver calls"] < 1000


@pytest.mark.slow
def test_a_chain_through_all_levels_is_exact_and_can_be_saved(monkeypatch, tmp_path):
    monkeypatch.setattr("pyro_involutive.surrogates.levels._stages", lambda *reports: [0, 1, 2])
    cheaper, box = [level(1.0), level(0.2)], pi.black_box(simulator)
    surrogate = pi.train_surrogate(model, box, cheaper=cheaper, progress=False)
    for correction in surrogate._corrections.values():
        correction.intercept.add_(0.15)
    surrogate.save(tmp_path / "levels.npz")
    kernel = pi.SurrogateHMC(model, pi.load_surrogate(tmp_path / "levels.npz"), cheaper=cheaper)
    assert_posterior(samples(kernel, box, draws=10_000, warmup=100))
    assert 0.3 < kernel.diagnostics()["acceptance rate"] < 0.8


def decay(box, seen, days=1.0):
    rates = pyro.sample("rates", dist.LogNormal(-1.0, 0.7).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(box(rates * days), 0.02).to_event(1), obs=seen)


def curve(rates):
    return np.exp(-rates[0] * np.arange(1, 5)) + rates[1]


@pytest.mark.parametrize("rates", [(0.55, 0.32), pytest.param((0.1, 1.5), marks=pytest.mark.slow)])
def test_saved_solves_serve_new_data(rates, tmp_path):
    (box, calls), options = counted(curve), {"progress": False}
    first = pi.train_surrogate(decay, box, torch.tensor(curve([0.5, 0.3])), **options)
    first.save(tmp_path / "kept.npz")
    first.save(tmp_path / "bare.npz", solves=False)
    old, seen, loaded = (
        list(calls),
        torch.tensor(curve(rates)),
        pi.load_surrogate(tmp_path / "kept.npz"),
    )
    second = pi.train_surrogate(decay, box, seen, surrogate=loaded, **options)
    assert not set(old) & set(calls[len(old) :])
    assert second.report.expected_acceptance > 0.85
    assert len(second._solves.position) > len(loaded._solves.position) > 200
    assert pi.load_surrogate(tmp_path / "bare.npz")._solves is None
    assert rates[0] < 0.5 or second.report.training_points > 200


@pytest.mark.slow
def test_solves_whose_inputs_have_changed_are_not_used():
    box, seen = pi.black_box(curve), torch.tensor(curve([0.5, 0.3]))
    first = pi.train_surrogate(decay, box, seen, progress=False)
    with pytest.warns(UserWarning, match="none is used again"):
        second = pi.train_surrogate(decay, box, seen, 2.0, surrogate=first, progress=False)
    assert second.report.expected_acceptance > 0.85


@pytest.mark.slow
def test_a_surrogate_learns_beside_another_block():
    def noisy(forward):
        pyro.sample("other", dist.Gamma(3.0, 2.0))
        model(forward)

    kernel = pi.Gibbs([pi.SurrogateHMC(noisy, sites=["x"]), pi.RandomWalk(noisy, sites=["other"])])
    draws = samples(kernel, pi.black_box(simulator), draws=10_000, warmup=400)
    assert kernel.diagnostics()["blocks"][0]["surrogate"] == "in use"
    assert_posterior(draws)
    assert_mean(draws["other"], 1.5)


@pytest.mark.slow
def test_a_training_that_cannot_be_replayed_keeps_its_solves(tmp_path):
    def solve(x):
        if len(calls) == 300:
            signal.raise_signal(signal.SIGINT)
        return simulator(x)

    (box, calls), options = counted(solve), {"warmup_steps": 200, "checkpoint": tmp_path, "seed": 1}
    with pytest.raises(KeyboardInterrupt):
        quietly(pi.SurrogateHMC(model), box, num_samples=5, **options)
    saved = archive.read(tmp_path / "state.npz")
    learner = saved["chains"][0]["state"]["run"]["chain"]["adapters"][0]["learner"]
    learner["seed"] += 1
    archive.write(tmp_path / "state.npz", saved)
    quietly(kernel := pi.SurrogateHMC(model), box, num_samples=5, **options)
    old, kept = (
        set(map(tuple, x.tolist())) for x in (learner["solves"][0], kernel.surrogate._solves[0])
    )
    assert len(old) > 250 and old < kept
