"""The peers. Each gives its draws with the axes chain, draw and parameter, its ESS and its solves.

emcee and tinyDA start at draws from our run, and tinyDA gets their covariance, all for nothing.
"""

import contextlib
import io
import math

import numpy as np
import torch
from scipy import stats

from .. import accuracy
from .problems import meshes

SOLVES, FINE_SOLVES, SUBCHAIN = 100_000, 1000, 6


def columns(draws):
    """Return the draws of each parameter, as the functions of `accuracy` take them."""
    return dict(enumerate(np.moveaxis(draws, -1, 0)))


def least_ess(draws):
    return accuracy.least_ess(columns(draws))


def counting(fn):
    def counted(x):
        counted.calls += 1
        return fn(x)

    counted.calls = 0
    return counted


def with_emcee(problem, starts):
    """Differential evolution, which beats the stretch move on these."""
    import emcee

    log_prior, log_likelihood = problem.log_prior, counting(problem.log_likelihood)

    def log_density(x):
        return prior + log_likelihood(x) if (prior := log_prior(x)) > -math.inf else prior

    walkers = max(32, 3 * starts.shape[1])
    sampler = emcee.EnsembleSampler(
        walkers, starts.shape[1], log_density, moves=emcee.moves.DEMove()
    )
    sampler.run_mcmc(starts[:walkers], SOLVES // walkers)
    draws = sampler.get_chain().swapaxes(0, 1)
    return draws, least_ess(problem.to_draws(draws)), log_likelihood.calls


def with_pocomc(problem, starts):
    """Its ESS is that of its importance weights, which takes its points as independent."""
    import pocomc

    log_likelihood = counting(problem.log_likelihood)
    torch.set_default_dtype(torch.float32)  # Its flows need that.
    sampler = pocomc.Sampler(
        pocomc.Prior(problem.priors), log_likelihood, flow="nsf3", random_state=0
    )
    sampler.run(n_total=4096, n_evidence=0, progress=False)
    torch.set_default_dtype(torch.float64)
    points, weights, *_ = sampler.posterior()
    ess, random = weights.sum() ** 2 / (weights @ weights), np.random.default_rng(0)
    return (
        random.choice(points, int(ess), p=weights / weights.sum())[None],
        ess,
        log_likelihood.calls,
    )


def _run_tinyda(factories, starts, steps, **options):
    import tinyDA

    proposal = tinyDA.GaussianRandomWalk(
        np.cov(starts.T), 2.38 / starts.shape[1] ** 0.5, adaptive=True
    )
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        chain = tinyDA.sample(factories, proposal, steps, 1, [starts[0]], **options)
    return np.array([link.parameters for link in chain["chain_l2_0" if options else "chain_0"]])[
        None
    ]


def with_tinyda(problem, starts):
    import tinyDA

    class Prior:
        logpdf, mean = staticmethod(problem.log_prior), starts.mean(0)

    class Likelihood:
        logpdf = loglike = staticmethod(float)

    log_likelihood = counting(problem.log_likelihood)
    factory = tinyDA.BlackBoxLinkFactory(log_likelihood, Prior(), Likelihood())
    draws = _run_tinyda(factory, starts, SOLVES)
    return draws, least_ess(problem.to_draws(draws)), log_likelihood.calls


def with_tinyda_levels(problem, starts):
    """Multilevel delayed acceptance with its adaptive error model."""
    import tinyDA

    factories, levels = [], meshes()
    for level in levels:
        kind = tinyDA.GaussianLogLike if level is levels[-1] else tinyDA.AdaptiveGaussianLogLike
        likelihood = kind(level.seen, level.noise**2 * np.eye(len(level.seen)))
        prior, solve = (
            stats.multivariate_normal(level.mean, level.covariance),
            counting(level.solve),
        )
        factories.append(tinyDA.BlackBoxLinkFactory(solve, prior, likelihood))
    options = {"subsampling_rate": SUBCHAIN, "adaptive_error_model": "state-independent"}
    draws = _run_tinyda(factories, starts, FINE_SOLVES, **options)
    return draws, least_ess(draws), solve.calls


PEERS = {"emcee": with_emcee, "tinyDA": with_tinyda, "pocoMC": with_pocomc}
