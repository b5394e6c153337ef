"""An SIR epidemic behind SciPy's ODE solver, which has no gradient. Warm-up emulates it."""

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.integrate import odeint

import pyro_involutive as pi

DAYS = np.arange(0.0, 40.0, 2.0)


@pi.black_box
def infected(rates):
    def change(state, day):
        infections = rates[0] * state[0] * state[1] / 1000
        return -infections, infections - rates[1] * state[1]

    return odeint(change, (995.0, 5.0), DAYS)[:, 1]


def model(cases):
    rates = pyro.sample("rates", dist.LogNormal(torch.tensor([-1.0, -2.0]), 0.5).to_event(1))
    pyro.sample("cases", dist.Poisson(infected(rates)).to_event(1), obs=cases)


def main(draws=2000):
    cases = torch.poisson(infected(torch.tensor([0.5, 0.15])))
    kernel = pi.SurrogateHMC(model)
    mcmc = pyro.infer.MCMC(kernel, draws, warmup_steps=400)
    mcmc.run(cases)
    mcmc.summary()
    print(kernel.surrogate.report)
    print("Solves after warm-up:", kernel.diagnostics()["solver calls"])

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 3.2), width_ratios=(2, 1), layout="constrained"
    )
    for rates in mcmc.get_samples(30)["rates"]:
        left.plot(DAYS, infected(rates), color="C0", alpha=0.2)
    left.plot(DAYS, cases, "k.")
    left.set(xlabel="day", ylabel="infected")
    right.plot(*mcmc.get_samples()["rates"].T, ".", markersize=2)
    right.plot(0.5, 0.15, "k+", markersize=12)
    right.set(xlabel="infection rate", ylabel="recovery rate")
    figure.savefig("epidemic.png", dpi=110)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
