import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from benchmarks import problems
from benchmarks.data import FOLDER
from examples.membrane_solver import Membrane
from tests.statistics import (
    assert_mean,
    assert_moments,
    natively_and_eagerly,
    needs_data,
    run,
    samples,
)


def model(box):
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(box(x), 1.0).to_event(1), obs=torch.tensor([2.0, 4.0]))


def double(x):
    return 2 * x


@natively_and_eagerly
@pytest.mark.parametrize("kernel", [pi.PCN, pi.GeometricInfHMC])
def test_the_solver_runs_once_per_position_and_is_counted(kernel, compile):
    def solver(x):
        positions.append(x.tobytes())
        return 2 * x

    def vjp(x, cotangent):
        adjoints.append(1)
        return 2 * cotangent

    positions, adjoints = [], []
    draws = 600 if kernel is pi.GeometricInfHMC else 3000
    mcmc = run(kernel(model, compile=compile), pi.black_box(solver, vjp), draws=draws, warmup=200)
    assert_moments(mcmc.get_samples()["x"], [0.8, 1.6], 0.2)
    counts = mcmc.kernel.diagnostics()
    assert counts["path"] == ("native" if compile else "eager")
    assert (
        len(set(positions))
        == len(positions)
        == counts["solver calls"] + counts["warm-up solver calls"]
    )
    assert counts["solver calls"] == counts["steps"]
    assert len(adjoints) == counts["adjoint calls"] + counts["warm-up adjoint calls"]
    assert bool(adjoints) == (kernel is not pi.PCN)


@natively_and_eagerly
@pytest.mark.parametrize("error", [pi.SolverFailure, FloatingPointError])
def test_a_declared_failure_is_a_counted_rejection(error, compile):
    def solver(x):
        if x[0] < 0.8:
            raise error
        return 2 * x

    box = pi.black_box(solver, failures=FloatingPointError)
    mcmc = run(pi.PCN(model, compile=compile), box, draws=3000)
    assert mcmc.kernel.diagnostics()["failures"]["solver"] > 0
    assert_mean(mcmc.get_samples()["x"][:, 0], 0.8 + math.sqrt(0.4 / math.pi))


def test_any_other_error_is_raised():
    def solver(x):
        calls.append(1)
        return 2 * x if len(calls) < 50 else {}["oops"]

    calls = []
    with pytest.raises(KeyError, match="oops"):
        run(pi.PCN(model, compile=True), pi.black_box(solver))


def test_a_gradient_kernel_needs_a_vjp():
    with pytest.raises(ValueError, match=r"double has no vjp.*PCN, RandomWalk or SurrogateHMC"):
        run(pi.HMC(model), pi.black_box(double))


@pytest.mark.parametrize(
    ("vjp", "message"), [(lambda x, c: 3 * c, "finite differences"), (lambda x, c: c[:1], "shapes")]
)
def test_a_wrong_vjp(vjp, message):
    with pytest.raises(ValueError, match=message):
        run(pi.HMC(model), pi.black_box(double, vjp))


def test_several_inputs_and_a_box_made_inside_the_model():
    def two_inputs():
        box = pi.black_box(np.multiply, lambda x, factor, c: (c * factor, c @ x))
        model(lambda x: box(x, 2.0))

    assert_moments(samples(pi.HMC(two_inputs))["x"], [0.8, 1.6], 0.2)


def test_a_block_that_does_not_feed_the_box_needs_neither_vjp_nor_solves():
    def with_noise(box):
        model(box)
        pyro.sample("z", dist.Gamma(3.0, 1.0))

    kernel = pi.Gibbs([pi.PCN(with_noise, sites=["x"]), pi.HMC(with_noise, sites=["z"])])
    mcmc = run(kernel, pi.black_box(double), draws=3000)
    assert_mean(mcmc.get_samples()["z"], 3.0)
    assert_mean(mcmc.get_samples()["x"], [0.8, 1.6])
    assert kernel.diagnostics()["solver calls"] <= 3000


@needs_data
@pytest.mark.parametrize("case", [0, 3, 8])
def test_the_membrane_solver_reproduces_the_published_outputs(case):
    def read(name):
        return np.loadtxt(FOLDER / "data/membrane" / name).ravel()

    measured = Membrane().measure(read(f"input.{case}.txt"))
    np.testing.assert_allclose(measured, read(f"output.{case}.z.txt"), atol=1e-10)
    log_likelihood = -((measured - read("measurements.txt")) ** 2).sum() / (2 * 0.05**2)
    assert log_likelihood == pytest.approx(read(f"output.{case}.loglikelihood.txt")[0], rel=1e-9)


@needs_data
@pytest.mark.slow
def test_the_membrane_agrees_with_hmc():
    ours, reference = (
        samples(kernel(problems.membrane()), draws=1500)["log_theta"]
        for kernel in (pi.GeometricInfHMC, pi.HMC)
    )
    assert_mean(ours - reference, 0.0)
