"""The value and gradient of every continuous density of pyro.distributions, compiled."""

import inspect
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints, transforms

from pyro_involutive.native import Program, Unsupported


class Parameters:
    """Hands out consecutive pieces of one vector as parameters of each kind."""

    def __init__(self, vector):
        self.vector, self.used = vector, 0

    def real(self, *shape):
        count = torch.Size(shape).numel()
        self.used += count
        return self.vector[self.used - count : self.used].reshape(shape)

    def positive(self, *shape):
        return self.real(*shape).exp() + 0.5

    def unit(self, *shape):
        return self.real(*shape).sigmoid()

    def factor(self, n):
        return self.real(n, n).tril(-1) + self.positive(n).diag()

    def covariance(self, n):
        factor = self.factor(n)
        return factor @ factor.T

    def normal(self, *shape):
        return dist.Normal(self.real(*shape), self.positive(*shape))

    def mvn(self, n):
        return dist.MultivariateNormal(self.real(n), scale_tril=self.factor(n))


def location_scale(cls):
    return lambda p: cls(p.real(5), p.positive(5))


def positives(cls, count):
    return lambda p: cls(*(p.positive(5) for _ in range(count)))


def hmm_parts(p):
    return p.mvn(2), p.real(2, 2), p.mvn(2), p.real(2, 1), p.mvn(1)


