"""How setup, time per gradient and memory grow with rows, latents and the length of a loop."""

import time
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_uniform

import pyro_involutive as pi

from .harness import in_new_process, peak_megabytes, print_header, print_row, report, worker_parser


def rows(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    pyro.sample("y", dist.StudentT(4.0, mu, sigma).expand(y.shape).to_event(1), obs=y)


def latents(y):
    with pyro.plate("rows", len(y)):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.StudentT(4.0, x), obs=y)


def loop(y):
    """Exponential smoothing: three operations a turn, and about five for their gradient."""
    weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
    levels = [0 * weight]
    for value in y[:-1]:
        levels.append(levels[-1] + weight * (value - levels[-1]))
    pyro.sample("y", dist.Normal(torch.stack(levels), 1.0).to_event(1), obs=y)


SIZES = {rows: (10**5, 10**6), latents: (10**4, 10**5), loop: (250, 2500, 25000)}


def measure(name, size):
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    kernel = pi.NUTS(globals()[name], init_strategy=init_to_uniform)  # No search is timed.
    before, y = peak_megabytes(), torch.randn(int(size))
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        kernel.setup(40, y)
    figures = {"setup": time.perf_counter() - start, "path": kernel.diagnostics()["path"]}
    if figures["path"] == "native":
        params = kernel.initial_params
        for _ in range(40):
            params = kernel.sample(params)
        start = time.perf_counter()
        for _ in range(30):
            params = kernel.sample(params)
        figures["gradient"] = (time.perf_counter() - start) / kernel.diagnostics()["steps"]
    report(**figures, megabytes=peak_megabytes() - before)


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    if worker := parser.parse_args().worker:
        measure(*worker)
    else:
        print_header("size", "path", "seconds of setup", "µs per step", "MB above the imports")
        for model, sizes in SIZES.items():
            for size in sizes:
                result = in_new_process(__spec__.name, model.__name__, size)
                print_row(
                    f"{model.__name__}, {size:,}",
                    result["path"],
                    f"{result['setup']:.1f}",
                    f"{1e6 * result['gradient']:,.0f}" if "gradient" in result else "",
                    f"{result['megabytes']:.0f}",
                )
