"""Rubin's eight schools: how much did coaching raise test scores?"""

import matplotlib.pyplot as plt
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

    samples, schools = mcmc.get_samples(), torch.arange(1.0, 9.0)
    theta = samples["theta"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    left.errorbar(schools - 0.1, EFFECTS, ERRORS, fmt="o", color="grey", label="measured ± sd")
    left.errorbar(schools + 0.1, theta.mean(0), theta.std(0), fmt="o", label="posterior ± sd")
    left.set(xlabel="school", ylabel="effect", ylim=(-22, 52))
    left.legend(frameon=False, loc="upper right", ncols=2)
    right.plot(theta[:, 0] - samples["mu"], samples["tau"], ".", markersize=3)
    right.set(xlabel="theta[0] − mu", ylabel="tau", yscale="log")
    figure.savefig("eight_schools.png", dpi=110)
    print("The plot is in eight_schools.png.")


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
