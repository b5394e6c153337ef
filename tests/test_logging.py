"""The log says what warm-up decided, with figures that are true, and changes no draw."""

import logging
import re
import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.coordinates import fitting
from pyro_involutive.fields.fitting import Fitter
from pyro_involutive.native.active import active_tracer
from pyro_involutive.steps import coordinates
from tests.hierarchies import schools
from tests.running.runs import decay, regression
from tests.running.stored import branching, field
from tests.statistics import cases, run
from tests.tuning.test_start import rough_tail, trap

NUMBER = r"(-?[\d.]+(?:e[-+]\d+)?|inf)"

pytestmark = pytest.mark.filterwarnings("ignore::pyro_involutive.ConvergenceWarning")


@pytest.fixture
def log(caplog):
    """The library's log from INFO up, none of which may be written while code is traced."""
    traced = []

    def note_if_traced(record):
        if active_tracer() is not None:
            traced.append(record.msg)
        return True

    caplog.set_level(logging.INFO, "pyro_involutive")
    caplog.handler.addFilter(note_if_traced)
    yield caplog
    caplog.handler.removeFilter(note_if_traced)
    assert not traced


def figures(log, pattern):
    """The numbers at each # of the pattern, in the last message that has it."""
    matches = list(re.finditer(NUMBER.join(map(re.escape, pattern.split("#"))), log.text))
    assert matches, f"{pattern!r} is not in:\n{log.text}"
    return [float(number.rstrip(".")) for number in matches[-1].groups()]


def warmed(kernel, warmup, **options):
    run(kernel, draws=10, warmup=warmup, **options)
    return kernel.diagnostics()


def normals(size):
    return lambda: pyro.sample("x", dist.Normal(0.0, 1.0).expand([size]).to_event(1))


def two_modes():
    x = pyro.sample("x", dist.Normal(1.0, 3.0))
    pyro.sample("y", dist.Normal(x**2, 0.1), obs=torch.tensor(9.0))


def broken(*args):
    raise ZeroDivisionError("a fault of the analysis")


def test_the_start_is_logged_with_its_density(log):
    prior = dist.Normal(500.0, 2.0)
    warmed(pi.HMC(lambda: pyro.sample("x", prior), compile=False), 50)
    density, x = figures(log, 'ends at a log density of #, where "x" is #.')
    assert abs(x - 500) < 20
    assert density == pytest.approx(float(prior.log_prob(torch.tensor(x))), abs=0.2)
    assert "It climbs from there" in log.text
    assert "not compiled, since the kernel has compile=False" in log.text


def test_a_search_that_cannot_pay_for_a_climb_says_so(log):
    warmed(pi.RandomWalk(normals(10), compile=False), 50)
    needed, allowed = figures(
        log, "not climb, since that needs at least # evaluations and warm-up allows #."
    )
    assert needed > allowed == 50


def test_a_restart_is_logged(log):
    warmed(pi.HMC(rough_tail, adapt_mass_matrix=False), 500, hook_fn=trap)
    assert figures(log, "collapsed after # of 500 warm-up steps")[0] in (75, 150, 250)
    assert "search for a start ends" in log.text.partition("collapsed")[2]


@pytest.mark.parametrize(
    ("size", "options", "mass"),
    [
        (3, {}, "a dense mass matrix, which is the default form for 3 "),
        (3, {"full_mass": False}, "a diagonal mass matrix, under full_mass=False"),
        (3, {"adapt_mass_matrix": False}, "a mass matrix that was not adapted"),
        (101, {}, "a diagonal mass matrix plus "),
    ],
)
def test_the_final_tuning_is_that_of_the_diagnostics(log, size, options, mass):
    found = warmed(pi.HMC(normals(size), compile=False, **options), 40)
    logged = figures(log, f'"x" with a step size of #, a trajectory length of # and {mass}')
    assert logged == pytest.approx([found["step size"], found["trajectory length"]], rel=0.01)


def test_each_block_logs_its_own_tuning(log):
    parts = [pi.MALA(schools, sites=["mu", "tau"]), pi.RandomWalk(schools, sites=["theta"])]
    blocks = warmed(pi.Gibbs(parts, compile=False), 30)["blocks"]
    for sites, block in zip(['"mu", "tau"', '"theta"'], blocks, strict=True):
        logged = figures(log, f"ends for site {sites} with a step size of #,")
        assert logged == pytest.approx([block["step size"]], rel=0.01)


def test_the_coordinates_of_a_hierarchy_are_logged_with_their_scores(log):
    found = warmed(pi.NUTS(schools), 1000)
    assert found["reparam"] == {"whitened": ["mu", "theta"], "given": ["tau"]}
    learned = 'coordinates that whiten "mu", "theta" given "tau"'
    scores = ", in which an effective draw takes # draws of # steps, each of "
    assert figures(log, f"After # steps, warm-up chooses a trial of {learned}.")[0] <= 600
    old = figures(log, f"rejects the model's own coordinates{scores}")
    new = figures(log, f"keeps {learned}{scores}")
    assert new[0] * new[1] < old[0] * old[1]
    assert 'the transition of site "mu", "tau", "theta" are compiled to machine code.' in log.text


def test_coordinates_that_are_good_enough_are_logged(log):
    warmed(pi.NUTS(normals(2)), 1000)
    time, steps = figures(log, "in which an effective draw takes # draws of # steps")
    assert 0 < time < 10 and 1 <= steps < 30
    assert "since others could not gain what they would cost." in log.text


