"""Green's change-point model: events whose rate jumps an unknown number of times."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi


def model(times, span, height_prior, use_data=True):
    count = pyro.sample("count", dist.Poisson(3.0))
    points = pyro.sample("points", pi.OrderedUniform(0.0, span, count))
    heights = pyro.sample("heights", height_prior.expand([int(count) + 1]).to_event(1))
    edges = torch.cat([points.new_zeros(1), points, points.new_full((1,), span)])
    lengths = edges.diff()
    # Green's prior keeps the points apart: they are every other one of 2 count + 1 uniforms.
    spacing = (2 * count + 2).lgamma() - (count + 1).lgamma() + (lengths / span).log().sum()
    pyro.factor("spacing", spacing)
    if use_data:
        events = (times < edges[:, None]).sum(1).diff()
        pyro.factor("events", (events * heights.log() - heights * lengths).sum())


def kernel(span, height_prior):
    jump = pi.BirthDeath(
        model, "count", "points", dist.Uniform(0.0, span), {"heights": height_prior}
    )
    return pi.Gibbs(
        [jump, pi.RandomWalk(model, sites=["points"]), pi.HMC(model, sites=["heights"])]
    )


def main(draws=3000):
    pieces = [(0, 40, 3.0), (40, 75, 0.7), (75, 100, 2.0)]
    times = torch.cat([a + (b - a) * torch.rand(int((b - a) * rate)) for a, b, rate in pieces])
    height_prior = dist.Gamma(1.0, 0.5)
    mcmc = pyro.infer.MCMC(kernel(100.0, height_prior), draws, draws // 3)
    mcmc.run(times, 100.0, height_prior)

    grid = torch.linspace(0, 100, 400)
    curves = torch.stack(
        [
            draw["heights"][torch.bucketize(grid, draw.get("points", grid[:0]))]
            for draw in pi.ragged(mcmc.get_samples())
        ]
    )
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 3.2), width_ratios=(3, 1), layout="constrained"
    )
    left.fill_between(
        grid, *curves.quantile(torch.tensor([0.05, 0.95]), 0), alpha=0.3, label="90% band"
    )
    left.plot(grid, curves.mean(0), label="posterior mean")
    left.stairs(
        [rate for *_, rate in pieces], [0, 40, 75, 100], baseline=None, color="black", label="truth"
    )
    left.plot(times, 0 * times, "|", color="grey")
    left.set(xlabel="time", ylabel="rate")
    left.legend()
    counts = mcmc.get_samples()["count"].long().bincount()
    right.bar(range(len(counts)), counts / draws)
    right.locator_params("x", integer=True)
    right.set(xlabel="change points", ylabel="probability")
    figure.savefig("change_points.png", dpi=110)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
