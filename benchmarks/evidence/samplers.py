"""Each sampler returns log Z, its own estimate of the error, and the likelihood's evaluations."""

from functools import partial
from unittest import mock

import numpy as np
import torch

import pyro_involutive as pi
from pyro_involutive.steps.batches import Batch
from pyro_involutive.steps.runner import Runner
from pyro_involutive.tempering.scan import Scan

from .problems import Problem

Estimate = tuple[float, float, int]


def with_ours(problem: Problem, seed: int, draws: int) -> Estimate:
    """It counts the gradients of all steps, warm-up's too, and a value for each rung in a scan."""
    run, calls = Runner.run, []

    def counted(runner: Runner, most: int) -> Batch:
        core, batch = runner.step.core, run(runner, most)
        rungs = int(core.rungs.used) if isinstance(core, Scan) else 0
        calls.append(batch.info.steps.sum() + batch.size * rungs)
        return batch

    torch.set_default_dtype(torch.float64)
    kernel = pi.Tempering(pi.NUTS(problem.model))
    with mock.patch.object(Runner, "run", counted):
        data = pi.sample(kernel, num_samples=draws, num_chains=1, seed=seed, progress=False)
    return *pi.evidence(data), int(sum(calls))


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
