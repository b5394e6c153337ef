"""The speed of reversible jumps: a long run, the cost of a sweep, and a race with BayesBay."""

import time
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi
from examples import change_points

from . import accuracy
from .harness import in_new_process, print_header, print_row, report, worker_parser

SWEEPS, WARMUP = 50_000, 1000
PRIOR = dist.Gamma(torch.tensor(1.0, dtype=torch.float64), 0.5)
_SEEDED = np.random.default_rng(0)
PIECES = (0, 40, 3.0), (40, 75, 0.7), (75, 100, 2.0)
TIMES = np.concatenate([_SEEDED.uniform(a, b, int((b - a) * rate)) for a, b, rate in PIECES])
X, NOISE, MAX_CELLS = np.linspace(0, 10, 100), 0.4, 15
Y = np.select([X < 3, X < 7], [1.0, -1.0], 0.5) + _SEEDED.normal(0, NOISE, 100)


def counts_of(kernel, site, *args):
    mcmc = pyro.infer.MCMC(kernel, SWEEPS, WARMUP, disable_progbar=True)
    mcmc.run(*args)
    return mcmc.get_samples()[site].numpy()


def change_point_counts():
    return counts_of(change_points.kernel(100.0, PRIOR), "count", torch.tensor(TIMES), 100.0, PRIOR)


def voronoi(x, y):
    """A function that is constant on each of 1 to `MAX_CELLS` cells."""
    count = pyro.sample("count", dist.Categorical(torch.ones(MAX_CELLS + 1)))
    nuclei = pyro.sample("nuclei", pi.OrderedUniform(0.0, 10.0, count))
    levels = pyro.sample("levels", dist.Normal(0.0, 1.0).expand([int(count)]).to_event(1))
    if not len(levels):
        return pyro.factor("empty", torch.tensor(-torch.inf))
    cells = (x[:, None] > (nuclei[1:] + nuclei[:-1]) / 2).sum(1)
    return pyro.sample("y", dist.Normal(levels[cells], NOISE).to_event(1), obs=y)


def our_cells():
    marks = {"levels": dist.Normal(0.0, 1.0)}
    jump = pi.BirthDeath(voronoi, "count", "nuclei", dist.Uniform(0.0, 10.0), marks)
    moves = pi.RandomWalk(voronoi, sites=["nuclei"]), pi.HMC(voronoi, sites=["levels"])
    return counts_of(pi.Gibbs([jump, *moves]), "count", torch.tensor(X), torch.tensor(Y))


def bayesbay_cells(birth_from, step):
    import bayesbay as bb

    def forward(state):
        nuclei, levels = state["cells"]["discretization"], state["cells"]["levels"]
        return levels[np.searchsorted((nuclei[1:] + nuclei[:-1]) / 2, X)]

    cells = bb.discretization.Voronoi1D(
        "cells",
        vmin=0.0,
        vmax=10.0,
        perturb_std=4 * float(step),
        n_dimensions_min=1,
        n_dimensions_max=MAX_CELLS,
        parameters=[bb.prior.GaussianPrior("levels", 0.0, 1.0, perturb_std=float(step))],
        birth_from=birth_from,
    )
    target = bb.likelihood.Target("y", Y, covariance_mat_inv=NOISE**-2)
    likelihood = bb.likelihood.LogLikelihood(target, forward)
    inversion = bb.BayesianInversion(bb.parameterization.Parameterization(cells), likelihood, 1)
    inversion.run(None, 4 * (SWEEPS + WARMUP), 4 * WARMUP, save_every=4, verbose=False)
    return np.array(inversion.get_results()["cells.n_dimensions"])


def print_runs():
    print_header("run, cold", "seconds", "mean count", "its ESS", "per second")
    peers = [("bayesbay_cells", x, step) for x in ("prior", "neighbour") for step in (0.1, 0.3)]
    for run in ("change_point_counts",), ("our_cells",), *peers:
        seconds, mean, ess = in_new_process(__spec__.name, *run).values()
        figures = f"{seconds:.1f}", f"{mean:.2f}", f"{ess:.0f}", f"{ess / seconds:.1f}"
        print_row(" ".join(map(str, run)), *figures)


if __name__ == "__main__":
    options = worker_parser(__doc__).parse_args()
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    pyro.enable_validation(False)
    warnings.simplefilter("ignore")
    if options.worker:
        start = time.perf_counter()
        counts = globals()[options.worker[0]](*options.worker[1:]).astype(float)
        seconds = time.perf_counter() - start
        report(seconds=seconds, mean=counts.mean(), ess=float(accuracy.arviz.ess(counts[None])))
    else:
        print_runs()
