"""`RMHMC` on centred groups with one observation each, beside `NUTS` on the non-centred form."""

import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

from . import accuracy
from .harness import in_new_process, print_header, print_row, report, worker_parser
from .runs import run

SIZES, WARMUP, DRAWS = (8, 60, 500), 1000, 4000
NECK = 0.1  # the share of the posterior of the scale that counts as its neck


def observations(size):
    return 1 + 1.1 * torch.randn(size, generator=torch.Generator().manual_seed(size))


def groups(size, is_centred):
    seen = observations(size)

    def model():
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(2.0))
        with pyro.plate("groups", size):
            x = pyro.sample("x", dist.Normal(mu, tau) if is_centred else dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(x if is_centred else mu + tau * x, 1.0), obs=seen)

    return model


def top_of_neck(size):
    """By quadrature, with the groups and their mean integrated out."""
    tau, seen = torch.linspace(0, 20, 20_001)[1:], observations(size)
    variance = 1 + tau**2
    heights = dist.Normal(0.0, (25 + variance / size).sqrt()).log_prob(seen.mean())
    heights -= (size - 1) * (variance.log() + seen.var() / variance) / 2
    weights = (heights + dist.HalfCauchy(2.0).log_prob(tau)).softmax(0)
    return float(tau[weights.cumsum(0) > NECK][0])


KERNELS = {
    "NUTS, non-centred": lambda size: pi.NUTS(groups(size, False), reparam=False),
    "RMHMC": lambda size: pi.RMHMC(groups(size, True)),
    "RMHMC, diagonal": lambda size: pi.RMHMC(groups(size, True), "diagonal"),
}

if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    if worker := worker_parser(__doc__).parse_args().worker:
        found = run(KERNELS[worker[0]](size := int(worker[1])), WARMUP, DRAWS)
        is_low = (found.draws["tau[1]"] < top_of_neck(size)).astype(float)
        error = (NECK * (1 - NECK) / accuracy.arviz.ess(is_low, method="mean")) ** 0.5
        report(
            rate=f"{accuracy.least_ess(found.draws) / found.seconds:.0f}",
            step=f"{1e6 * found.sampling_seconds / found.diagnostics['steps']:.1f}",
            neck=f"{is_low.mean():.3f} ± {error:.3f}",
        )
    else:
        print_header("groups", "kernel", "least ESS/s, cold", "µs per step", "share in the neck")
        for size in SIZES:
            for name in KERNELS:
                print_row(size, name, *in_new_process(__spec__.name, name, size).values())
