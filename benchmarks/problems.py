"""Inverse problems and expensive models."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi
from examples.membrane_solver import Membrane

from .data import FOLDER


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
