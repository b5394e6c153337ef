"""Warm-up finds a posterior that is far from (-2, 2), and recovers from a collapse."""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

import pyro_involutive as pi
from pyro_involutive.search import climbing, start
from tests import hierarchies
from tests.hierarchies import X, Y
from tests.statistics import TOLERANCE, assert_mean, assert_moments, run, samples


def far(centre):
    mu = pyro.sample("mu", dist.Normal(centre, 1e4))
    pyro.sample("y", dist.Normal(mu, 1.0).expand([60]).to_event(1), obs=centre + 5000 + Y)


def stretch(q, v):
    return {"mu": q["mu"] + v["step"]}, {"step": -v["step"]}


KERNELS = {
    "NUTS": pi.NUTS,
    "RandomWalk": pi.RandomWalk,
    "PCN": pi.PCN,
    "RMHMC": pi.RMHMC,
    "Gibbs": lambda model: pi.Gibbs([pi.MALA(model)]),
    "InvolutiveMH": lambda model: pi.InvolutiveMH(
        model, lambda q: pyro.sample("step", dist.Normal(0.0, 0.3)), stretch
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_every_kind_of_kernel_finds_a_far_posterior(name):
    draws = samples(KERNELS[name](far), 1.7e9, draws=1500, warmup=300)["mu"]
    assert_moments(draws - 1.7e9, 5000 + Y.mean(), 1 / 60)


def start_of(kernel, *args):
    kernel.setup(1000, *args)
    return kernel.initial_params


def test_chains_start_apart_and_in_the_bulk():
    starts = torch.stack([start_of(pi.HMC(far), 1e8)["mu"] for _ in range(12)])
    scores = (starts - 1e8 - 5000 - Y.mean()) * 60**0.5
    assert scores.abs().max() < TOLERANCE
    assert scores.std() > 0.3


def test_chains_start_in_different_modes():
    def model():
        square = pyro.sample("x", dist.Normal(0.0, 10.0)) ** 2
        pyro.sample("y", dist.Normal(square, 0.1), obs=torch.tensor(25.0))

    assert {round(float(start_of(pi.HMC(model))["x"])) for _ in range(20)} == {-5, 5}


def test_hops_lead_from_a_minor_mode_to_a_heavier_one_nearby():
    def two_wells(x):
        is_deep = x > 0.5
        gap = x - 1.5 * is_deep
        return float(50 * gap**2 - 30 * is_deep), 100 * gap

    def reached():
        objective = climbing.Objective(two_wells, origin := torch.zeros(1), budget=1000)
        return float(start._good_mode(objective, [objective.at(origin)]).gaussian.mean)

    # Three hops in eight land in the deep well, and the search ends after two that do not.
    assert_mean(torch.tensor([reached() > 1 for _ in range(200)]), 1 - (5 / 8) ** 2)


def test_a_climb_goes_on_from_a_ridge_of_the_potential():
    def ridge(x):
        bump = 1e4 * (-((x / 0.05) ** 2)).exp()
        return float(bump + (x - 3) ** 2 / 2), x - 3 - 800 * x * bump

    objective = climbing.Objective(ridge, top := torch.tensor([0.001]), budget=1000)
    assert abs(climbing.climb(objective, objective.at(top)).gaussian.mean - 3) < 1


def test_a_hierarchy_does_not_start_in_its_neck():
    assert all(start_of(pi.HMC(hierarchies.schools))["tau"] > 0.02 for _ in range(5))


@pytest.mark.parametrize("kernel", [pi.NUTS, pi.RandomWalk])
def test_unscaled_predictors_behind_wide_uniform_priors(kernel):
    def model():
        rate = (pyro.sample("b", dist.Uniform(-100.0, 100.0)) * x).exp()
        pyro.sample("y", dist.Poisson(rate).to_event(1), obs=counts)

    x, counts = 1e4 * (5 + X), (5 + X).div(2).exp().round()
    grid = torch.linspace(4e-5, 6e-5, 2001)
    weights = dist.Poisson((grid[:, None] * x).exp()).log_prob(counts).sum(1).softmax(0)
    assert_mean(samples(kernel(model), warmup=1000)["b"], weights @ grid)


def test_a_vague_prior_whose_median_is_absurd():
    def model():
        shape = pyro.sample("shape", dist.Gamma(1.0, 0.001))
        rate = (pyro.sample("a", dist.Normal(0.0, 100.0)) + X * hierarchies.flat("b", 1)).exp()
        pyro.factor("times", (shape.log() + rate.log() + shape * times.log() - rate * times**shape))

    times = 100 * Y.exp()
    assert all(0.3 < start_of(pi.NUTS(model))["shape"] < 3 for _ in range(25))


def test_a_solver_that_fails_near_zero_and_raises_far_out():
    def solver(x):
        if x < 20:
            raise pi.SolverFailure
        if x > 70:
            raise OverflowError("not declared")
        return np.array(x)

    def model():
        x = pyro.sample("x", dist.Normal(30.0, 10.0))
        pyro.sample("y", dist.Normal(box(x), 0.1), obs=torch.tensor(40.0))

    box = pi.black_box(solver)
    assert_moments(samples(pi.RandomWalk(model))["x"], 40 - 10 / 10001, 100 / 10001)


def test_a_given_start_is_obeyed():
    kernel = pi.NUTS(far, init_strategy=init_to_value(values={"mu": torch.tensor(7.0)}))
    assert start_of(kernel, 1e8)["mu"] == 7
    kernel = pi.NUTS(far)
    kernel.initial_params = {"mu": 7.0}
    assert start_of(kernel, 1e8)["mu"] == 7


def test_sites_that_no_kernel_updates_stay_where_they_are():
    def first(warmup):
        torch.manual_seed(seed)
        kernel.setup(warmup)
        return kernel.initial_params

    seed, kernel = int(torch.randint(2**31, ())), pi.HMC(hierarchies.schools, sites=["theta"])
    before, after = first(0), first(1000)
    assert before["tau"] == after["tau"]
    assert (before["theta"] != after["theta"]).all()


def rough_tail():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("rough", torch.where(x > 6, ((1e9 * x).sin() - 1) * 50, 0.0))


def trap(kernel, params, stage, index):
    if stage == "Warmup" and index == 0:
        params["x"].fill_(7.0)


@pytest.mark.parametrize("kernel", [partial(pi.HMC, adapt_mass_matrix=False), pi.InfHMC])
def test_a_chain_whose_step_collapses_starts_again(kernel):
    mcmc = run(kernel(rough_tail), draws=1000, warmup=500, hook_fn=trap)
    assert_moments(mcmc.get_samples()["x"], 0.0, 1.0)
