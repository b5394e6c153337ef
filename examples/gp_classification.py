"""GP classification with a latent length scale, which InfHMC moves in a second block."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi


def model(x, labels):
    length = pyro.sample("length", dist.LogNormal(0.0, 1.0))
    covariance = 4 * (-(((x[:, None] - x) / length) ** 2) / 2).exp() + 1e-4 * torch.eye(len(x))
    f = pyro.sample("f", dist.MultivariateNormal(torch.zeros(len(x)), covariance))
    pyro.sample("labels", dist.Bernoulli(logits=f).to_event(1), obs=labels)


def main(draws=1000):
    x = torch.linspace(0, 10, 100)
    truth = (3 * x.sin()).sigmoid()
    labels = truth.bernoulli()
    mcmc = pyro.infer.MCMC(pi.InfHMC(model), draws, draws // 2)
    mcmc.run(x, labels)

    chances = mcmc.get_samples()["f"].sigmoid()
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 3.2), width_ratios=(3, 1), layout="constrained"
    )
    left.fill_between(
        x, *chances.quantile(torch.tensor([0.05, 0.95]), 0), alpha=0.3, label="90% band"
    )
    left.plot(x, chances.mean(0), label="posterior mean")
    left.plot(x, truth, "k", label="truth")
    left.plot(x, labels, "|", color="grey")
    left.set(xlabel="x", ylabel="P(label = 1)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    right.hist(mcmc.get_samples()["length"], 30, density=True)
    right.set(xlabel="length scale", ylabel="density")
    figure.savefig("gp_classification.png", dpi=110)


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    main()
