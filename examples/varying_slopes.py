"""Correlated intercepts and slopes by group, written centred, with and without learned coordinates.

The groups hardly differ in their slopes, so the posterior has a narrow neck where their scale is
small.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

GROUPS, ROWS = 30, 300


def simulate():
    group, x = torch.randint(GROUPS, (ROWS,)), torch.randn(ROWS)
    effects = torch.tensor([1.0, 0.5]) + torch.randn(GROUPS, 2) * torch.tensor([1.0, 0.05])
    return group, x, effects[group, 0] + effects[group, 1] * x + torch.randn(ROWS)


def model(group, x, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
    scale = pyro.sample("scale", dist.HalfNormal(2.0).expand([2]).to_event(1))
    root = scale[:, None] * pyro.sample("correlation", dist.LKJCholesky(2, 2.0))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("groups", GROUPS):
        effects = pyro.sample("effects", dist.MultivariateNormal(mean, scale_tril=root))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(effects[group, 0] + effects[group, 1] * x, noise), obs=y)


def main(draws=1000):
    data = simulate()
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
    for axes, reparam in zip(panels, ("auto", False), strict=True):
        mcmc = pyro.infer.MCMC(pi.NUTS(model, reparam=reparam), draws, draws)
        mcmc.run(*data)
        counts = mcmc.kernel.diagnostics()
        print(counts.get("reparam", "The sites as they are written"))
        axes.semilogy(mcmc.get_samples()["scale"][:, 1], linewidth=0.5)
        axes.set(xlabel="draw", title=f"reparam={reparam!r}: {counts['steps']:,} gradients")
    panels[0].set_ylabel("scale of the slopes")
    figure.savefig("varying_slopes.png", dpi=110)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
