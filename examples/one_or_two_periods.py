"""Has a star one planet or two? The evidence of each model, from its radial velocities.

The star is seen at about the same hour each night, so each frequency has aliases. The posterior has
a mode for each choice of aliases, and for each order of the planets.
"""

import math

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

NIGHTS = 24


def velocity(days, frequencies, amplitudes):
    angles = 2 * math.pi * frequencies * days[:, None]
    return angles.sin() @ amplitudes[0] + angles.cos() @ amplitudes[1]


def simulate():
    days = torch.arange(NIGHTS) - NIGHTS / 2 + 0.02 * torch.randn(NIGHTS)
    truth = torch.tensor([0.11, 0.31]), torch.tensor([[2.0, 1.0], [1.0, -1.0]])
    return days, velocity(days, *truth) + 0.7 * torch.randn(NIGHTS)


def model(planets, days, y):
    frequencies = pyro.sample("frequencies", dist.Uniform(0.0, 1.5).expand([planets]).to_event(1))
    amplitudes = pyro.sample("amplitudes", dist.Normal(0.0, 2.0).expand([2, planets]).to_event(2))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 0.5))
    with pyro.plate("nights", len(y)):
        pyro.sample("y", dist.Normal(velocity(days, frequencies, amplitudes), noise), obs=y)


def main(draws=10_000):
    data = simulate()
    figure, panels = plt.subplots(2, figsize=(7, 4), sharex=True, layout="constrained")
    for planets, axes in enumerate(panels, 1):
        mcmc = pyro.infer.MCMC(pi.Tempering(pi.NUTS(model)), draws, 1000)
        mcmc.run(planets, *data)
        log_z, error = pi.evidence(mcmc)
        print(title := f"{planets} planet{'s' * (planets > 1)}: log Z = {log_z:.2f} ± {error:.2f}")
        axes.hist(mcmc.get_samples()["frequencies"].flatten(), 300, range=(0, 1.5), density=True)
        axes.set(title=title, ylabel="posterior density")
    panels[1].set_xlabel("cycles per day")
    figure.savefig("one_or_two_periods.png", dpi=110)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