BUILDERS = {
    **{
        name: location_scale(getattr(dist, name))
        for name in (
            *("Normal", "Cauchy", "Laplace", "Gumbel", "LogNormal", "Logistic", "SoftLaplace"),
            *("VonMises", "NanMaskedNormal"),
        )
    },
    **{
        name: positives(getattr(dist, name), 1)
        for name in ("Chi2", "Dirichlet", "Exponential", "HalfCauchy", "HalfNormal")
    },
    **{
        name: positives(getattr(dist, name), 2)
        for name in ("Beta", "FisherSnedecor", "Gamma", "InverseGamma", "Kumaraswamy", "Weibull")
    },
    **{
        name: positives(getattr(dist, name), 3)
        for name in ("AsymmetricLaplace", "SkewLogistic", "StudentT")
    },
    "SoftAsymmetricLaplace": positives(dist.SoftAsymmetricLaplace, 4),
    "Pareto": lambda p: dist.Pareto(p.unit(5), p.positive(5)),
    "GeneralizedPareto": lambda p: dist.GeneralizedPareto(p.real(5) - 3, p.positive(5), p.unit(5)),
    "Uniform": lambda p: dist.Uniform(-p.positive(5), p.positive(5)),
    "AffineBeta": lambda p: dist.AffineBeta(
        p.positive(), p.positive(), -p.positive(), 9 + p.real()
    ),
    "ContinuousBernoulli": lambda p: dist.ContinuousBernoulli(p.unit(5)),
    "AVFMultivariateNormal": lambda p: dist.AVFMultivariateNormal(
        p.real(3), p.factor(3), p.real(2, 1, 3)
    ),
    "OMTMultivariateNormal": lambda p: dist.OMTMultivariateNormal(p.real(3), p.factor(3)),
    "MultivariateNormal": lambda p: dist.MultivariateNormal(p.real(5), p.covariance(5)),
    "NanMaskedMultivariateNormal": lambda p: dist.NanMaskedMultivariateNormal(
        p.real(3), p.covariance(3)
    ),
    "LowRankMultivariateNormal": lambda p: dist.LowRankMultivariateNormal(
        p.real(5), p.real(5, 2), p.positive(5)
    ),
    "MultivariateStudentT": lambda p: dist.MultivariateStudentT(
        p.positive(), p.real(3), p.factor(3)
    ),
    "GroupedNormalNormal": lambda p: dist.GroupedNormalNormal(
        p.real(2), p.positive(2), p.positive(5), torch.tensor([0, 1, 1, 0, 1])
    ),
    "Wishart": lambda p: dist.Wishart(4 + p.positive(), p.covariance(3)),
    "LKJ": lambda p: dist.LKJ(3, p.positive()),
    "LKJCholesky": lambda p: dist.LKJCholesky(3, p.positive()),
    "LKJCorrCholesky": lambda p: dist.LKJCorrCholesky(3, p.positive()),
    "LogisticNormal": location_scale(dist.LogisticNormal),
    "RelaxedBernoulli": lambda p: dist.RelaxedBernoulli(p.positive(), p.unit(5)),
    "RelaxedBernoulliStraightThrough": lambda p: dist.RelaxedBernoulliStraightThrough(
        p.positive(), p.unit(5)
    ),
    "RelaxedOneHotCategorical": lambda p: dist.RelaxedOneHotCategorical(p.positive(), p.unit(5)),
    "RelaxedOneHotCategoricalStraightThrough": lambda p: (
        dist.RelaxedOneHotCategoricalStraightThrough(p.positive(), p.unit(5))
    ),
    "GaussianScaleMixture": lambda p: dist.GaussianScaleMixture(
        p.positive(3), p.real(2), p.positive(2)
    ),
    "MixtureOfDiagNormals": lambda p: dist.MixtureOfDiagNormals(
        p.real(2, 3), p.positive(2, 3), p.real(2)
    ),
    "MixtureOfDiagNormalsSharedCovariance": lambda p: dist.MixtureOfDiagNormalsSharedCovariance(
        p.real(2, 3), p.positive(3), p.real(2)
    ),
    "MixtureSameFamily": lambda p: dist.MixtureSameFamily(dist.Categorical(p.unit(3)), p.normal(3)),
    "MaskedMixture": lambda p: dist.MaskedMixture(torch.arange(5) < 2, p.normal(5), p.normal(5)),
    "MaskedDistribution": lambda p: p.normal(5).mask(torch.arange(5) < 2),
    "ExpandedDistribution": lambda p: dist.ExpandedDistribution(p.normal(5), (2, 5)),
    "Independent": lambda p: p.normal(5).to_event(1),
    "FoldedDistribution": lambda p: dist.FoldedDistribution(p.normal(5)),
    "TransformedDistribution": lambda p: dist.TransformedDistribution(
        p.normal(5), transforms.OrderedTransform()
    ),
    "ZeroInflatedDistribution": lambda p: dist.ZeroInflatedDistribution(
        p.normal(5), gate=p.unit(5)
    ),
    "ImproperUniform": lambda p: dist.ImproperUniform(constraints.real, (), (5,)),
    "Delta": lambda p: dist.Delta(torch.zeros(5), p.real(5)),
    "Unit": lambda p: dist.Unit(p.real(5)),
    "ProjectedNormal": lambda p: dist.ProjectedNormal(p.real(3)),
    "VonMises3D": lambda p: dist.VonMises3D(p.real(3)),
    "SineBivariateVonMises": lambda p: dist.SineBivariateVonMises(
        p.real(1), p.real(1), p.positive(1), p.positive(1), p.unit(1)
    ),
    "SineSkewed": lambda p: dist.SineSkewed(
        dist.VonMises(p.real(2), p.positive(2)).to_event(1), p.unit(2) / 2
    ),
    "Stable": lambda p: dist.Stable(1.2 + p.unit(2) / 2, p.unit(2), p.positive(2), p.real(2)),
    "StableWithLogProb": lambda p: dist.StableWithLogProb(
        1.2 + p.unit(2) / 2, p.unit(2), p.positive(2), p.real(2)
    ),
    "TruncatedPolyaGamma": lambda p: dist.TruncatedPolyaGamma(p.real()),
    "CoalescentTimes": lambda p: dist.CoalescentTimes(torch.zeros(4), p.positive()),
    "CoalescentTimesWithRate": lambda p: dist.CoalescentTimesWithRate(
        torch.zeros(4), p.positive(3)
    ),
    "Rejector": lambda p: dist.Rejector(p.normal(5), lambda x: -x.square(), p.real()),
    "DiscreteHMM": lambda p: dist.DiscreteHMM(p.real(2), p.real(2, 2), p.normal(2), duration=5),
    "GaussianHMM": lambda p: dist.GaussianHMM(*hmm_parts(p), duration=3),
    "IndependentHMM": lambda p: dist.IndependentHMM(
        dist.GaussianHMM(*hmm_parts(p), duration=3).expand([2])
    ),
    "GammaGaussianHMM": lambda p: dist.GammaGaussianHMM(
        dist.Gamma(p.positive(), p.positive()), *hmm_parts(p), duration=3
    ),
    "GaussianMRF": lambda p: dist.GaussianMRF(p.mvn(1), p.mvn(2).expand([3]), p.mvn(2)),
}
BUILDERS = {name: build for name, build in BUILDERS.items() if hasattr(dist, name)}  # Older torch.
# Values for the distributions that cannot draw one, or whose draws have no density.
VALUES = {
    "ImproperUniform": lambda: torch.randn(5),
    "GroupedNormalNormal": lambda: torch.randn(5),
    "VonMises3D": lambda: torch.tensor([0.6, 0.0, 0.8]),
    "CoalescentTimesWithRate": lambda: torch.tensor([-3.0, -2.0, -0.5]),
    "GammaGaussianHMM": lambda: torch.randn(3, 1),
    "GaussianMRF": lambda: torch.randn(3, 1),
    "RelaxedBernoulliStraightThrough": lambda: torch.rand(5),
    "RelaxedOneHotCategoricalStraightThrough": lambda: torch.randn(5).softmax(0),
}
DISCRETE = {
    *("Bernoulli", "BetaBinomial", "Binomial", "Categorical", "DirichletMultinomial", "Empirical"),
    *("ExtendedBetaBinomial", "ExtendedBinomial", "GammaPoisson", "Geometric", "Multinomial"),
    *("LogNormalNegativeBinomial", "NegativeBinomial", "OneHotCategorical", "OrderedLogistic"),
    *("OneHotCategoricalStraightThrough", "OneOneMatching", "OneTwoMatching", "Poisson"),
    *("SpanningTree", "ZeroInflatedNegativeBinomial", "ZeroInflatedPoisson"),
}
WITHOUT_DENSITY = {"Distribution", "ExponentialFamily", "TorchDistribution", "LinearHMM"}
FALLING_BACK = {"SineBivariateVonMises"}
WITHOUT_GRADIENT = {"GaussianScaleMixture"}  # Pyro's log_prob overwrites what autograd needs.


