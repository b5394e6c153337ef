from statistics import NormalDist

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from benchmarks import data
from examples.funnel import funnel
from pyro_involutive.posterior import hessians
from tests import zoo
from tests.statistics import assert_mean, assert_moments, needs_data, run, samples


@pytest.mark.parametrize("metric", ["softabs", "diagonal", "conditional"])
@pytest.mark.slow
def test_neals_funnel(metric):
    mcmc = run(pi.RMHMC(funnel, metric), draws=2000, warmup=500)
    v = mcmc.get_samples()["v"]
    assert mcmc.kernel.diagnostics()["path"] == "native"
    assert mcmc.kernel.diagnostics()["callbacks"] == []
    assert_moments(v, 0.0, 9.0)
    assert_mean(v < -5, NormalDist(0, 3).cdf(-5))


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("metric", ["softabs", None])
def test_centred_eight_schools(metric):
    def model(schools):
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("schools", 8):
            theta = pyro.sample("theta", dist.Normal(mu, tau))
            pyro.sample("y", dist.Normal(theta, schools["sigma"]), obs=schools["y"])

    draws = samples(pi.RMHMC(model, metric), data.dataset("eight_schools"), draws=2500)
    reference = data.reference_draws("eight_schools-eight_schools_noncentered")
    low = np.quantile(reference["tau"], 0.05)
    pairs = [
        (draws["mu"], reference["mu"]),
        (draws["tau"], reference["tau"]),
        (draws["theta"][:, 0], reference["theta[1]"]),
    ]
    pairs += [((x - y.mean()) ** 2, (y - y.mean()) ** 2) for x, y in pairs] + [
        (draws["tau"] < low, reference["tau"] < low)
    ]
    for ours, theirs in pairs:
        assert_mean(ours, theirs.mean(), theirs.std() / theirs.size**0.5)


def test_the_default_metric_follows_the_structure_and_the_size():
    def is_conditional(model, warmup=100):
        kernel = pi.RMHMC(model, compile=False)
        kernel.setup(warmup)
        return "reparam" in kernel.diagnostics()

    def plain(size):
        return lambda: pyro.sample("x", dist.StudentT(5.0).expand([size]).to_event(1))

    assert is_conditional(funnel) and is_conditional(plain(40))
    assert not (is_conditional(plain(3)) or is_conditional(funnel, warmup=10))
    with pytest.raises(TypeError, match="takes no surrogate"):
        pi.RMHMC(funnel, "conditional", integrator="midpoint")


