"""Distributions whose declared support or whose formula in torch would give a wrong posterior."""

import math
from typing import ClassVar

import mpmath
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints, transforms
from pyro.infer.autoguide import init_to_uniform, init_to_value

import pyro_involutive as pi
from pyro_involutive.posterior.corrections import corrected
from tests.posterior.test_models import metropolis
from tests.statistics import assert_follows, assert_moments, run, samples

kernels = pytest.mark.parametrize("kernel", [pi.NUTS, pi.RandomWalk, metropolis])


def shifted_exponential(shift):
    return dist.TransformedDistribution(dist.Exponential(1.0), transforms.AffineTransform(shift, 1))


def shifted_prior():
    pyro.sample("y", dist.Normal(pyro.sample("x", shifted_exponential(2.0)), 1.0), obs=1.0)


@kernels
def test_a_transformed_prior_keeps_to_the_support_of_its_base(kernel):
    draws = samples(kernel(shifted_prior), draws=6000)["x"]
    assert_follows(draws, lambda x: -x - (x - 1) ** 2 / 2, 2, 12)


@kernels
def test_a_transformed_likelihood_bounds_its_shift(kernel):
    def model():
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", shifted_exponential(shift), obs=torch.tensor([0.5, 1.0, 3.0]))

    draws = samples(kernel(model), draws=8000)["shift"]
    assert_follows(draws, lambda x: 3 * x - x**2 / 2, -6, 0.5)


def test_a_scaled_dirichlet():
    counts = torch.tensor([1.0, 2.0, 3.0])

    def model():
        scaling = transforms.AffineTransform(0.0, 10.0)
        pyro.sample("x", dist.TransformedDistribution(dist.Dirichlet(counts), scaling))

    draws, shares = samples(pi.NUTS(model))["x"], dist.Dirichlet(counts)
    torch.testing.assert_close(draws.sum(1), torch.full((2000,), 10.0))
    assert_moments(draws, 10 * shares.mean, 100 * shares.variance)


def test_a_transform_in_the_middle_of_a_chain_narrows_the_support():
    def model():
        chain = [transforms.SigmoidTransform(), transforms.AffineTransform(100.0, -3.0)]
        pyro.sample(
            "x", dist.TransformedDistribution(dist.Normal(0.0, 1.0), chain).expand([2]).to_event()
        )

    assert_moments(((100 - samples(pi.NUTS(model))["x"]) / 3).logit(), 0.0, 1.0)


def test_starts_are_read_as_pyro_reads_them():
    kernel = pi.NUTS(shifted_prior)
    kernel.initial_params = {"x": torch.tensor(2.5)}  # Pyro's coordinate is the value itself.
    kernel.setup(0)
    assert float(kernel.initial_params["x"]) == pytest.approx(2.5)
    kernel = pi.NUTS(shifted_prior, init_strategy=init_to_uniform)
    kernel.setup(0)
    assert kernel.initial_params["x"] > 2


PARETOS = lambda: dist.Pareto(torch.tensor([1.0, 3.0]), 2.0)  # noqa: E731
UNIFORMS = lambda: dist.Uniform(torch.tensor([1.0, 3.0]), torch.tensor([4.0, 9.0]))  # noqa: E731
DATA = torch.tensor([1.2, 1.5, 2.0, 3.5, 3.9, 5.0, 8.0])
DENSITIES = {
    PARETOS: (2 / DATA**3, 18 / DATA**3 * (DATA >= 3)),
    UNIFORMS: ((DATA <= 4) / 3, (DATA >= 3) / 6),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("components", [PARETOS, UNIFORMS], ids=["paretos", "uniforms"])
def test_each_component_of_a_mixture_counts_on_its_own_support(components):
    def model():
        weight = pyro.sample("weight", dist.Uniform(0.0, 1.0))
        choice = dist.Categorical(torch.stack([weight, 1 - weight]))
        with pyro.plate("rows", len(DATA)):
            pyro.sample("y", dist.MixtureSameFamily(choice, components()), obs=DATA)

    first, second = DENSITIES[components]
    truth = lambda w: (w[:, None] * first + (1 - w[:, None]) * second).log().sum(1)  # noqa: E731
    assert_follows(samples(pi.NUTS(model), draws=4000)["weight"], truth, 0, 1)


def test_a_masked_mixture_keeps_to_the_bounds_of_the_chosen_component():
    def model():
        w = pyro.sample("w", dist.Normal(0.0, 1.0)).expand(2)
        parts = dist.Normal(w, 1.0), dist.Pareto(w.exp(), 2.0)
        fn = dist.MaskedMixture(torch.tensor([True, False]), *parts)
        pyro.sample("y", fn.to_event(), obs=torch.tensor([1.0, 0.1]))

    truth = lambda w: 2 * w - w**2 / 2 - (w - 0.1) ** 2 / 2  # noqa: E731
    assert_follows(samples(pi.RandomWalk(model), draws=8000)["w"], truth, -6, 0)


def test_a_latent_mixture_covers_all_of_its_components():
    def model():
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), UNIFORMS()))

    draws = samples(pi.NUTS(model), draws=6000)["x"]
    assert_follows(draws, lambda x: ((x <= 4) / 3 + (x >= 3) / 6).log(), 1, 9)


@pytest.mark.parametrize("kernel", [pi.NUTS, pi.HMC, pi.RandomWalk])
def test_an_angle_stays_in_one_period_and_crosses_its_ends(kernel):
    def model():
        angle = pyro.sample("angle", dist.VonMises(0.0, 1.0))
        pyro.sample("y", dist.VonMises(angle, 5.0), obs=2.5 + math.tau)

    start = init_to_value(values={"angle": torch.tensor(9.0)})
    draws = samples(kernel(model, init_strategy=start), draws=8000)["angle"]
    assert draws.abs().max() <= math.pi
    assert_follows(draws, lambda a: a.cos() + 5 * (a - 2.5).cos(), -math.pi, math.pi)


