"""Sums over millions of rows, compiled as sums over a few, where the data lie far from zero."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.native import Program
from tests.statistics import TOLERANCE, run

ROWS, OFFSET, NOISE = 4_000_000, 1.7e9, 0.01


def groups(count):
    return torch.nn.functional.one_hot(torch.randint(count, (ROWS,))).double()


def with_ones(*columns):
    return torch.column_stack([torch.ones(ROWS), *columns])


def on_a_grid(*shape):
    return torch.randint(-(2**10), 2**10, shape) / 2**10


# Designs and coefficients with so few digits that their products are exact.
REGRESSIONS = {
    "a mean": lambda: (with_ones(), [OFFSET]),
    "an intercept": lambda: (with_ones(on_a_grid(ROWS, 5)), [-OFFSET, 1, 2, 3, 4, 5]),
    "a shifted covariate": lambda: (with_ones(on_a_grid(ROWS) + 2**30), [5, 1]),
    "a steep trend": lambda: (with_ones(torch.arange(ROWS)), [0, 400]),
    "groups far apart": lambda: (groups(3), [0, OFFSET, -OFFSET / 2]),
    "a redundant intercept": lambda: (with_ones(groups(5)), [7, 0, OFFSET, 0, 1, OFFSET]),
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_posterior_of_a_regression_is_within_a_tenth_of_its_sd(name):
    x, b = REGRESSIONS[name]()
    b = torch.tensor(b, dtype=torch.float64)
    y = x @ b + NOISE * torch.randn(ROWS)

    def gradient(b):
        b = b.detach().requires_grad_()
        log_likelihood = dist.Normal(x @ b, NOISE, False).log_prob(y).sum()
        return torch.autograd.grad(log_likelihood, b)[0]

    program = Program(gradient, b)
    assert program.work < 10_000
    # Compiled code gives a quadratic, so its gradient at `b` fixes its mean. In units of the
    # posterior's sd, that lies at the projection of the exact residuals onto the design.
    rank = len(b) - (name == "a redundant intercept")
    q, r = torch.linalg.qr(x[:, :rank])
    found = torch.linalg.solve_triangular(
        r, NOISE * program(b)[None, :rank], upper=True, left=False
    )
    exact = (y - x @ b) @ q / NOISE
    assert (found - exact).abs().max() < 0.1


def test_a_chain_finds_the_mean_of_four_million_large_numbers():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(OFFSET, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mean, NOISE), obs=y)

    y, draws = OFFSET + NOISE * torch.randn(ROWS), 40_000
    start = {"mean": torch.tensor(OFFSET)}
    mcmc = run(pi.NUTS(model, compile=True), y, draws=draws, initial_params=start)
    sd, exact = NOISE / math.sqrt(ROWS), math.fsum((y - OFFSET).tolist()) / ROWS
    errors = ((mcmc.get_samples()["mean"] - OFFSET - exact) / sd).numpy()
    monte_carlo_error = errors.reshape(40, -1).mean(1).std() / np.sqrt(40)
    assert abs(errors.mean()) + TOLERANCE * monte_carlo_error < 0.1
