"""Warm-up gives the trees of NUTS a least duration, and a mass from draws after the burn-in."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.moves.info import no_turn
from pyro_involutive.tuning import mass
from tests.kernels.test_hierarchies import exact_draw, features, mild_funnel
from tests.running.runs import quietly
from tests.statistics import TOLERANCE, assert_moments, drift


@pytest.mark.parametrize("duration", [1.0, 2.0, 5.0])
def test_trees_with_a_least_duration_leave_exact_draws_exact(duration):
    def lengthen(chain):
        trajectory = chain.step.core.adapter.trajectory.current
        trajectory.step_size.fill_(0.4)
        trajectory.shortest.fill_(duration)
        trajectory.longest.fill_(2 * duration)

    kernel = pi.NUTS(mild_funnel, compile=True, reparam=False)
    assert drift(kernel, exact_draw, features, change=lengthen) < TOLERANCE


def rippled():
    """The gradients of `x` show only its ripples, so the mass matrix makes it far too narrow."""
    pyro.sample("others", dist.Normal(0.0, 1.0).expand([50]).to_event(1))
    x = pyro.sample("x", dist.Normal(0.0, 30.0))
    pyro.factor("ripples", x.cos() / 2)


def test_a_wide_direction_among_many_narrow_ones_is_not_crossed_by_a_random_walk():
    x = quietly(pi.NUTS(rippled, reparam=False), num_samples=2000).posterior["x"].values[0]
    x = torch.tensor(x)
    assert_moments(x, 0.0, 900.0)
    assert torch.stack([x[1:], x[:-1]]).corrcoef()[0, 1] < 0.65  # Plain NUTS has about 0.85.


def test_without_a_fitted_mass_every_turn_counts():
    def narrow():
        pyro.sample("x", dist.Normal(0.0, 1e-3))

    data = quietly(pi.NUTS(narrow, adapt_mass_matrix=False), num_samples=500)
    assert data.sample_stats["n_steps"].mean() < 10


@pytest.mark.parametrize(("fall", "is_forgotten"), [(100.0, True), (3.0, False)])
def test_the_mass_forgets_the_draws_from_before_a_large_fall_of_the_energy(fall, is_forgotten):
    (kernel := pi.NUTS(mild_funnel, reparam=False)).setup(1000)
    tuner = kernel._buffer.run.chain.step.core.adapter
    while tuner.time < tuner.schedule.last_update:
        sd, energy = (100.0, fall) if tuner.time < 700 else (1.0, 0.0)
        noise = torch.randn(count := tuner.held_for(), 4)
        info = no_turn(0.0)._replace(step_error=-math.log(0.87), energy=energy)
        tuner.take(sd * noise, noise / sd, [list(info)] * count)
    found = mass.marginal_sd(tuner.params.scale)
    assert torch.allclose(found, torch.ones(4), rtol=0.01) == is_forgotten
