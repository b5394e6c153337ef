"""A log-Gaussian Cox process on a 64 x 64 grid, with a prior that never forms its covariance."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi

SIZE = 64


def prior():
    """The field wraps around, so it gets a margin of which no one sees anything."""
    distances = pi.StationaryField.distances((96, 96), spacing=1 / SIZE)
    return pi.StationaryField(-1.0, (-distances / 0.12).exp())


def model(counts):
    field = pyro.sample("field", prior())[:SIZE, :SIZE]
    pyro.sample("counts", dist.Poisson(field.exp()).to_event(2), obs=counts)


def main(draws=500):
    truth = prior().sample()[:SIZE, :SIZE]
    counts = dist.Poisson(truth.exp()).sample()
    mcmc = pyro.infer.MCMC(pi.InfHMC(model), draws, draws // 2)
    mcmc.run(counts)

    fields = mcmc.get_samples()["field"][:, :SIZE, :SIZE]
    images = {
        "true log intensity": truth,
        "counts": counts,
        "posterior mean": fields.mean(0),
        "posterior sd": fields.std(0),
    }
    figure, panels = plt.subplots(1, 4, figsize=(11, 2.5), layout="constrained")
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        limits = (truth.min(), truth.max()) if title == "posterior mean" else None
        figure.colorbar(axes.imshow(image, clim=limits))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("cox_process.png", dpi=110)


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    main()
