"""Simulators as they come: called many times, in batches, noisy, or with very many outputs."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from tests.statistics import assert_mean, assert_moments, run, samples
from tests.surrogates.test_cold_start import counted, curve, decay
from tests.surrogates.test_surrogates import adjoint, assert_posterior, model, simulator

HOURS = np.array([0.5, 1.0, 2.0])


def decline(rate):
    return np.exp(-rate * HOURS)


def population(box, seen):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    logs = pyro.sample("logs", dist.Normal(mean, 0.4).expand([len(seen)]).to_event(1))
    curves = torch.stack([box(rate) for rate in logs.exp()])
    pyro.sample("y", dist.Normal(curves, 0.05).to_event(2), obs=seen)


def test_one_network_serves_all_the_subjects(tmp_path):
    seen = torch.tensor(decline((0.4 * torch.randn(10, 1)).exp().numpy())) + torch.randn(10, 3) / 20
    box, calls = counted(decline)
    pi.train_surrogate(population, box, seen, progress=False).save(tmp_path / "subjects.npz")
    assert len(calls) < 10 * 1000
    surrogate = pi.load_surrogate(tmp_path / "subjects.npz")
    assert surrogate.regression.slope.shape == (1, 3)
    kernel = pi.SurrogateHMC(population, surrogate)
    draws = samples(kernel, box, seen, draws=3000, warmup=50)["mean"]
    assert kernel.diagnostics()["acceptance rate"] > 0.8

    means, logs = torch.linspace(-1.5, 1.5, 301), torch.linspace(-3, 3, 1201)
    errors = (torch.tensor(decline(logs.exp().numpy()[:, None])) - seen[:, None]) / 0.05
    terms = dist.Normal(means[:, None, None], 0.4).log_prob(logs) - errors.square().sum(2) / 2
    weights = (terms.logsumexp(2).sum(1) - means**2 / 2).softmax(0)
    assert_moments(draws, weights @ means, weights @ means**2 - (weights @ means) ** 2)


def test_calls_that_feed_each_other_are_learned_together():
    def chained():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
        pyro.sample("y", dist.Normal(box(box(x[0] + x[1]) + x[2] + x[3]), 1.0), obs=torch.ones(()))

    box = pi.black_box(lambda x: 2 * x)
    kernel = pi.SurrogateHMC(chained)
    assert_mean(samples(kernel, draws=2000, warmup=200)["x"], torch.tensor([4, 4, 2, 2]) / 41)
    assert not kernel.surrogate.regression.reads_calls


def in_batches(fn, sizes):
    def batched(*arrays):
        sizes.append(len(arrays[0]))
        return np.stack(list(map(fn, *arrays)))

    return batched


@pytest.mark.parametrize("vjp", [None, pytest.param(adjoint, marks=pytest.mark.slow)])
def test_a_batched_box_gets_many_inputs_at_once(vjp):
    sizes, adjoint_sizes = [], []
    box = pi.black_box(
        in_batches(simulator, sizes), vjp and in_batches(vjp, adjoint_sizes), batched=True
    )
    surrogate = pi.train_surrogate(model, box, progress=False)
    assert max(sizes) == 32 and sum(sizes) > 5 * len(sizes)
    assert max(adjoint_sizes, default=32) == 32
    assert sum(sizes) < len(surrogate._solves.position) + 20  # None is solved twice.
    sizes.clear()
    kernel = pi.SurrogateHMC(model, surrogate)
    assert_posterior(samples(kernel, box, warmup=50))
    counts = kernel.diagnostics()
    assert sum(sizes) == counts["solver calls"] + counts["warm-up solver calls"]


@pytest.mark.parametrize("raises", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_only_the_failed_cases_of_a_batch_are_rejected(raises):
    def solve(x):
        if raises and (x < -1).any():
            raise pi.SolverFailure
        return np.where(x < -1, np.nan, x)

    def cut():
        x = pyro.sample("x", dist.Normal(0.0, 2**0.5))
        pyro.sample("y", dist.Normal(box(x), 2**0.5), obs=torch.zeros(()))

    box = pi.black_box(solve, batched=True)
    draws = samples(pi.SurrogateHMC(cut, max_solves=1500), draws=3000, warmup=200)["x"]
    assert draws.min() >= -1
    assert_mean(draws, 0.24197 / 0.84134)  # That of a standard normal above -1.


def test_bad_arguments_of_a_box():
    with pytest.raises(ValueError, match=r"a row for each of its 1 input.* shape \(3,\)"):
        pi.black_box(lambda x: np.ones(3), batched=True)(torch.ones(2))
    for tolerance in (-1e-3, 2.0, "1e-3"):
        with pytest.raises(ValueError, match="tolerance must be a relative error"):
            pi.black_box(np.sin, tolerance=tolerance)


def test_rounded_output_makes_no_false_modes():
    def printed(rates):
        return np.array([float(f"{x:.2e}") for x in curve(rates)])

    box, seen = pi.black_box(printed, tolerance=5e-3), torch.tensor(curve([0.5, 0.3]))
    surrogate = pi.train_surrogate(decay, box, seen, progress=False)
    assert surrogate.report.modes == 1
    assert surrogate.report.stopped == "when it was accurate"
    assert len(surrogate._solves.position) < 1500


def test_a_box_may_be_random_within_its_tolerance():
    random = np.random.default_rng(0)

    def noisy(x):
        return simulator(x) * (1 + 1e-4 * random.uniform(-1, 1, 3))

    with pytest.raises(ValueError, match="two results for one input"):
        run(pi.RandomWalk(model), pi.black_box(noisy), draws=10, warmup=10)
    assert_posterior(
        samples(pi.RandomWalk(model), pi.black_box(noisy, tolerance=1e-4), draws=20_000)
    )


@pytest.mark.parametrize("size", [9000, 200_000])
@pytest.mark.slow
def test_very_many_outputs(size):
    def image():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        outputs = box(x)
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(outputs + shift, 10.0).to_event(1), obs=seen)

    matrix = torch.cat([torch.randn(size, 2), torch.ones(size, 1)], 1)
    box, seen = pi.black_box(matrix[:, :2].numpy().dot), matrix.sum(1) + 10 * torch.randn(size)
    covariance = (matrix.T @ matrix / 100 + torch.eye(3)).inverse()
    kernel = pi.SurrogateHMC(image)
    draws = samples(kernel, draws=1000, warmup=200)
    draws = torch.cat([draws["x"], draws["shift"][:, None]], 1)
    assert_moments(draws, covariance @ matrix.T @ seen / 100, covariance.diagonal())
    assert kernel.surrogate._solves.outputs.size(1) == (size if size < 10_000 else 1)
