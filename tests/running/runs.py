"""Models and comparisons for the tests of `sample`."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi
from pyro_involutive.chains import convergence
from pyro_involutive.chains.tails import Tails
from pyro_involutive.steps.counts import Counts

X = torch.linspace(-1, 1, 20, dtype=torch.float64)
Y = 2 * X + (5 * X).sin()


def regression(y=Y, prior_sd=3.0):
    slope = pyro.sample("slope", dist.Normal(0.0, prior_sd))
    pyro.deterministic("twice", 2 * slope)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(slope * X, 1.0), obs=y)


def decay(on_solve=lambda: None):
    """A closure around a black box, as a notebook would have it."""

    def solve(log_rate):
        on_solve()
        return np.exp(-np.exp(log_rate) * np.arange(1.0, 4.0))

    simulate = pi.black_box(solve)

    def model():
        outputs = simulate(pyro.sample("log_rate", dist.Normal(-1.0, 0.5)))
        seen = torch.tensor([0.72, 0.47, 0.35])
        pyro.sample("y", dist.Normal(outputs, 0.05).to_event(1), obs=seen)

    return model


def quietly(kernel, *args, **options):
    """A run that is too short to pass the checks at its end."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "R-hat|The effective|There were|A learned|The results")
        return pi.sample(kernel, *args, progress=False, **options)


def findings(posterior, lp=None, energy=None):
    """The warnings for these draws, from chains that had no failures."""
    chains, draws = next(iter(posterior.values())).shape[:2]
    counts = Counts().summary() | {"draws": draws, "acceptance rate": 1.0}
    record = convergence.Record(posterior, lp or {}, energy or {}, Tails())
    return list(map(str, convergence.findings(record, dict.fromkeys(range(chains), counts))))


def assert_identical(found, expected):
    for group in ("posterior", "sample_stats"):
        assert set(found[group].data_vars) == set(expected[group].data_vars)
        for name in expected[group].data_vars:
            np.testing.assert_array_equal(found[group][name], expected[group][name], name)
    assert any(np.nanstd(x.values, 1).max() > 0 for x in expected.posterior.data_vars.values())
