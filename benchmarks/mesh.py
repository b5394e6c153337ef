"""Acceptance at one fixed step size as the mesh is refined."""

import argparse
import warnings

import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

from .harness import print_header, print_row

SIZES = [64, 256, 1024, 4096, 16384, 65536]
FIXED = {"adapt_step_size": False}
PLAIN = FIXED | {"adapt_mass_matrix": False}
SETTINGS = {
    pi.PCN: FIXED | {"step_size": 0.3},
    pi.InfMALA: FIXED | {"step_size": 0.4},
    pi.InfHMC: FIXED | {"step_size": 0.4, "num_steps": 3},
    pi.RandomWalk: PLAIN | {"step_size": 0.015},
    pi.HMC: PLAIN | {"step_size": 0.05, "num_steps": 3},
}


def model(spectrum):
    """A rough field on a circle, seen with noise at eight places."""
    field = pyro.sample("field", pi.StationaryField(0.0, spectrum=spectrum))
    seen = field[:: len(field) // 8]
    pyro.sample("y", dist.Normal(seen, 0.5).to_event(1), obs=torch.arange(8.0).sin())


def acceptance(kernel, size, draws):
    """Return the acceptance rate of a chain that starts at a draw of the prior."""
    spectrum = 0.3 * size / (1 + torch.fft.fftfreq(size, 1 / size) ** 2)
    kernel = kernel(model, init_strategy=pyro.infer.autoguide.init_to_sample, **SETTINGS[kernel])
    kernel.setup(100, spectrum)
    params = kernel.initial_params
    for _ in range(100):
        params = kernel.sample(params)
    for _ in range(draws):
        params = kernel.sample(params)
    with warnings.catch_warnings(action="ignore"):  # A collapsed chain warns that it never moved.
        return kernel.diagnostics()["acceptance rate"]


def plot(rates, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
    for name, values in rates.items():
        axes.semilogx(
            SIZES, values, "o--" if name in ("RandomWalk", "HMC") else "o-", base=2, label=name
        )
    axes.set(
        xlabel="grid points",
        ylabel="acceptance rate",
        ylim=(-0.03, 1),
        title="One fixed step size per kernel",
    )
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def compare(draws, path):
    print_header("kernel", *(f"{size:,}" for size in SIZES))
    rates = {}
    for kernel, settings in SETTINGS.items():
        count = draws // 10 if "adapt_mass_matrix" in settings else draws
        rates[kernel.__name__] = [acceptance(kernel, size, count) for size in SIZES]
        print_row(kernel.__name__, *(f"{rate:.2f}" for rate in rates[kernel.__name__]))
    plot(rates, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=3000)
    parser.add_argument("--plot", default="mesh.png")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    compare(options.draws, options.plot)
