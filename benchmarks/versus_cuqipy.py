"""Our function-space samplers beside CUQIpy's pCN, on GP regression with 1,000 points."""

import os
import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

from . import accuracy
from .harness import in_new_process, print_header, print_row, report, worker_parser
from .runs import run

SIZE, STRIDE, NOISE = 1000, 50, 0.5
WARMUP, DRAWS = 1000, 8000

GRID = np.linspace(0, 1, SIZE)
SCALED = np.sqrt(3) * abs(GRID[:, None] - GRID) / 0.2
COVARIANCE = (1 + SCALED) * np.exp(-SCALED) + 1e-8 * np.eye(SIZE)  # Matérn 3/2
SEEN = np.sin(7 * GRID[::STRIDE]) + NOISE * np.random.default_rng(0).standard_normal(SIZE // STRIDE)
WATCHED = slice(STRIDE // 2, None, STRIDE)


def model():
    f = pyro.sample("f", dist.MultivariateNormal(torch.zeros(SIZE), torch.from_numpy(COVARIANCE)))
    pyro.sample("y", dist.Normal(f[::STRIDE], NOISE).to_event(1), obs=torch.from_numpy(SEEN))


def cuqipy():
    """An upper triangular root of the precision is the fastest form that CUQIpy samples rightly."""
    import cuqi

    np.random.seed(0)
    start = time.perf_counter()
    root = np.linalg.cholesky(np.linalg.inv(COVARIANCE)).T
    f = cuqi.distribution.Gaussian(np.zeros(SIZE), sqrtprec=root, name="f")
    forward = cuqi.model.Model(lambda f: f[::STRIDE], len(SEEN), SIZE)
    y = cuqi.distribution.Gaussian(forward(f), NOISE**2, name="y")
    sampler = cuqi.sampler.PCN(
        cuqi.distribution.JointDistribution(f, y)(y=SEEN), scale=0.2, initial_point=np.zeros(SIZE)
    )
    sampler.star_acc = 0.25
    sampler.warmup(WARMUP).sample(DRAWS)
    return sampler.get_samples().samples.T[-DRAWS:], time.perf_counter() - start


def measure(name, seed):
    torch.set_default_dtype(torch.float64)
    if name == "CUQIpy":
        draws, seconds = cuqipy()
    else:
        result = run(getattr(pi, name)(model), WARMUP, DRAWS, int(seed))
        draws, seconds = np.concatenate(list(result.draws.values())).T, result.seconds
    watched = accuracy.columns({"f": draws[:, WATCHED]})
    gram = COVARIANCE[::STRIDE, ::STRIDE] + NOISE**2 * np.eye(len(SEEN))
    truth = (COVARIANCE[:, ::STRIDE] @ np.linalg.solve(gram, SEEN))[WATCHED]
    errors = [
        abs(x.mean() - mean) / accuracy.arviz.mcse(x).item()
        for x, mean in zip(watched.values(), truth, strict=True)
    ]
    report(seconds=seconds, ess=accuracy.least_ess(watched), error=max(errors))


def over_seeds(name):
    """At this length pCN's ESS varies by a factor of five, and our runs are cheap to repeat."""
    runs = [in_new_process(__spec__.name, name, seed) for seed in range(5 if name == "PCN" else 1)]
    means = {key: np.mean([run[key] for run in runs]) for key in ("seconds", "ess")}
    return means | {"error": max(run["error"] for run in runs)}


def compare():
    os.environ["TQDM_DISABLE"] = "1"
    print_header("sampler", "seconds", "least ESS", "ESS/s", "ratio", "worst error of a mean")
    peer = in_new_process(__spec__.name, "CUQIpy", 0)
    for name in ("CUQIpy's pCN", "PCN", "InfHMC", "GeometricInfHMC"):
        result = peer if name.startswith("CUQIpy") else over_seeds(name)
        rate = result["ess"] / result["seconds"]
        ratio = rate * peer["seconds"] / peer["ess"]
        print_row(
            name,
            f"{result['seconds']:.1f}",
            f"{result['ess']:.0f}",
            f"{rate:.1f}",
            f"{ratio:.1f}",
            f"{result['error']:.1f}",
        )


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    worker = parser.parse_args().worker
    measure(*worker) if worker else compare()
