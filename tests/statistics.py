"""Running chains, and comparing them with a known truth in Monte Carlo errors."""

import arviz
import numpy as np
import pyro
import pytest
import torch

from benchmarks.data import FOLDER

TOLERANCE = 4.5
MIN_ESS = 50

needs_data = pytest.mark.skipif(not FOLDER.is_dir(), reason=f"no public data in {FOLDER}")
natively_and_eagerly = pytest.mark.parametrize(
    "compile", [True, pytest.param(False, marks=pytest.mark.slow)]
)


def cases(named, quick):
    """Parameters by name, which are slow unless they are in `quick`."""
    assert set(quick) <= set(named)
    marks = {name: [] if name in quick else [pytest.mark.slow] for name in named}
    return [pytest.param(value, id=name, marks=marks[name]) for name, value in named.items()]


def run(kernel, *args, draws=2000, warmup=500, **options):
    mcmc = pyro.infer.MCMC(kernel, draws, warmup, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def samples(kernel, *args, **options):
    return run(kernel, *args, **options).get_samples()


def assert_mean(draws, truth, truth_error=0.0):
    """Each column of the draws has moved, has mixed, and has the true mean."""
    columns = torch.as_tensor(draws).double().reshape(len(draws), -1).numpy().T
    truths = np.broadcast_to(np.asarray(truth, dtype=float).reshape(-1), len(columns))
    for index, (column, expected) in enumerate(zip(columns, truths, strict=True)):
        assert np.ptp(column) > 0, f"column {index} never moved"
        ess = float(arviz.ess(column[None], method="mean"))
        assert ess >= MIN_ESS, f"column {index} has an ESS of {ess:.0f}"
        error = np.hypot(column.std() / np.sqrt(min(ess, len(column))), truth_error)
        score = (column.mean() - expected) / error
        assert abs(score) < TOLERANCE, (
            f"column {index}: {column.mean()} is not {expected} (z={score:.1f})"
        )


def assert_moments(draws, mean, variance):
    mean = torch.as_tensor(mean, dtype=torch.float64)
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)


def quadrature(log_density, low, high, points=200_001):
    """A grid, the posterior's weights on it, and the logarithm of the density's integral."""
    grid = torch.linspace(low, high, points, dtype=torch.float64)
    logs = log_density(grid)
    return grid, logs.softmax(0), float(logs.logsumexp(0) + (grid[1] - grid[0]).log())


def assert_follows(draws, log_density, low, high):
    """The mean, the variance and both 5% tails are those of the density on this interval."""
    grid, weights, _ = quadrature(log_density, low, high)
    mean = weights @ grid
    assert_moments(draws, mean, weights @ (grid - mean) ** 2)
    for share in (0.05, 0.95):
        assert_mean(draws < grid[weights.cumsum(0) < share][-1], share)


def drift(kernel, exact_draw, features, *args, particles=1500, steps=3, warmup=150, change=None):
    """Start from exact draws, take a few steps, and return the largest z-score of a change in the
    mean of a feature. An invariant kernel gives a standard normal for each.
    `change` may alter the chain after its warm-up."""
    kernel.setup(warmup, *args)
    params = kernel.initial_params
    for _ in range(warmup):
        params = kernel.sample(params)
    chain, changes = kernel._buffer.run.chain, []
    if change:
        change(chain)
    for _ in range(particles):
        chain.move_to(start := exact_draw())
        for _ in range(steps):
            chain.run(1)
        changes.append(features(chain.values()) - features(start))
    changes = torch.stack(changes)
    assert (changes.abs() > 1e-9).any(1).double().mean() > 0.3, "the particles hardly moved"
    return float((changes.mean(0) / changes.std(0) * particles**0.5).abs().max())
