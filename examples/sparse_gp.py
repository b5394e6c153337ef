"""BoTorch's fully Bayesian GP finds the six of thirty inputs that matter.

Its SAAS prior (Eriksson and Jankowiak, arXiv:2103.00349) shrinks most inverse length scales to
zero. BoTorch builds Pyro's NUTS itself, so `replace_pyro_kernels` is the only change to its use.
"""

import matplotlib.pyplot as plt
import pyro
import torch
from botorch.fit import fit_fully_bayesian_model_nuts
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Standardize
from botorch.test_functions import Hartmann

import pyro_involutive as pi

INPUTS = 30


def observe(size, seed):
    """Hartmann's function of the first six inputs, at quasi-random points."""
    x = torch.quasirandom.SobolEngine(INPUTS, scramble=True, seed=seed).draw(size).double()
    return x, Hartmann(negate=True)(x[:, :6])[:, None]


def main(draws=256):
    x, y = observe(150, seed=0)
    gp = SaasFullyBayesianSingleTaskGP(x, y.log(), outcome_transform=Standardize(1))
    with pi.replace_pyro_kernels():
        fit_fully_bayesian_model_nuts(gp, warmup_steps=2 * draws, num_samples=draws, thinning=4)

    x, y = observe(50, seed=1)
    with torch.no_grad():
        posterior, lengths = gp.posterior(x), gp.covar_module.base_kernel.lengthscale[:, 0]
        mean, sd = posterior.mixture_mean[:, 0], posterior.mixture_variance[:, 0].sqrt()
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 3.2), width_ratios=(2, 1), layout="constrained"
    )
    low, median, high = lengths.quantile(torch.tensor([0.05, 0.5, 0.95]).double(), 0)
    left.errorbar(range(1, INPUTS + 1), median, (median - low, high - median), fmt="o")
    left.set(xlabel="input", ylabel="length scale, with 90% interval", yscale="log")
    right.errorbar(y[:, 0].log(), mean, 2 * sd, fmt=".", alpha=0.6)
    right.axline((0, 0), slope=1, color="k")
    right.set(xlabel="logarithm of a held-out value", ylabel="prediction ± 2 sd")
    figure.savefig("sparse_gp.png", dpi=110)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    main()
