"""Train a surrogate of a large logistic regression once, save it, and sample with it."""

import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi


def model(x, y):
    weights = pyro.sample("weights", dist.Normal(0.0, 1.0).expand([x.size(1)]).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=x @ weights).to_event(1), obs=y)


def main(draws=2000):
    x = torch.randn(20_000, 10)
    y = (x @ torch.linspace(-1, 1, 10)).sigmoid().bernoulli()

    surrogate = pi.train_surrogate(model, x, y)
    print(surrogate.report)
    surrogate.save("surrogate.npz")

    kernel = pi.SurrogateHMC(model, pi.load_surrogate("surrogate.npz"))
    mcmc = pyro.infer.MCMC(kernel, draws, warmup_steps=100)
    mcmc.run(x, y)
    mcmc.summary()
    print(
        {
            cost: kernel.diagnostics()[cost]
            for cost in ("exact values", "exact gradients", "surrogate calls")
        }
    )


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
