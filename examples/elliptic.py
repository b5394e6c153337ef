"""Find a membrane's stiffness from its deflection, through a NumPy solver and its adjoint."""

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi
from examples.membrane_solver import Membrane

solver = Membrane(cells=16)
measure = pi.black_box(solver.measure, solver.vjp, failures=np.linalg.LinAlgError)


def model(deflections):
    centres = torch.cartesian_prod(torch.arange(8.0), torch.arange(8.0))
    prior = dist.MultivariateNormal(torch.zeros(64), (-torch.cdist(centres, centres) / 3).exp())
    stiffness = pyro.sample("log_stiffness", prior).exp()
    pyro.sample("deflections", dist.Normal(measure(stiffness), 0.02).to_event(1), obs=deflections)


def main(draws=500):
    truth = torch.zeros(8, 8)
    truth[1:3, 1:4], truth[4:7, 5:7] = -1.5, 1.5
    mcmc = pyro.infer.MCMC(pi.GeometricInfHMC(model), draws, draws)
    mcmc.run(measure(truth.flatten().exp()) + 0.02 * torch.randn(169))
    print("Solves after warm-up:", mcmc.diagnostics()["solver calls"]["chain 0"])

    fields = mcmc.get_samples()["log_stiffness"].view(-1, 8, 8)
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.6), layout="constrained")
    for axes, title, image in zip(
        panels, ("true log stiffness", "posterior mean"), (truth, fields.mean(0)), strict=False
    ):
        figure.colorbar(axes.imshow(image, cmap="RdBu", clim=(-1.8, 1.8)))
        axes.set_title(title)
    figure.colorbar(panels[2].imshow(fields.std(0)))
    panels[2].set_title("posterior sd")
    figure.savefig("elliptic.png", dpi=110)


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    main()
