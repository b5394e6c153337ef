import math

import numpy as np
import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroSample

import pyro_involutive as pi
from tests.statistics import assert_mean, assert_moments, run, samples

KERNELS = {
    "PCN": pi.PCN,
    "learned PCN": lambda model, **options: pi.PCN(model, learn_reference=True, **options),
    "InfMALA": pi.InfMALA,
    "InfHMC": pi.InfHMC,
    "wrong surrogate": lambda model, **options: pi.InfHMC(
        model, lambda f: 0.5 * f - 0.3, **options
    ),
    "geometric": pi.GeometricInfHMC,
    "geometric MALA": lambda model, **options: pi.GeometricInfHMC(model, num_steps=1, **options),
    "Gauss-Newton": lambda model, **options: pi.GeometricInfHMC(model, "gauss-newton", **options),
    "own curvature": lambda model, **options: pi.GeometricInfHMC(
        model, lambda f: 1 + f.sin()[None] / 2, **options
    ),
}
every_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


@every_kernel
def test_means_hierarchies_and_the_prior_counted_once(kernel):
    def model():
        shifted = pyro.sample("shifted", dist.Normal(3.0, 1.0))
        centred = pyro.sample("centred", dist.Normal(0.0, 1.0))
        f = pyro.sample("f", dist.Normal(pyro.sample("m", dist.Normal(2.0, 1.0)), 1.0))
        pyro.sample(
            "y",
            dist.Normal(torch.stack([shifted, centred, f]), 1.0).to_event(1),
            obs=torch.tensor([1.0, 2.0, 0.0]),
        )

    draws = samples(kernel(model), draws=8000, warmup=1000)
    columns = torch.stack([draws[name] for name in ("shifted", "centred", "m", "f")], 1)
    assert_moments(columns, [2, 1, 4 / 3, 2 / 3], [1 / 2, 1 / 2, 2 / 3, 2 / 3])


def assert_regression(kernel, prior, mean, covariance, draws=12000, noise=0.7):
    """Observe every other point of a field, and compare with the closed-form posterior."""

    def model():
        f = pyro.sample("f", prior()).flatten()
        pyro.sample("y", dist.Normal(f[::2], noise).to_event(1), obs=y)

    y = torch.linspace(-1, 2, len(mean[::2]))
    gain = covariance[:, ::2] @ (covariance[::2, ::2] + noise**2 * torch.eye(len(y))).inverse()
    mean, covariance = mean + gain @ (y - mean[::2]), covariance - gain @ covariance[::2]
    f = samples(kernel(model), draws=draws, warmup=1000)["f"].flatten(1)
    assert_mean(f, mean)
    assert_mean((f - mean)[:, :3, None] * (f - mean)[:, None], covariance[:3])


def squared_exponential(size):
    x = torch.linspace(0, 2, size)
    return (-((x[:, None] - x) ** 2)).exp() + 0.05 * torch.eye(size)


@every_kernel
@pytest.mark.slow
def test_gp_regression(kernel):
    mean, covariance = torch.linspace(0, 1, 6), squared_exponential(6)
    assert_regression(kernel, lambda: dist.MultivariateNormal(mean, covariance), mean, covariance)


def priors():
    mean, dense = torch.linspace(1, 2, 6), squared_exponential(6)
    factor, diagonal, wide = (
        dense[:, :2],
        torch.linspace(0.2, 1, 6),
        torch.arange(48.0).sin().view(6, 8),
    )
    kernel = (-pi.StationaryField.distances((2, 3), 0.5)).exp()
    circulant = torch.stack(
        [kernel.roll((i, j), (0, 1)).flatten() for i in range(2) for j in range(3)]
    )
    blocks = torch.stack([dense[:3, :3], 2 * dense[3:, 3:]])
    return mean, {
        "normal": (lambda: dist.Normal(mean, diagonal).to_event(1), diagonal.diag() ** 2),
        "precision": (
            lambda: dist.MultivariateNormal(mean, precision_matrix=dense),
            dense.inverse(),
        ),
        "scale_tril": (
            lambda: dist.MultivariateNormal(mean, scale_tril=dense.tril()),
            dense.tril() @ dense.tril().T,
        ),
        "batch": (
            lambda: dist.MultivariateNormal(mean.view(2, 3), blocks).to_event(1),
            torch.block_diag(*blocks),
        ),
        "low rank": (
            lambda: dist.LowRankMultivariateNormal(mean, factor, diagonal),
            factor @ factor.T + diagonal.diag(),
        ),
        "stationary": (lambda: pi.StationaryField(mean.view(2, 3), kernel), circulant),
        "operator": (lambda: pi.OperatorNormal(mean, wide.mv, [8]), wide @ wide.T),
    }


@pytest.mark.parametrize("kernel", [pi.InfHMC, pi.HMC])
@pytest.mark.parametrize(
    "name", ["normal", "precision", "scale_tril", "batch", "low rank", "stationary", "operator"]
)
@pytest.mark.slow
def test_each_form_of_prior(name, kernel):
    mean, forms = priors()
    assert_regression(kernel, forms[name][0], mean, forms[name][1], draws=3000)


