"""Rubin's eight schools: how much did coaching raise test scores?"""

import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

EFFECTS = torch.tensor([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = torch.tensor([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])


def model(effects, errors):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(effects)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effects", dist.Normal(theta, errors), obs=effects)


def main(draws=1000):
    mcmc = pyro.infer.MCMC(pi.NUTS(model), num_samples=draws, warmup_steps=draws)
    mcmc.run(EFFECTS, ERRORS)
    mcmc.summary()
    print("Path:", mcmc.diagnostics()["path"]["chain 0"])


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
