"""Each problem as a Pyro model for us, and as independent priors and a likelihood for the peers."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import pyro_involutive as pi
from examples import three_meshes

from .. import problems
from ..data import dataset
from . import cosmology
from .petab import Petab


class Problem(NamedTuple):
    kernel: Callable  # makes ours
    priors: list  # frozen distributions of SciPy
    log_likelihood: Callable
    to_draws: Callable  # from rows of the peers' parameters to ours, in the order of the sites
    log_prior: Callable = lambda z: -z @ z / 2  # up to a constant, and quicker than SciPy's


def of_simulated(problem, kernel=None):
    """The peers get the prior whitened."""
    root = np.linalg.cholesky(problem.covariance)

    def log_likelihood(z):
        try:
            errors = (problem.solve(problem.mean + root @ z) - problem.seen) / problem.noise
        except (pi.SolverFailure, np.linalg.LinAlgError, OverflowError):
            return -math.inf
        return -errors @ errors / 2

    kernel = kernel or (lambda: pi.SurrogateHMC(problem.model()))
    return Problem(
        kernel, [stats.norm()] * len(root), log_likelihood, lambda z: problem.mean + z @ root.T
    )


def lynx_hare():
    data = dataset("hudson_lynx_hare")
    seen = np.log(np.vstack([data["y_init"], data["y"]]))

    def log_likelihood(x):
        try:
            errors = (np.log(problems.populations(x[2:6], x[6:])) - seen) / x[:2]
        except problems.ODE_FAILURES:
            return -math.inf
        return np.nan_to_num(-(errors**2 / 2 + np.log(x[:2])).sum(), nan=-math.inf)

    def log_prior(x):
        if (x <= 0).any():
            return -math.inf
        logs, rates = np.log(x[[0, 1, 6, 7]]), (x[2:6] - [1, 0.05] * 2) / ([0.5, 0.05] * 2)
        errors = logs - [-1, -1, math.log(10), math.log(10)]
        return -(errors @ errors + rates @ rates) / 2 - logs.sum()

    rates = [stats.truncnorm(-m / s, math.inf, m, s) for m, s in [(1, 0.5), (0.05, 0.05)] * 2]
    priors = [stats.lognorm(1, scale=math.exp(-1))] * 2 + rates + [stats.lognorm(1, scale=10)] * 2
    return Problem(
        lambda: pi.SurrogateHMC(problems.lynx_hare()), priors, log_likelihood, np.asarray, log_prior
    )


def meshes():
    """The example on three meshes, from the coarsest to the finest."""
    random, size = np.random.default_rng(0), len(three_meshes.WAVES)
    solvers = [three_meshes.solver(cells) for cells in (8, 16, 32)]
    seen = solvers[-1](random.normal(size=size)) + random.normal(0, three_meshes.NOISE, 25)
    return [
        problems.Simulated(x, np.zeros(size), np.eye(size), seen, three_meshes.NOISE)
        for x in solvers
    ]


def levels():
    *cheaper, finest = meshes()
    return of_simulated(
        finest, lambda: pi.SurrogateHMC(finest.model(), cheaper=[x.model() for x in cheaper])
    )


def published(name):
    problem = Petab(name)
    lower, upper = problem.bounds
    return Problem(
        lambda: pi.SurrogateHMC(problem.model()),
        list(map(stats.uniform, lower, upper - lower)),
        problem.log_likelihood,
        np.asarray,
        lambda x: 0.0 if ((x > lower) & (x < upper)).all() else -math.inf,
    )


def curved_tail():
    lower, upper = cosmology.LOWER, cosmology.UPPER

    def log_prior(x):
        return -x[:12] @ x[:12] / 2 if ((x[12:] > lower) & (x[12:] < upper)).all() else -math.inf

    return Problem(
        lambda: pi.SurrogateHMC(cosmology.model),
        [stats.norm()] * 12 + list(map(stats.uniform, lower, upper - lower)),
        lambda x: cosmology.log_likelihood(x[12:], x[:12]),
        np.asarray,
        log_prior,
    )


PUBLISHED = (
    "Boehm_JProteomeRes2014",
    "Bruno_JExpBot2016",
    "Crauste_CellSystems2017",
    "Sneyd_PNAS2002",
)
PROBLEMS = {name.split("_")[0]: partial(published, name) for name in PUBLISHED} | {
    "curved-tail": curved_tail,
    "diffusion": lambda: of_simulated(problems.diffusion()),
    "epidemic": lambda: of_simulated(problems.epidemic()),
    "two-modes": lambda: of_simulated(problems.two_modes()),
    "lynx-hare": lynx_hare,
    "levels": levels,
}
