"""Gaussian priors whose hyperparameters face strong data, from two chains of 1,000 + 3,000."""

import math
import time

import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

from . import accuracy
from .harness import print_header, print_row

_SEEDED = torch.Generator().manual_seed(0)
NOISE, JITTER = 0.05, 1e-6


def signal(x):
    return (8 * x).sin() + (19 * x).cos() / 2


X = torch.rand(100, generator=_SEEDED, dtype=torch.float64)
Y = signal(X) + NOISE * torch.randn(100, generator=_SEEDED, dtype=torch.float64)
_CANDIDATES, _CHANCES = torch.rand(2, 6000, generator=_SEEDED, dtype=torch.float64)
EVENTS = _CANDIDATES[_CHANCES.log() < signal(_CANDIDATES) - 1.5]


def scales():
    length = pyro.sample("length", dist.LogNormal(-1.5, 1.0))
    return length, pyro.sample("amplitude", dist.LogNormal(0.0, 1.0))


def matern(length, amplitude):
    r = math.sqrt(5) * (X[:, None] - X).abs() / length
    return amplitude**2 * (1 + r + r**2 / 3) * (-r).exp() + JITTER * torch.eye(len(X))


def regression():
    f = pyro.sample("f", dist.MultivariateNormal(torch.zeros_like(X), matern(*scales())))
    pyro.sample("y", dist.Normal(f, NOISE).to_event(1), obs=Y)


def regression_by_quadrature():
    """The posterior means of the logarithms."""
    grid = torch.cartesian_prod(torch.linspace(-3, 0.5, 50), torch.linspace(-1.5, 3.5, 50))
    covariances = (matern(*point.exp()) + NOISE**2 * torch.eye(len(X)) for point in grid)
    heights = torch.stack([dist.MultivariateNormal(0 * X, x).log_prob(Y) for x in covariances])
    weights = (heights - (grid - torch.tensor([-1.5, 0.0])).square().sum(1) / 2).softmax(0)
    return dict(zip(("length", "amplitude"), (weights @ grid).tolist(), strict=True))


def counts(size):
    """A Cox process on the first half of a periodic Matérn field of `size` points."""
    length, amplitude = scales()
    shape = (5 / length**2 + (2 * math.pi * torch.fft.fftfreq(size, 2 / size)) ** 2) ** -3
    f = pyro.sample("f", pi.StationaryField(7.0, spectrum=amplitude**2 * shape / shape.mean()))
    seen = (EVENTS * size / 2).long().bincount(minlength=size // 2).double()
    pyro.sample("y", dist.Poisson(f[: size // 2].exp() * 2 / size).to_event(1), obs=seen)


def measure(kernel, *args):
    start = time.perf_counter()
    result = pi.sample(kernel, *args, num_samples=3000, num_chains=2, seed=0, progress=False)
    draws = {name: result.posterior[name].values for name in ("length", "amplitude")}
    return {name: torch.tensor(x).log() for name, x in draws.items()}, time.perf_counter() - start


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    truth = regression_by_quadrature()
    print_header("model", "kernel", "ESS of length", "of amplitude", "worst error", "seconds")
    for model, args in ((regression, ()), (counts, (256,)), (counts, (4096,))):
        for kernel in (pi.PCN, pi.InfHMC, pi.GeometricInfHMC):
            draws, seconds = measure(kernel(model), *args)
            sizes = {name: float(accuracy.arviz.ess(x.numpy())) for name, x in draws.items()}
            errors = (
                abs(x.mean() - truth[n]) / x.std() * sizes[n] ** 0.5 for n, x in draws.items()
            )
            print_row(
                " ".join([model.__name__, *map(str, args)]),
                kernel.__name__,
                *(f"{size:,.0f}" for size in sizes.values()),
                "" if args else f"{max(errors):.1f}",
                f"{seconds:.0f}",
            )
