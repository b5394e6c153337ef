"""A surrogate covers the whole posterior, or the run warns."""

import dataclasses
import json
import warnings
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_involutive as pi
from pyro_involutive.surrogates.approximation import Example
from pyro_involutive.surrogates.ensemble import Ensemble
from pyro_involutive.surrogates.evaluation import joined
from tests.statistics import assert_mean, run, samples
from tests.surrogates.test_cold_start import curve, decay


def walled(wall=None):
    """Two standard normal sites. A wall cuts off the upper tail of the second."""

    def model():
        pyro.sample("other", dist.Normal(0.0, 1.0))
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        if wall is not None:
            pyro.factor("wall", -10 * (x - wall).relu())

    return model


def with_pyro(kernel):
    run(kernel, draws=2000, warmup=100)
    return [kernel.diagnostics()]


def with_sample(kernel):
    data = pi.sample(kernel, warmup_steps=100, num_chains=2, n_jobs=1, progress=False)
    return json.loads(data.sample_stats.diagnostics)


@pytest.mark.parametrize("driver", [with_pyro, with_sample])
def test_a_missing_tail_is_named(driver):
    with pytest.warns(pi.ConvergenceWarning, match='misses .* in the tails of site "x", so'):
        chains = driver(pi.SurrogateHMC(walled(), cheaper=walled(1.5)))
    found = np.mean([chain["verdict"]["missing mass"]["x"] for chain in chains])
    assert 0.002 < found < stats.norm.sf(1.5)  # It sees only the part that is near the wall.


def test_a_surrogate_that_is_right_gets_no_warning():
    with warnings.catch_warnings(action="error", category=pi.ConvergenceWarning):
        (chain,) = with_pyro(pi.SurrogateHMC(walled(), cheaper=walled()))
    assert chain["verdict"]["probes"] == 128
    assert chain["verdict"]["missing mass"] == {}


def test_a_surrogate_of_other_data_is_named():
    box = pi.black_box(curve)
    trained = pi.train_surrogate(decay, box, torch.tensor(curve([0.5, 0.3])), progress=False)
    with pytest.warns(pi.ConvergenceWarning, match="its training expected .* on other data"):
        run(pi.SurrogateHMC(decay, trained), box, torch.tensor(curve([0.1, 1.5])), warmup=200)


def test_a_training_that_is_cut_short_is_named():
    trained = pi.train_surrogate(walled(2.0), max_points=256, progress=False)
    trained.report = dataclasses.replace(trained.report, missing_mass=0.03)
    with pytest.warns(pi.ConvergenceWarning, match="still finding mass, about 3.0%"):
        run(pi.SurrogateHMC(walled(2.0), trained), draws=150, warmup=50)


def test_a_chain_learns_to_avoid_where_solves_fail():
    def solve(x):
        return x * np.nan if x[0] + x[1] > 0 else x

    def halved():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(box(x), 1.0).to_event(1), obs=torch.ones(2))

    box = pi.black_box(solve)
    mcmc = run(pi.SurrogateHMC(halved), draws=2000, warmup=200)
    assert mcmc.kernel.diagnostics()["acceptance rate"] > 0.7  # Without a wall, 84% would fail.
    assert_mean(mcmc.get_samples()["x"].sum(1), stats.truncnorm.mean(-np.inf, -1, 1, 1))


def test_the_ensemble_follows_a_thin_curved_tail_that_the_surrogate_lacks():
    def exact(x):
        return x[:, 0] ** 2 / 2 + ((x[:, 1] - x[:, 0] ** 2) / 0.1) ** 2 / 2

    def surrogate(x):
        return exact(x) + 20 * (x[:, 0] - 1).relu()

    def examples(x):
        return Example(x, exact(x), x, x, x, x)

    def at(x):
        yield
        return examples(x)

    first = torch.linspace(-1.2, 1.2, 128)
    known = examples(torch.stack([first, first**2 + 0.1 * torch.randn(128)], 1))
    work = Ensemble().explore(SimpleNamespace(at=at), surrogate, known, 10.0, generations=400)
    with pytest.raises(StopIteration) as end:
        while True:
            next(work)
    found = joined(*end.value.value)
    along = found.position[found.potential < 6, 0]
    assert along.max() > 2
    assert (along > 1).double().mean() > 0.5  # The posterior has only 16% there.


TIMES = np.array([0.5, 1.0, 2.0, 4.0])
UPTAKE = torch.tensor([0.88, 1.02, 0.97, 1.01])


def uptake(x):
    return x[..., 1:] * -np.expm1(-(10 ** x[..., :1]) * TIMES)


def saturating(box):
    """The data allow any rate above some value, so most of the mass is on a plateau."""
    x = pyro.sample("x", dist.Uniform(torch.tensor([-5.0, 0.0]), 5.0).to_event(1))
    pyro.sample("y", dist.Normal(box(x), 0.04).to_event(1), obs=UPTAKE)


@pytest.mark.slow
def test_training_follows_a_plateau():
    grid = torch.cartesian_prod(torch.linspace(-5, 5, 2001), torch.linspace(0.7, 1.3, 301))
    errors = (torch.tensor(uptake(grid.numpy())) - UPTAKE) / 0.04
    weights = (-errors.square().sum(1) / 2).softmax(0)
    kernel = pi.SurrogateHMC(saturating)
    with warnings.catch_warnings(action="error", category=pi.ConvergenceWarning):
        rates = samples(kernel, pi.black_box(uptake), draws=8000, warmup=200)["x"][:, 0]
    assert kernel.surrogate.report.missing_mass <= 0.001
    for limit in (0.502, 1.002, 4.502):
        assert_mean(rates > limit, weights[grid[:, 0] > limit].sum())