@pytest.mark.filterwarnings("ignore:.*runs eagerly", "ignore::DeprecationWarning")
@pytest.mark.parametrize("form", ["kronecker", "low rank", "toeplitz", "kernel"])
def test_gpytorch_priors_keep_their_structure(form, monkeypatch):
    gpytorch = pytest.importorskip("gpytorch")
    import linear_operator
    from linear_operator import operators

    small, large = (linear_operator.to_linear_operator(squared_exponential(n)) for n in (2, 3))
    make = {
        "kronecker": lambda: operators.KroneckerProductLinearOperator(small, large),
        "low rank": lambda: operators.LowRankRootLinearOperator(
            squared_exponential(6)[:, :2]
        ).add_jitter(0.3),
        "toeplitz": lambda: operators.ToeplitzLinearOperator((-torch.arange(6.0) / 2).exp()),
        "kernel": lambda: gpytorch.kernels.MaternKernel(1.5)(torch.linspace(0, 3, 6)),
    }[form]
    covariance, mean = make().to_dense().detach(), torch.ones(6)
    if form != "kernel":
        monkeypatch.setattr(type(make()), "to_dense", None)
    assert_regression(
        pi.InfHMC,
        lambda: gpytorch.distributions.MultivariateNormal(mean, make()),
        mean,
        covariance,
        draws=1500,
    )


def test_a_plate_of_fields():
    def model():
        with pyro.plate("groups", 3):
            f = pyro.sample("f", pi.StationaryField(1.0, spectrum=torch.ones(2)))
            pyro.sample("y", dist.Normal(f[:, 0], 1.0), obs=torch.arange(3.0))

    assert_moments(samples(pi.InfHMC(model))["f"][:, :, 0], [0.5, 1.0, 1.5], 0.5)


def hierarchical():
    """The marginal of y is N(0, scale² K + I), so the posterior of the scale is one integral."""
    y, logs = torch.tensor([2.0, 2.5, 1.0, -1.0]), torch.linspace(-5, 4, 1001)
    marginal = dist.MultivariateNormal(
        torch.zeros(4), (2 * logs).exp()[:, None, None] * squared_exponential(4) + torch.eye(4)
    )
    weights = (marginal.log_prob(y) + dist.Gamma(3.0, 2.0).log_prob(logs.exp()) + logs).softmax(0)

    def model():
        scale = pyro.sample("scale", dist.Gamma(3.0, 2.0))
        f = pyro.sample(
            "f", dist.MultivariateNormal(torch.zeros(4), scale**2 * squared_exponential(4))
        )
        pyro.sample("y", dist.Normal(f, 1.0).to_event(1), obs=y)

    return model, weights @ logs.exp()


def in_gibbs(model):
    return pi.Gibbs([pi.PCN(model, sites=["f"]), pi.HMC(model, sites=["scale"])])


@pytest.mark.parametrize("kernel", [pi.PCN, pi.InfHMC, pi.GeometricInfHMC, in_gibbs])
@pytest.mark.slow
def test_hyperparameters(kernel):
    model, truth = hierarchical()
    mcmc = run(kernel(model), draws=6000)
    assert mcmc.get_samples().keys() == {"f", "scale"}
    assert [block["path"] for block in mcmc.kernel.diagnostics()["blocks"]] == ["native"] * 2
    assert_mean(mcmc.get_samples()["scale"], truth)


def test_the_latents_of_pyros_gp_module():
    x, y = torch.zeros(2, 1), torch.tensor([1.0, -1.0])
    regression = gp.models.GPRegression(
        x, y, gp.kernels.RBF(1), noise=torch.tensor(0.2), jitter=0.0
    )
    regression.X = PyroSample(dist.Normal(x, 1.0).to_event())
    gaps = torch.linspace(-9, 9, 1001)
    covariances = (-(gaps**2) / 2).exp()[:, None, None] * (1 - torch.eye(2)) + 1.2 * torch.eye(2)
    weights = (
        dist.MultivariateNormal(torch.zeros(2), covariances).log_prob(y) - gaps**2 / 4
    ).softmax(0)
    draws = samples(pi.PCN(regression.model), draws=6000)["X"]
    assert_mean((draws[:, 0] - draws[:, 1]) ** 2, weights @ gaps**2)


def test_a_likelihood_that_ignores_the_field():
    with pytest.warns(UserWarning, match='does not depend on site "f"'):
        run(pi.PCN(lambda: pyro.sample("f", dist.Normal(0.0, 1.0))), draws=20, warmup=20)


def test_sites_that_are_not_gaussian():
    with pytest.raises(ValueError, match=r'site "scale" is Gamma.*Gibbs'):
        run(pi.PCN(hierarchical()[0], sites=["f", "scale"]))
    with pytest.raises(ValueError, match="no Gaussian site"):
        run(pi.PCN(lambda: pyro.sample("rate", dist.Gamma(1.0, 1.0))))


def test_a_covariance_that_is_not_positive_definite():
    with pytest.raises(ValueError, match="not positive definite"):
        run(pi.PCN(lambda: pyro.sample("f", pi.StationaryField(0.0, torch.tensor([1.0, 2.0])))))


@pytest.mark.parametrize(
    ("kernel", "collapses"),
    [(pi.PCN, False), (pi.InfMALA, False), (pi.InfHMC, False), (pi.RandomWalk, True)],
)
@pytest.mark.slow
def test_acceptance_on_a_finer_mesh(kernel, collapses):
    from benchmarks.mesh import acceptance

    coarse, fine = (acceptance(kernel, size, draws=6000) for size in (64, 1024))
    assert coarse > 0.05
    assert fine < 0.01 if collapses else abs(fine - coarse) < 0.05


def test_the_stationary_density():
    mean, forms = priors()
    field, value = forms["stationary"][0](), torch.randn(2, 3)
    expected = dist.MultivariateNormal(mean, forms["stationary"][1]).log_prob(value.flatten())
    assert math.isclose(field.log_prob(value), expected, rel_tol=1e-10)
    assert np.shape(field.sample((4,))) == (4, 2, 3)