def test_the_coordinates_of_a_field_are_logged_with_their_misfit(log):
    rank = warmed(pi.PCN(field, compile=False), 30)["reparam"]["rank"]
    (before,) = figures(log, 'gives up coordinates of rank 0 for "f", with a misfit of #.')
    (after,) = figures(log, f'chooses coordinates of rank {rank} for "f", with a misfit of #.')
    assert after < 1e-3 < before  # The likelihood is normal, so the fit is exact.
    assert "is good enough" in log.text


@pytest.mark.parametrize(
    ("kernel", "warmup", "owner", "name"),
    [
        (pi.HMC(schools, compile=False), 200, fitting, "_Analysis"),
        (pi.PCN(field, compile=False), 30, Fitter, "fit"),
    ],
)
def test_the_cause_of_a_failed_analysis_is_logged(log, monkeypatch, kernel, warmup, owner, name):
    monkeypatch.setattr(owner, name, broken)
    monkeypatch.setattr(coordinates, "RAISES", False)
    found = warmed(kernel, warmup)["reparam"]
    assert not found["whitened"] and "a fault of the analysis" in found["failure"]
    assert "failed with ZeroDivisionError('a fault of the analysis')" in log.text


@pytest.mark.parametrize(
    ("model", "warmup", "choice"),
    [
        (schools, 50, '"conditional" metric for its 10 coordinate(s), since some are scales'),
        (normals(2), 50, '"softabs" metric for its 2 coordinate(s), since that is affordable'),
        (normals(31), 0, '"diagonal" metric for its 31 coordinate(s), since "softabs" is too'),
    ],
)
def test_the_metric_of_rmhmc_is_logged(log, model, warmup, choice):
    pi.RMHMC(model, compile=False).setup(warmup)
    assert f"RMHMC chooses the {choice}" in log.text


def test_the_reason_for_not_compiling_is_logged(log):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", x if x.item() > 0 else -x / 2)

    with pytest.warns(pi.PerformanceWarning, match="runs eagerly"):
        reason = warmed(pi.MALA(model), 10)["fallback reason"]
    assert f"The model is not compiled: {reason}." in log.text
    assert "machine code" not in log.text


def test_the_phases_of_a_surrogate_are_logged_in_order(log):
    report = pi.train_surrogate(decay(), max_solves=1000, progress=False).report
    phases = [
        "search begins",
        "keeps 1 mode(s)",
        "training begins",
        "solves the surrogate is",
        "training ended",
    ]
    places = [log.text.index(phase) for phase in phases]
    assert places == sorted(places)
    assert f"the surrogate is trained on {report.training_points} points" in log.text
    (solves,) = figures(log, f"training ended {report.stopped}, after # solves")
    assert report.training_points + report.held_out_points <= solves <= 1000


def test_a_dropped_surrogate_is_logged_with_the_costs(log):
    with pytest.warns(pi.PerformanceWarning, match="dearer"):
        warmed(pi.SurrogateHMC(regression), 200)
    network, model = figures(log, "exact gradient (# multiplications or more, against #)")
    assert 0 < model < network


def test_the_modes_and_rungs_of_tempering_are_logged(log):
    found = warmed(pi.Tempering(pi.HMC(two_modes)), 300)
    weights = figures(log, "replicas lie in 2 mode(s), which get weights of [#, #]")
    assert sum(weights) == pytest.approx(1, abs=0.02)
    assert figures(log, "It now has # rungs") == [found["tempering"]["rungs"]]
    assert log.text.count("It now has") == 1  # The earlier rounds are for DEBUG.
    logged = figures(log, "the posterior's rung with a step size of #,")
    assert logged == pytest.approx([found["step size"]], rel=0.01)


RUNS = {
    "hierarchy": lambda: pi.NUTS(schools),
    "field": lambda: pi.PCN(field, compile=False),
    "surrogate": lambda: pi.SurrogateHMC(decay()),
    "tempering": lambda: pi.Tempering(pi.HMC(two_modes)),
    "jumps": lambda: pi.Gibbs([pi.DiscreteMH(branching), pi.HMC(branching)]),
}


@pytest.mark.parametrize("make", cases(RUNS, ["hierarchy", "field", "tempering"]))
def test_logging_changes_no_draw(log, make):
    state, draws = torch.get_rng_state(), []
    for level in (logging.WARNING, logging.DEBUG):
        log.set_level(level, "pyro_involutive")
        torch.set_rng_state(state)
        draws.append(run(make(), draws=30, warmup=200).get_samples())
        assert ("Warm-up ends" in log.text) == (level == logging.DEBUG)
    torch.testing.assert_close(*draws, rtol=0, atol=0, equal_nan=True)
    assert any(x.nan_to_num().diff(dim=0).any() for x in draws[0].values())


@pytest.mark.slow
def test_nothing_is_printed_until_the_user_asks():
    script = """
import logging, sys, pyro, pyro.distributions as dist, pyro_involutive as pi
kernel = pi.HMC(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), compile=False)
pyro.infer.MCMC(kernel, 20, 50, disable_progbar=True).run()
print("asked", file=sys.stderr)
logging.basicConfig()
logging.getLogger("pyro_involutive").setLevel(logging.INFO)
pyro.infer.MCMC(kernel, 20, 50, disable_progbar=True).run()
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not done.stdout
    assert done.stderr.startswith("asked\nINFO:pyro_involutive.")
