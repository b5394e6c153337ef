"""How setup, time per gradient and memory grow with rows, latents and the length of a loop."""

import sys
import time
import warnings
from statistics import geometric_mean

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import init_to_uniform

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


def runge_kutta(y):
    """Lotka and Volterra's equations, with a step of RK4 for each observation."""
    rates = pyro.sample("rates", dist.LogNormal(torch.tensor([0.0, -3, 0, -3]), 0.3).to_event(1))
    z = pyro.sample("start", dist.LogNormal(torch.tensor([3.0, 2.0]), 0.3).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))

    def slope(z):
        return z * torch.stack([rates[0] - rates[1] * z[1], rates[3] * z[0] - rates[2]])

    path, h = [], 0.05
    for _ in y:
        a = slope(z)
        b = slope(z + h / 2 * a)
        c = slope(z + h / 2 * b)
        z = z + h / 6 * (a + 2 * b + 2 * c + slope(z + h * c))
        path.append(z[0])
    pyro.sample("y", dist.Normal(torch.stack(path), noise).to_event(1), obs=20 + y)


def hidden_markov(y):
    chances = pyro.sample("chances", dist.Dirichlet(torch.ones(3, 3)).to_event(1))
    means = pyro.sample("means", dist.Normal(torch.arange(-1.0, 2.0), 1.0).to_event(1))
    state = 0
    for t in pyro.markov(range(len(y))):
        fn = dist.Categorical(chances[state])
        state = pyro.sample(f"state {t}", fn, infer={"enumerate": "parallel"})
        pyro.sample(f"y {t}", dist.Normal(means[state], 0.5), obs=y[t])


SIZES = {
    rows: (10**5, 10**6),
    latents: (10**4, 10**5),
    loop: (250, 2500, 25000),
    runge_kutta: (100,),
    hidden_markov: (100,),
}


def measure(name, size, seed, checkout=None):
    """Setup lasts until all that a step needs has been compiled."""
    sys.path[:0] = [checkout] if checkout else []
    from pyro_involutive import NUTS

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(int(seed))
    kernel = NUTS(globals()[name], init_strategy=init_to_uniform)  # No search is timed.
    before, y = peak_megabytes(), torch.randn(int(size))
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        kernel.setup(40, y)
        path = kernel.diagnostics()["path"]
    figures = {"setup": time.perf_counter() - start, "path": path}
    if path == "native":
        params = kernel.initial_params
        for _ in range(40):
            params = kernel.sample(params)
        start = time.perf_counter()
        for _ in range(30):
            params = kernel.sample(params)
        figures["step"] = (time.perf_counter() - start) / kernel.diagnostics()["steps"]
    report(**figures, megabytes=peak_megabytes() - before)


def mean(runs, figure):
    return geometric_mean(run[figure] for run in runs)


def compare(seeds, checkout):
    figures = "seconds of setup", "µs per step", "MB above the imports"
    print_header("size", "path", *figures, *["the checkout's setup", "ratio"] * bool(checkout))
    for model, size in ((model, size) for model, sizes in SIZES.items() for size in sizes):
        runs, others = [], []
        for seed in seeds:
            runs.append(in_new_process(*(call := (__spec__.name, model.__name__, size, seed))))
            others += [in_new_process(*call, checkout)] if checkout else []
        setup, path = mean(runs, "setup"), runs[0]["path"]
        step = f"{1e6 * mean(runs, 'step'):,.0f}" if path == "native" else ""
        cells = [path, f"{setup:.1f}", step, f"{mean(runs, 'megabytes'):.0f}"]
        if checkout:
            cells += [f"{mean(others, 'setup'):.1f}", f"{mean(others, 'setup') / setup:.1f}"]
        print_row(f"{model.__name__}, {size:,}", *cells)


if __name__ == "__main__":
    parser = worker_parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--beside", metavar="FOLDER", help="a checkout of another version")
    options = parser.parse_args()
    measure(*options.worker) if options.worker else compare(options.seeds, options.beside)
