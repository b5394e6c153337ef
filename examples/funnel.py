"""Neal's funnel as it is written, by RMHMC and by Pyro's NUTS, which misses the neck."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist

import pyro_involutive as pi


def funnel():
    v = pyro.sample("v", dist.Normal(0.0, 3.0))
    with pyro.plate("rows", 9):
        pyro.sample("x", dist.Normal(0.0, (v / 2).exp()))


def main(draws=1000):
    figure, panels = plt.subplots(
        1, 2, figsize=(8, 3.6), sharex=True, sharey=True, layout="constrained"
    )
    kernels = {
        "RMHMC": pi.RMHMC(funnel, "softabs"),
        "Pyro's NUTS": pyro.infer.NUTS(funnel, jit_compile=True, ignore_jit_warnings=True),
    }
    for axes, (name, kernel) in zip(panels, kernels.items(), strict=True):
        mcmc = pyro.infer.MCMC(kernel, draws, draws // 2)
        mcmc.run()
        v, x = mcmc.get_samples()["v"], mcmc.get_samples()["x"]
        axes.plot(x[:, 0], v, ".", markersize=3)
        axes.axhline(-5, color="grey", linewidth=0.8)
        axes.set(
            xlabel="x[0]",
            xlim=(-15, 15),
            title=f"{name}: P(v < -5) = {(v < -5).double().mean():.3f}",
        )
    panels[0].set_ylabel("v")
    figure.suptitle("The true probability is 0.048")
    figure.savefig("funnel.png", dpi=110)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