LIKELIHOODS = {
    "normal": lambda a, b: dist.Normal(a, b.exp()),
    "lognormal": lambda a, b: dist.LogNormal(a, b.exp()),
    "student": lambda a, b: dist.StudentT(4.0, a, b.exp()),
    "cauchy": lambda a, b: dist.Cauchy(a, b.exp()),
    "laplace": lambda a, b: dist.Laplace(a, b.exp()),
    "bernoulli": lambda a, b: dist.Bernoulli(logits=a * b),
    "binomial": lambda a, b: dist.Binomial(7, (a + b).sigmoid()),
    "negative binomial": lambda a, b: dist.NegativeBinomial(3.0, logits=a - b),
    "poisson": lambda a, b: dist.Poisson((a + 2 * b).exp()),
    "exponential": lambda a, b: dist.Exponential((a - b).exp()),
    "gamma": lambda a, b: dist.Gamma(2 + a.exp(), b.exp()),
    "categorical": lambda a, b: dist.Categorical(logits=torch.stack([a, b, 0 * a], -1)),
    "multivariate": lambda a, b: dist.MultivariateNormal(
        torch.stack([a, a * b], -1), torch.eye(2) + 0.5
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_fisher_metric_is_the_variance_of_the_score_plus_the_priors_curvature(name):
    def model(y):
        a, b = pyro.sample("x", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
        with pyro.plate("rows", 3), pyro.poutine.mask(mask=torch.tensor([True, False, True])):
            pyro.sample("y", LIKELIHOODS[name](a, b), obs=y)

    x = torch.tensor([0.4, -0.7])
    copies = x.expand(20000, 2).clone().requires_grad_()
    likelihood = LIKELIHOODS[name](*copies.T)
    y = likelihood.sample()
    (scores,) = torch.autograd.grad(likelihood.log_prob(y).sum(), copies)
    kernel = pi.HMC(model, compile=False)
    kernel.setup(0, y[:3])
    metric = hessians.fisher(
        kernel._buffer.run.chain.step.core.potential, x.clone().requires_grad_(), x
    ).detach()
    products, expected = scores[:, :, None] * scores[:, None], (metric - torch.eye(2) / 4) / 2
    assert ((products.mean(0) - expected).abs() <= 4.5 * products.std(0) / 20000**0.5 + 1e-9).all()


def regression():
    weight = pyro.sample("weight", dist.Normal(0.0, 2.0))
    pyro.sample(
        "y",
        dist.Poisson((weight * torch.tensor([0.5, 1.0])).exp()).to_event(1),
        obs=torch.tensor([1.0, 3.0]),
    )


class Positive(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)

    def forward(self, x):
        return 1 + self.layer(x).sigmoid()


@pytest.mark.parametrize("metric", ["fisher", "diagonal", Positive], ids=str)
def test_other_metrics(metric):
    grid = torch.linspace(-10, 5, 3001)
    weights = (3.5 * grid - (grid / 2).exp() - grid.exp() - grid**2 / 8).softmax(0)
    kernel = pi.RMHMC(regression, metric if isinstance(metric, str) else metric(), compile=True)
    assert_moments(
        samples(kernel)["weight"], weights @ grid, weights @ grid**2 - (weights @ grid) ** 2
    )


def test_failed_solves_are_counted_and_leave_the_posterior_right():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))

    kernel = pi.RMHMC(
        model, lambda x: 1.5 + (2 * x).sin(), step_size=0.7, num_steps=2, adapt_step_size=False
    )
    assert_moments(samples(kernel, draws=20000, warmup=0)["x"], 0.0, 1.0)
    assert kernel.diagnostics()["failures"]["no_convergence"] > 100


def kick(q, v, time, gradient):
    return q, v - time * gradient(q)


def drift(q, v, time, gradient):
    return q + time * v, v


@pytest.mark.parametrize(
    "make",
    [
        lambda: pi.SplitHMC(zoo.model, [(kick, 0.5), (drift, 0.5)]),
        lambda: pi.HMC(zoo.model, integrator="mclachlan", persistence=0.6),
        lambda: pi.MALA(zoo.model, persistence=0.9, kinetic=pi.Relativistic(2.0)),
        lambda: pi.SurrogateHMC(zoo.model, zoo.wrong_field, persistence=0.8),
        lambda: pi.ExtendedPhaseSpaceMH(zoo.model, zoo.compressing_leapfrog, persistence=0.9),
    ],
    ids=["own flows", "HMC", "MALA", "SurrogateHMC", "ExtendedPhaseSpaceMH"],
)
@pytest.mark.slow
def test_own_flows_and_persistent_momentum(make):
    """It compares ranks, since long tails would spoil the Monte Carlo error of the squares."""
    draws = samples(make(), draws=30000)
    assert_moments(torch.special.gammainc(torch.tensor(3.0), 2 * draws["rate"]), 1 / 2, 1 / 12)
    assert_moments(torch.special.ndtr(draws["x"] - draws["rate"][:, None]), 1 / 2, 1 / 12)


def test_a_persistent_momentum_keeps_its_direction():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))

    kernel = pi.MALA(model, persistence=0.95, step_size=0.1, adapt_step_size=False)
    jumps = samples(kernel, warmup=0)["x"].diff()
    assert torch.corrcoef(torch.stack([jumps[1:], jumps[:-1]]))[0, 1] > 0.8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pi.RMHMC(zoo.model, lambda x: -torch.eye(5)), "not positive definite"),
        (lambda: pi.RMHMC(zoo.model, lambda x: torch.ones(5, 5).triu()), "not symmetric"),
        (lambda: pi.RMHMC(zoo.model, lambda x: torch.eye(4)), "must return shape"),
        (lambda: pi.RMHMC(zoo.model, "euclid"), "metric must be"),
        (lambda: pi.HMC(zoo.model, integrator=[0.3, 1.0, 0.7]), "palindrome"),
        (lambda: pi.HMC(zoo.model, integrator=[0.3, 1.0, 0.3]), "sum to 1"),
        (lambda: pi.HMC(zoo.model, persistence=1), "persistence"),
        (lambda: pi.SplitHMC.magnetic(zoo.model, torch.eye(5)), "antisymmetric"),
        (lambda: pi.SplitHMC.gaussian(zoo.model, torch.zeros(2), torch.eye(2)), "5 unconstrained"),
        (
            lambda: pi.SplitHMC(zoo.model, [(lambda q, v, t, g: (q + t * v**2, v), 0.5)]),
            "does not undo",
        ),
        (
            lambda: pi.ExtendedPhaseSpaceMH(zoo.model, lambda q, v, g: (q + v, v - g(q))),
            "does not undo",
        ),
        (
            lambda: pi.ExtendedPhaseSpaceMH(
                zoo.model, zoo.compressing_leapfrog, reversal=lambda q, v: (q, 1 - v)
            ),
            "linear",
        ),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        run(make())
