"""BoTorch's SAAS model at its own settings, from a cold start: ours, NumPyro's and Pyro's."""

import itertools
import math
import time
from statistics import geometric_mean
from unittest import mock

import numpy as np
import pyro
import torch
from botorch import fit
from botorch.models.fully_bayesian import MIN_INFERRED_NOISE_LEVEL, SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Standardize

import pyro_involutive as pi
from examples.sparse_gp import observe

from . import accuracy
from .harness import figure, keep_to_one_core, machine, report, table, worker_parser
from .records import measured

WARMUP, DRAWS, DEPTH = 512, 256, 6  # BoTorch's defaults, with a dense mass matrix


def with_pyro(gp, seed):
    """Return the draws of BoTorch's own fit, before it thins them, and its seconds.

    Pyro's JIT is its quicker setting, and our kernel ignores it.
    """
    pyro.set_rng_seed(seed)
    seen, postprocess = {}, gp.pyro_model.postprocess_mcmc_samples

    def noting(mcmc_samples):
        seen.update(mcmc_samples)
        return postprocess(mcmc_samples)

    with mock.patch.object(gp.pyro_model, "postprocess_mcmc_samples", noting):
        start = time.perf_counter()
        fit.fit_fully_bayesian_model_nuts(gp, disable_progbar=True, jit_compile=True)
    return seen, time.perf_counter() - start


def with_ours(gp, seed):
    with pi.replace_pyro_kernels():
        return with_pyro(gp, seed)


def with_numpyro(gp, seed):
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    numpyro.enable_x64()
    x, y = gp.pyro_model.train_X.numpy(), gp.pyro_model.train_Y.numpy()[:, 0]

    def model():
        scale = numpyro.sample("outputscale", dist.Gamma(2.0, 0.15))
        mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
        noise = numpyro.sample("noise", dist.Gamma(0.9, 10.0)) + MIN_INFERRED_NOISE_LEVEL
        shrinkage = numpyro.sample("kernel_tausq", dist.HalfCauchy(0.1))
        weights = numpyro.sample("_kernel_inv_length_sq", dist.HalfCauchy(jnp.ones(x.shape[1])))
        z = (x - x.mean(0)) * jnp.sqrt(shrinkage * weights)
        norms = (z**2).sum(1)
        r = math.sqrt(5) * jnp.sqrt(jnp.maximum(norms[:, None] + norms - 2 * z @ z.T, 1e-30))
        covariance = scale * (1 + r + r**2 / 3) * jnp.exp(-r) + noise * jnp.eye(len(x))
        numpyro.sample("Y", dist.MultivariateNormal(jnp.full(len(x), mean), covariance), obs=y)

    kernel = numpyro.infer.NUTS(model, dense_mass=True, max_tree_depth=DEPTH)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    start = time.perf_counter()
    mcmc.run(jax.random.PRNGKey(seed))
    draws = {name: np.asarray(x) for name, x in mcmc.get_samples().items()}
    return draws, time.perf_counter() - start


SAMPLERS = {"ours": with_ours, "NumPyro": with_numpyro, "Pyro": with_pyro}

POINTS = (50, 200)


def measure(sampler: str, points: str, seed: str) -> None:
    """One core is the peers' best setting, since their threads slow such small matrices down."""
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    keep_to_one_core()
    x, y = observe(int(points), int(seed))
    gp = SaasFullyBayesianSingleTaskGP(x, y, outcome_transform=Standardize(1))
    draws, seconds = SAMPLERS[sampler](gp, int(seed))
    columns = accuracy.columns(draws)
    report(seconds=seconds, least=accuracy.least_ess(columns), median=accuracy.median_ess(columns))


def compare(samplers=SAMPLERS, seeds=3):
    """Return a table, and for each sampler our ratio to it at each number of points."""
    rows, rates = [], {sampler: [] for sampler in samplers}
    for points, sampler in itertools.product(POINTS, samplers):
        runs = [measured("benchmarks.saas", sampler, points, seed) for seed in range(seeds)]
        keys = "seconds", "least", "median"
        seconds, least, median = (geometric_mean(run[key] for run in runs) for key in keys)
        rates[sampler].append(least / seconds)
        rows.append([points, sampler, *map(figure, (seconds, least, median, least / seconds))])
    header = ["points", "sampler", "seconds", "least ESS", "median ESS", "least ESS per second"]
    return table(header, rows), {name: np.divide(rates["ours"], x) for name, x in rates.items()}


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument(
        "--peers", nargs="*", choices=list(SAMPLERS)[1:], default=list(SAMPLERS)[1:]
    )
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    options = parser.parse_args()
    if options.worker:
        measure(*options.worker)
    else:
        print(machine(), compare(["ours", *options.peers], options.seeds)[0], sep="\n\n")