@pytest.mark.parametrize("kernel", [pi.NUTS, pi.PCN])
def test_a_subclass_with_a_narrower_support_is_not_taken_for_its_parent(kernel):
    class Tail(dist.Normal):
        support = constraints.greater_than(1.0)

    class LargeGamma(dist.Gamma):
        support = constraints.greater_than(1.0)

    def model():
        pyro.sample("x", Tail(0.0, 1.0))
        pyro.sample("g", LargeGamma(2.0, 1.0))
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=0.0)

    draws = samples(kernel(model), draws=4000)
    assert_follows(draws["x"], lambda x: -(x**2) / 2, 1, 10)
    assert_follows(draws["g"], lambda x: x.log() - x, 1, 40)


COUNTS = {
    "logits": lambda size: dist.NegativeBinomial(size, logits=math.log(20) - size.log()),
    "probs": lambda size: dist.NegativeBinomial(size, probs=20 / (20 + size)),
    "gamma": lambda size: dist.GammaPoisson(size, size / 20),
}


@pytest.mark.parametrize("form", COUNTS)
def test_a_negative_binomial_on_its_way_to_the_poisson(form):
    counts = dist.Poisson(20.0).sample((50,))

    def model():
        size = pyro.sample("log_size", dist.Normal(0.0, 20.0)).exp()
        with pyro.plate("rows", 50):
            pyro.sample("y", COUNTS[form](size), obs=counts)

    def truth(log_size):
        """The rising factorial is written out as its product, in which nothing cancels."""
        size, steps = log_size.exp()[:, None], torch.arange(counts.max())
        rising = ((size + steps) / (size + 20)).log() @ (counts > steps[:, None]).sum(1).double()
        return rising - 50 * size[:, 0] * (20 / size[:, 0]).log1p() - log_size**2 / 800

    mcmc = run(pi.NUTS(model, compile=True), draws=8000, warmup=1000)
    assert_follows(mcmc.get_samples()["log_size"], truth, -5, 130)


def log_multiset(size, count):
    return mpmath.log(mpmath.binomial(size + count - 1, count))


@pytest.mark.parametrize("size", [0.01, 3.0, 9999.0, 10001.0, 1e9, 1e40])
def test_the_stable_formulas_agree_with_exact_arithmetic(size):
    t, k = torch.tensor(size), torch.tensor(7.0)
    with mpmath.workdps(80):
        s = mpmath.mpf(size)
        pair = log_multiset(s, 7) + log_multiset(3 * s, 13) - log_multiset(4 * s, 20)
        norm = mpmath.log(mpmath.gamma((s + 1) / 2) / mpmath.gamma(s / 2) / (s * mpmath.pi) ** 0.5)
        student = norm - mpmath.log(2) - (s + 1) / 2 * mpmath.log(1 + 9 / s)
    cases = [
        (dist.BetaBinomial(t, 3 * t, 20), k, pair),
        (dist.DirichletMultinomial(torch.stack([t, 3 * t]), 20), torch.stack([k, 20 - k]), pair),
        (dist.StudentT(t, 1.0, 2.0), k, student),
    ]
    for fn, value, truth in cases:
        assert float(corrected(fn, False).log_prob(value)) == pytest.approx(float(truth), abs=1e-9)


@pytest.mark.parametrize("size", [2, 4])
def test_correlation_matrices(size):
    def model():
        pyro.sample("r", dist.LKJ(size, 2.0))

    draws = samples(pi.NUTS(model), draws=3000)["r"]
    assert_moments(draws[:, -1, :-1], 0.0, 1 / (size + 3))


class Undeclared(dist.TorchDistribution):
    """A unit normal as a user may write it, with no support."""

    arg_constraints: ClassVar = {}

    def __init__(self, loc):
        self.loc = loc
        super().__init__(loc.shape, validate_args=False)

    def sample(self, sample_shape=()):
        return self.loc + torch.randn(self.shape(torch.Size(sample_shape)))

    def log_prob(self, value):
        return -((value - self.loc) ** 2) / 2


class Dependent(Undeclared):
    support = constraints.dependent(is_discrete=False, event_dim=0)


@pytest.mark.parametrize("part", [Undeclared, Dependent])
@pytest.mark.parametrize("whole", ["transformed prior", "transformed likelihood", "mixture"])
def test_a_part_whose_support_is_unknown(part, whole):
    def exponentiated(loc):
        return dist.TransformedDistribution(part(loc), transforms.ExpTransform())

    def model():
        is_prior = whole == "transformed prior"
        prior = exponentiated(torch.zeros(())) if is_prior else dist.LogNormal(0.0, 1.0)
        loc = pyro.sample("x", prior).log()
        if whole == "mixture":
            fn = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), part(loc.expand(2)))
            pyro.sample("y", fn, obs=torch.ones(()))
        else:
            pyro.sample("y", exponentiated(loc), obs=torch.tensor(math.e))

    assert_moments(samples(pi.NUTS(model))["x"].log(), 0.5, 0.5)


@pytest.mark.parametrize("strategy", [None, init_to_value(values={"x": torch.tensor(0.5)})])
def test_a_latent_without_a_support_is_named(strategy):
    def model():
        pyro.sample("x", Undeclared(torch.zeros(())))

    with pytest.raises(ValueError, match=r'"x" is latent, but its Undeclared declares no support'):
        samples(pi.NUTS(model, init_strategy=strategy))
