"""A flat w₀–wₐ cosmology, whose posterior has a long, curved tail towards low matter densities.

The data are simulated: 60 supernova magnitudes with 12 calibration terms, and 7 pairs of BAO
distances. The black box returns one log-likelihood. The parameters are Ωm, h, w₀ and wₐ.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import pyro_involutive as pi

LOWER, UPPER = np.array([0.01, 0.4, -3.0, -3.0]), np.array([0.99, 1.0, 1.0, 2.0])
TRUTH = np.array([0.31, 0.68, -0.85, -0.6])
SUPERNOVAE, BAO = np.linspace(0.02, 1.2, 60), np.array([0.3, 0.5, 0.7, 0.9, 1.3, 1.5, 2.3])
NOISE = np.repeat([0.03, 0.02], [len(SUPERNOVAE), 2 * len(BAO)])
# Each calibration term adds a wave to the magnitudes, and nothing to the BAO distances.
CALIBRATION = np.zeros((len(NOISE), 12))
CALIBRATION[: len(SUPERNOVAE)] = 0.02 * np.cos(np.pi * np.outer(SUPERNOVAE / 1.2, np.arange(12)))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


def predicted(parameters):
    """Return the magnitudes and the logarithms of the BAO distances, for rows of parameters."""
    matter, h, w0, wa = np.moveaxis(parameters, -1, 0)[..., None, None]

    def hubble_distance(z):
        dark = (1 + z) ** (3 * (1 + w0 + wa)) * np.exp(-3 * wa * z / (1 + z))
        return 2998 / (h * np.sqrt(matter * (1 + z) ** 3 + (1 - matter) * dark))

    def comoving(z):
        return hubble_distance(np.outer(z, NODES + 1) / 2) @ WEIGHTS * z / 2

    magnitudes = 5 * np.log10((1 + SUPERNOVAE) * comoving(SUPERNOVAE)) + 25
    distances = comoving(BAO), hubble_distance(BAO[:, None])[..., 0]
    return np.concatenate([magnitudes, *map(np.log, distances)], -1)


SEEN = predicted(TRUTH) + np.random.default_rng(0).normal(0, NOISE)


def log_likelihood(parameters, calibration):
    if parameters[2] + parameters[3] >= 0:
        return -math.inf
    errors = (predicted(parameters) + CALIBRATION @ calibration - SEEN) / NOISE
    return -errors @ errors / 2


BOX = pi.black_box(log_likelihood)


def model():
    calibration = pyro.sample("calibration", dist.Normal(0.0, 1.0).expand([12]).to_event(1))
    prior = dist.Uniform(torch.tensor(LOWER), torch.tensor(UPPER)).to_event(1)
    pyro.factor("data", BOX(pyro.sample("parameters", prior), calibration))


def truth(count=400_000):
    """Return points and their weights, by importance sampling with the calibration integrated out.

    The proposal is a t distribution that is fitted to the weighted points a few times.
    """
    covariance = np.diag(NOISE**2) + CALIBRATION @ CALIBRATION.T
    marginal, random = stats.multivariate_normal(SEEN, covariance), np.random.default_rng(0)
    centre, shape = TRUTH, np.diag([0.05, 0.02, 0.2, 1.0]) ** 2
    for size in (count // 10, count // 10, count):
        proposal = stats.multivariate_t(centre, 2 * shape, df=2)
        x = proposal.rvs(size, random)
        x = x[((x > LOWER) & (x < UPPER)).all(1) & (x[:, 2] + x[:, 3] < 0)]
        heights = [marginal.logpdf(predicted(part)) for part in np.array_split(x, 100)]
        logs = np.concatenate(heights) - proposal.logpdf(x)
        weights = np.exp(logs - logs.max())
        centre, shape = np.average(x, 0, weights), np.cov(x.T, aweights=weights)
    return x, weights / weights.sum()