def test_every_distribution_is_accounted_for():
    classes = inspect.getmembers(dist, inspect.isclass)
    names = {name for name, cls in classes if issubclass(cls, torch.distributions.Distribution)}
    assert names - DISCRETE - WITHOUT_DENSITY == BUILDERS.keys()


def test_the_manual_lists_those_that_fall_back():
    manual = (Path(__file__).parents[2] / "docs" / "native.md").read_text()
    assert [name for name in FALLING_BACK if f"`{name}`" not in manual] == []


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Singular sample")
@pytest.mark.parametrize("name", BUILDERS)
def test_value_and_gradient(name):
    def value_and_gradient(vector, value):
        inputs = [x.detach().requires_grad_() for x in (vector, value)]
        total = BUILDERS[name](Parameters(inputs[0])).log_prob(inputs[1]).sum() + 0 * inputs[0][0]
        if name in WITHOUT_GRADIENT:
            return (total.detach(),)
        return total.detach(), torch.autograd.grad(total, inputs, materialize_grads=True)

    def point():
        vector = 0.3 * torch.randn(60)
        return vector, VALUES.get(name, BUILDERS[name](Parameters(vector)).sample)()

    with pyro.validation_enabled(False):
        if name in FALLING_BACK:
            with pytest.raises(Unsupported, match=r"leaves torch|depends on values"):
                Program(value_and_gradient, *point())
            return
        program = Program(value_and_gradient, *point())
        for arguments in (point(), point()):
            expected = value_and_gradient(*arguments)
            assert expected[0].isfinite()
            torch.testing.assert_close(program(*arguments), expected, rtol=1e-7, atol=1e-8)
