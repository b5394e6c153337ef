"""A drug's concentration in 24 simulated subjects, with one call of a black box for each."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

SUBJECTS, DOSE, NOISE = 24, 100.0, 0.12
HOURS = np.array([0.25, 0.5, 1.0, 2.0, 4.0, 6.0, 8.0, 12.0, 24.0])
TYPICAL = np.log([1.5, 3.0, 30.0])


def concentrations(parameters, library=np):
    """Solve a one-compartment model for its absorption rate, clearance and volume."""
    absorption, clearance, volume = (parameters[..., index, None] for index in range(3))
    rate, hours = clearance / volume, library.asarray(HOURS)
    curve = library.exp(-rate * hours) - library.exp(-absorption * hours)
    return DOSE * absorption / (volume * (absorption - rate)) * curve


_random = np.random.default_rng(0)
SEEN = concentrations(np.exp(_random.normal(TYPICAL, 0.3, (SUBJECTS, 3))))
SEEN *= np.exp(_random.normal(0, NOISE, SEEN.shape))
BOX = pi.black_box(concentrations)


def model(is_twin=False):
    """Its twin is all in torch, so that `NUTS` can give reference draws."""
    mu = pyro.sample("mu", dist.Normal(torch.tensor(TYPICAL).round(), 0.7).to_event(1))
    omega = pyro.sample("omega", dist.HalfNormal(0.5).expand([3]).to_event(1))
    with pyro.plate("subjects", SUBJECTS):
        own = pyro.sample("logs", dist.Normal(mu, omega).to_event(1)).exp()
        curves = concentrations(own, torch) if is_twin else torch.stack([BOX(x) for x in own])
        pyro.sample("y", dist.LogNormal(curves.log(), NOISE).to_event(1), obs=torch.tensor(SEEN))
