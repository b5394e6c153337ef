"""However a run is cut into pieces, it gives the same draws."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from examples import change_points
from pyro_involutive import archive
from pyro_involutive.coordinates import fitting
from pyro_involutive.running import scheduler
from tests import hierarchies, zoo
from tests.running import stored
from tests.running.runs import assert_identical, decay, quietly

pytestmark = pytest.mark.filterwarnings("ignore:.*never moved")


def branching():
    if pyro.sample("wide", dist.Bernoulli(0.5)):
        pyro.sample("extra", dist.Normal(0.0, 1.0))
    pyro.sample("x", dist.Normal(0.0, 1.0))


def counts():
    n = pyro.sample("n", dist.Poisson(3.0))
    pyro.sample("x", dist.Normal(n, 1.0))


def gibbs(model):
    return pi.Gibbs([pi.DiscreteMH(model), pi.HMC(model)])


PRIOR = dist.Gamma(1.0, 0.5)
CASES = {
    **{name: (make, ()) for name, make in zoo.KERNELS.items()},
    "persistence": (lambda: pi.HMC(zoo.model, persistence=0.7), ()),
    "learned reference": (lambda: pi.PCN(zoo.model, learn_reference=True), ()),
    "GeometricInfHMC": (lambda: pi.GeometricInfHMC(zoo.model), ()),
    "eager": (lambda: pi.MALA(zoo.model, compile=False), ()),
    "counts": (lambda: gibbs(counts), ()),
    "branching": (lambda: gibbs(branching), ()),
    "change points": (
        lambda: change_points.kernel(10.0, PRIOR),
        (torch.linspace(1, 9, 12), 10.0, PRIOR),
    ),
}
SIMILAR = (
    "Barker",
    "change",
    "Extended",
    "MALA",
    "InfMALA",
    "RMHMC",
    "NUTS, cheaper",
    "counts",
    "SplitHMC.g",
    "SurrogateHMC with",
    "Metropolis",
)


@pytest.fixture
def forgetful(monkeypatch, tmp_path):
    """Makes segments short, and rebuilds the chain from a file after every `period` of them."""

    def install(period):
        def run_segment(payload, chain, state, seconds, *rest):
            segments.append(chain)
            if len(segments) % period == 0:
                archive.write(tmp_path / "segment.npz", state)
                state = archive.read(tmp_path / "segment.npz")
                with payload.opened() as job:
                    job.runners.clear()
                fitting._fits.clear()
            return original(payload, chain, state, 0.0, *rest)

        segments, original = [], scheduler.run_segment
        monkeypatch.setattr(scheduler, "run_segment", run_segment)
        return segments

    return install


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] if n.startswith(SIMILAR) else []) for n in CASES],
)
def test_a_rebuilt_chain_carries_on_the_same(name, forgetful, tmp_path):
    make, args = CASES[name]
    options = {"warmup_steps": 30, "seed": 1}
    unbroken = quietly(make(), *args, num_samples=20, **options)
    forgetful(20)
    quietly(make(), *args, num_samples=8, checkpoint=tmp_path / "run", **options)
    extended = quietly(make(), *args, num_samples=20, checkpoint=tmp_path / "run", **options)
    assert_identical(extended, unbroken)


@pytest.mark.parametrize("make", [pi.SurrogateHMC, lambda *a, **k: pi.InfHMC(*a, "learn", **k)])
@pytest.mark.slow
def test_learning_carries_on_the_same(make, forgetful):
    def run():
        kernel = make(decay(), max_points=600, fall_back=False)
        return quietly(kernel, num_samples=20, warmup_steps=200, seed=1)

    unbroken = run()
    segments = forgetful(14)  # The first rebuilds fall in the search and in the training.
    assert_identical(run(), unbroken)
    assert len(segments) > 220


@pytest.mark.parametrize("in_blocks", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_learned_coordinates_carry_on_the_same(in_blocks, forgetful):
    def run():
        model = hierarchies.crossed
        blocks = [pi.HMC(model, sites=["a", "b", "mu", "s"]), pi.MALA(model, sites=["t", "noise"])]
        kernel = pi.Gibbs(blocks) if in_blocks else pi.NUTS(model)
        return quietly(kernel, num_samples=100, warmup_steps=300, seed=1)

    unbroken = run()
    assert '"whitened": ["a", "b", "mu"]' in unbroken.sample_stats.diagnostics
    segments = forgetful(25)
    assert_identical(run(), unbroken)
    assert len(segments) > 50


def test_other_maps_onto_the_supports_carry_on_the_same(forgetful, monkeypatch):
    def run():
        kernel = pi.NUTS(hierarchies.bounded_walk, full_mass=False)
        return quietly(kernel, dist.Uniform(0.0, 1.0), num_samples=100, warmup_steps=400, seed=1)

    def site_maps(*args):
        made.append(maps := original(*args))
        return maps

    unbroken, made, original = run(), [], fitting.site_maps
    monkeypatch.setattr(fitting, "site_maps", site_maps)
    forgetful(25)
    assert_identical(run(), unbroken)
    assert len(made) > 2 and all(made)


def test_chains_that_follow_the_first_carry_on_the_same(forgetful):
    def run():
        kernel = pi.NUTS(hierarchies.crossed)
        return quietly(kernel, num_samples=20, warmup_steps=300, num_chains=3, n_jobs=1, seed=1)

    unbroken = run()
    assert unbroken.sample_stats.diagnostics.count('"whitened": ["a", "b", "mu"]') == 3
    forgetful(61)
    assert_identical(run(), unbroken)


@pytest.mark.parametrize("name", ["field", "births", "sweep"])
@pytest.mark.slow
def test_what_is_compiled_late_carries_on_the_same(name, forgetful):
    make = stored.RUNS.get(name, lambda: pi.Mixture([pi.DiscreteMH(counts), pi.HMC(counts)]))
    options = {"num_samples": 300, "warmup_steps": 60, "seed": 1}
    whole = quietly(make(), **options)
    forgetful(53)
    assert_identical(quietly(make(), **options), whole)


def test_a_dropped_surrogate_stays_dropped(forgetful):
    def run():
        return quietly(pi.SurrogateHMC(zoo.model), num_samples=20, warmup_steps=200, seed=1)

    unbroken = run()
    forgetful(150)
    assert_identical(run(), unbroken)


def test_a_stale_chain_catches_up(monkeypatch):
    """As when two workers take turns at one chain."""

    def run_segment(payload, chain, state, *rest):
        with payload.opened() as job:
            job.runners, idle[0] = idle[0], job.runners
        return original(payload, chain, state, 0.0)

    def run():
        kernel = pi.Mixture([pi.DiscreteMH(branching), pi.HMC(branching)])
        return quietly(kernel, num_samples=40, warmup_steps=40, seed=2)

    unbroken, idle, original = run(), [{}], scheduler.run_segment
    monkeypatch.setattr(scheduler, "run_segment", run_segment)
    assert_identical(run(), unbroken)
    assert np.isnan(unbroken.posterior["extra"]).any()
