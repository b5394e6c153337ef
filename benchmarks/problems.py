"""Inverse problems and expensive models."""

import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.integrate import ODEintWarning, odeint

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


def lynx_hare():
    """posteriordb's Lotka-Volterra model, with SciPy's solver as a black box without an adjoint."""
    data = dataset("hudson_lynx_hare")
    times, observed = np.append(0.0, data["ts"]), torch.cat([data["y_init"][None], data["y"]])

    def rates(z, t, theta):
        return (theta[0] - theta[1] * z[1]) * z[0], (theta[3] * z[0] - theta[2]) * z[1]

    def populations(theta, start):
        with warnings.catch_warnings(action="error"):
            return odeint(rates, start, times, args=(theta.tolist(),), rtol=1e-6, atol=1e-6)

    solve = pi.black_box(populations, failures=(ODEintWarning, RuntimeWarning))
    typical, spread = torch.tensor([[1.0, 0.05, 1.0, 0.05], [0.5, 0.05, 0.5, 0.05]])

    def model():
        theta = pyro.sample("theta", dist.ImproperUniform(dist.constraints.positive, (), (4,)))
        pyro.factor("theta_prior", dist.Normal(typical, spread).log_prob(theta).sum())
        sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))
        start = pyro.sample("z_init", dist.LogNormal(math.log(10), 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.LogNormal(solve(theta, start).log(), sigma).to_event(2), obs=observed)

    # The posterior has minor modes, so every sampler starts from round numbers near the main one.
    values = {
        "theta": torch.tensor([0.5, 0.03, 0.8, 0.03]),
        "sigma": torch.full((2,), 0.5),
        "z_init": observed[0],
    }
    return model, pyro.infer.autoguide.init_to_value(values=values)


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
