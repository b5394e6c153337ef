"""Each sampler returns log Z, its own estimate of the error, and the likelihood's evaluations."""

import json
from functools import partial

import numpy as np
import torch

import pyro_involutive as pi

from .problems import Problem

Estimate = tuple[float, float, int]


def with_ours(problem: Problem, seed: int, draws: int) -> Estimate:
    """The evaluations are those with a gradient, on all rungs and in warm-up too."""
    torch.set_default_dtype(torch.float64)
    kernel = pi.Tempering(pi.NUTS(problem.model))
    data = pi.sample(kernel, num_samples=draws, num_chains=1, seed=seed, progress=False)
    (counts,) = json.loads(data.sample_stats.diagnostics)
    return *pi.evidence(data), counts["steps"] + counts["warm-up steps"]


def _from_cube(problem: Problem, points: np.ndarray) -> np.ndarray:
    return problem.low + (problem.high - problem.low) * points


def with_dynesty(problem: Problem, seed: int) -> Estimate:
    """The static sampler, which its manual advises for the evidence. It takes single points."""
    import dynesty

    sampler = dynesty.NestedSampler(
        problem.vectorised,
        partial(_from_cube, problem),
        problem.size,
        rstate=np.random.default_rng(seed),
    )
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1], int(sampler.ncall)


def with_nautilus(problem: Problem, seed: int) -> Estimate:
    """The points of its exploration are discarded, as its manual advises for an unbiased result."""
    import nautilus

    prior = partial(_from_cube, problem)
    sampler = nautilus.Sampler(prior, problem.vectorised, problem.size, vectorized=True, seed=seed)
    sampler.run(discard_exploration=True)
    return sampler.log_z, sampler.n_eff**-0.5, int(sampler.n_like)


def with_pocomc(problem: Problem, seed: int) -> Estimate:
    import pocomc
    from scipy.stats import uniform

    prior = pocomc.Prior([uniform(problem.low, problem.high - problem.low)] * problem.size)
    sampler = pocomc.Sampler(
        prior, problem.vectorised, vectorize=True, flow="nsf3", random_state=seed
    )
    sampler.run(progress=False)
    return *map(float, sampler.evidence()), int(sampler.calls)


SAMPLERS = {
    "ours": partial(with_ours, draws=1000),
    "ours-long": partial(with_ours, draws=10_000),
    "dynesty": with_dynesty,
    "nautilus": with_nautilus,
    "pocomc": with_pocomc,
}
