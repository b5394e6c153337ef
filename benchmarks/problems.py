"""Inverse problems and expensive models."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.integrate import ODEintWarning, odeint
from scipy.linalg import solveh_banded

import pyro_involutive as pi
from examples.membrane_solver import Membrane

from .data import FOLDER, dataset


def membrane(adjoint=True, cells=32):
    """The model of Aristoff and Bangerth, with its solver as a black box."""
    solver = Membrane(cells)
    measure = pi.black_box(
        solver.measure, solver.vjp if adjoint else None, failures=np.linalg.LinAlgError
    )
    measured = torch.tensor(np.loadtxt(FOLDER / "data/membrane/measurements.txt")).flatten()

    def model():
        log_theta = pyro.sample("log_theta", dist.Normal(4.0, 2.0).expand([64]).to_event(1))
        pyro.sample("w", dist.Normal(measure(log_theta.exp()), 0.05).to_event(1), obs=measured)

    return model


ODE_FAILURES = ODEintWarning, RuntimeWarning


def populations(theta, start):
    """Of hares and lynxes, in each of 21 years."""

    def rates(z, t, theta):
        return (theta[0] - theta[1] * z[1]) * z[0], (theta[3] * z[0] - theta[2]) * z[1]

    with warnings.catch_warnings(action="error"):
        return odeint(rates, start, np.arange(21.0), args=(theta.tolist(),), rtol=1e-6, atol=1e-6)


def lynx_hare():
    """posteriordb's Lotka-Volterra model, with SciPy's solver as a black box without an adjoint."""
    data = dataset("hudson_lynx_hare")
    observed = torch.cat([data["y_init"][None], data["y"]])
    solve = pi.black_box(populations, failures=ODE_FAILURES)
    typical, spread = torch.tensor([[1.0, 0.05, 1.0, 0.05], [0.5, 0.05, 0.5, 0.05]])

    def model():
        theta = pyro.sample("theta", dist.ImproperUniform(dist.constraints.positive, (), (4,)))
        pyro.factor("theta_prior", dist.Normal(typical, spread).log_prob(theta).sum())
        sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))
        start = pyro.sample("z_init", dist.LogNormal(math.log(10), 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.LogNormal(solve(theta, start).log(), sigma).to_event(2), obs=observed)

    return model


def gp_hyperparameters(points=1000):
    generator = torch.Generator().manual_seed(0)
    x = 10 * torch.rand(points, generator=generator)
    y = (2 * x).sin() + x.cos() + 0.3 * torch.randn(points, generator=generator)
    squared_distances, identity = (x[:, None] - x) ** 2, torch.eye(points)

    def model():
        length, size, noise = pyro.sample(
            "scales", dist.LogNormal(0.0, 1.0).expand([3]).to_event(1)
        )
        covariance = size**2 * (squared_distances * (-0.5 / length**2)).exp() + noise**2 * identity
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(points), covariance), obs=y)

    return model


def logistic_regression(rows=100_000, features=50):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(rows, features, generator=generator)
    x = x + 0.5 * x.roll(1, 1)
    y = torch.bernoulli((x @ torch.linspace(-0.4, 0.4, features)).sigmoid(), generator=generator)

    def model():
        weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([features]).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=x @ weights).to_event(1), obs=y)

    return model


def diffusion_solver(cells=48):
    """-(exp(θ) u')' = f with u = 0 at both ends, for two loads, seen at 15 sensors each."""
    nodes, sensors = np.arange(1, cells) / cells, np.arange(1, 16) / 16
    loads = np.stack([np.ones_like(nodes), 4 * np.sin(2 * np.pi * nodes)], 1) / cells**2
    hats = np.maximum(0, 1 - cells * np.abs(sensors[:, None] - nodes))

    def solve(theta):
        k = np.exp(theta).repeat(cells // len(theta))
        bands = np.stack([k[:-1] + k[1:], np.append(-k[1:-1], 0)])
        return (hats @ solveh_banded(bands, loads, lower=True, check_finite=False)).ravel()

    return solve


class Simulated(NamedTuple):
    """A Gaussian prior and Gaussian noise, in the form that the peers take too."""

    solve: Callable
    mean: np.ndarray
    covariance: np.ndarray
    seen: np.ndarray
    noise: np.ndarray | float

    def model(self, solve=None):
        box = pi.black_box(solve or self.solve, failures=np.linalg.LinAlgError)
        mean, covariance, seen, noise = map(torch.as_tensor, self[1:])

        def model():
            x = pyro.sample("x", dist.MultivariateNormal(mean, covariance))
            pyro.sample("y", dist.Normal(box(x), noise).to_event(1), obs=seen)

        return model


def diffusion():
    places, random = (np.arange(24) + 0.5) / 24, np.random.default_rng(0)
    covariance, solve = 0.25 * np.exp(-np.abs(places[:, None] - places) / 0.3), diffusion_solver()
    truth = np.linalg.cholesky(covariance) @ random.normal(size=24)
    return Simulated(
        solve, 0 * truth, covariance, solve(truth) + random.normal(0, 0.002, 30), 0.002
    )


def seir(logs):
    """Fixed steps of RK4, for the logarithms of the eight numbers. It fails where they blow up."""
    contact, onset, recovery, exposed, infectious, left, day, share = np.exp(logs).tolist()

    def rates(t, s, e, i):
        fall = 1 / (1 + math.exp(min((day - t) / 2, 50)))
        infections = contact * (1 - (1 - left) * fall) * s * i / 1e5
        return -infections, infections - onset * e, onset * e - recovery * i

    state, seen, step = (1e5 - exposed - infectious, exposed, infectious), [], 0.625
    for index in range(120):
        slopes = [rates(t := index * step, *state)]
        for part in (0.5, 0.5, 1.0):
            ahead = (x + part * step * k for x, k in zip(state, slopes[-1], strict=True))
            slopes.append(rates(t + part * step, *ahead))
        state = [
            x + step / 6 * (a + 2 * b + 2 * c + d)
            for x, a, b, c, d in zip(state, *slopes, strict=True)
        ]
        if not all(-1 < x < 2e5 for x in state):
            raise pi.SolverFailure
        if index % 4 == 3:
            seen += [share * onset * max(state[1], 0), 0.05 * max(state[2], 0)]
    return np.log1p(seen)


def epidemic():
    truth = np.log([0.8, 0.3, 0.2, 20, 10, 0.3, 30, 0.4])
    mean, sd = (
        np.log([0.6, 0.4, 0.25, 15, 15, 0.5, 25, 0.3]),
        np.array([0.7, 0.7, 0.7, 1, 1, 0.7, 0.5, 0.7]),
    )
    seen = seir(truth) + np.random.default_rng(0).normal(0, 0.15, 60)
    return Simulated(seir, mean, np.diag(sd**2), seen, 0.15)


def two_modes():
    def solve(x):
        return np.array([x[0] ** 2 + 0.3 * x[1], x[1]])

    return Simulated(solve, np.zeros(2), 9 * np.eye(2), np.array([2, 0.3]), np.array([0.15, 0.3]))
