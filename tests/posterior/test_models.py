"""Models as users write them."""

import math

import numpy as np
import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample

import pyro_involutive as pi
from tests.statistics import assert_mean, assert_moments, natively_and_eagerly, run, samples


def shift_every_site(q):
    for name, value in q.items():
        pyro.sample(name, dist.Normal(value, 0.3).to_event(value.dim()))


def metropolis(model, **options):
    return pi.MetropolisHastings(model, shift_every_site, **options)


three_kernels = pytest.mark.parametrize("kernel", [pi.HMC, pi.RandomWalk, metropolis])


@three_kernels
def test_a_support_that_depends_on_a_latent(kernel):
    def model():
        pyro.sample("b", dist.Uniform(0.0, pyro.sample("a", dist.Uniform(0.2, 2.0))))

    draws = samples(kernel(model), draws=8000)
    assert (draws["b"] < draws["a"]).all()
    assert_mean(draws["a"], 1.1)
    assert_mean(draws["b"], 0.55)


def test_an_observation_whose_support_depends_on_a_latent():
    def model():
        scale = pyro.sample("scale", dist.Uniform(0.0, 5.0))
        pyro.sample("y", dist.Pareto(scale, 1.0), obs=torch.tensor(2.0))

    assert_mean(samples(pi.HMC(model), draws=4000)["scale"], 4 / 3)


@three_kernels
def test_a_flat_prior(kernel):
    def model():
        x = pyro.sample("x", dist.ImproperUniform(constraints.positive, (), ()))
        pyro.sample("y", dist.Poisson(4 * x), obs=torch.tensor(3))

    assert_moments(samples(kernel(model), draws=6000)["x"], 1.0, 0.25)


@pytest.mark.slow
def test_constrained_sites():
    def model():
        pyro.sample("simplex", dist.Dirichlet(torch.tensor([1.0, 2.0, 5.0])))
        pyro.sample("factor", dist.LKJCholesky(3, 2.0))
        pyro.sample(
            "matrix", dist.Wishart(torch.tensor(5.0), torch.tensor([[1.0, 0.5], [0.5, 2.0]]))
        )
        ordered = pyro.sample("ordered", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
        pyro.factor("normal", -ordered.square().sum() / 2)

    draws = samples(pi.HMC(model), draws=4000)
    assert_mean(draws["simplex"], [1 / 8, 2 / 8, 5 / 8])
    assert_moments((draws["factor"] @ draws["factor"].mT)[:, 2, :2], 0.0, 1 / 6)
    assert_mean(draws["matrix"], [5.0, 2.5, 2.5, 10.0])
    assert_mean(draws["ordered"], [-1 / math.sqrt(math.pi), 1 / math.sqrt(math.pi)])


def test_handlers_and_primitives():
    @poutine.reparam(config={"shifted": LocScaleReparam(0.0)})
    @poutine.condition(data={"seen": torch.tensor(2.0)})
    def model():
        x = pyro.sample("x", dist.Normal(pyro.param("mean", torch.tensor(1.0)), 1.0))
        pyro.sample("seen", dist.Normal(x, 1.0))
        pyro.factor("pull", -(x**2) / 2)
        with poutine.scale(scale=3.0):
            pyro.sample("thrice", dist.Normal(x, 1.0), obs=torch.tensor(3.0))
        with pyro.plate("rows", 2), poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample("masked", dist.Normal(x, 1.0), obs=torch.tensor([2.0, 100.0]))
            pyro.sample("bounded", dist.Exponential(1.0), obs=torch.tensor([1.0, -1.0]))
        pyro.deterministic("double", 2 * pyro.sample("shifted", dist.Normal(x, 5.0)))

    draws = samples(pi.HMC(model))
    assert draws.keys() == {"x", "shifted_decentered"}
    assert_moments(draws["x"], (1 + 2 + 0 + 9 + 2) / 7, 1 / 7)
    assert_moments(draws["shifted_decentered"], 0.0, 1.0)


def test_a_pyro_module_in_float32():
    torch.set_default_dtype(torch.float32)

    class Regression(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[torch.nn.Linear](1, 1, bias=False)
            self.linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 1]).to_event(2))

        def forward(self, x, y):
            pyro.sample("y", dist.Normal(self.linear(x)[:, 0], 1.0).to_event(1), obs=y)

    weight = samples(pi.HMC(Regression()), torch.tensor([[1.0], [2.0]]), torch.tensor([2.0, 5.0]))[
        "linear.weight"
    ]
    assert weight.dtype == torch.float32
    assert_moments(weight, 2.0, 1 / 6)


def test_a_gaussian_process_against_quadrature():
    x, y = torch.linspace(0, 3, 6), torch.tensor([0.1, 0.7, 1.1, 0.6, -0.2, -0.9])
    kernel = gp.kernels.RBF(1)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.5))
    regression = gp.models.GPRegression(x, y, kernel, noise=torch.tensor(0.1), jitter=0.0)
    logs = torch.linspace(-3, 3, 601)
    covariance = (
        -((x[:, None] - x) ** 2) / 2 / (2 * logs).exp()[:, None, None]
    ).exp() + 0.1 * torch.eye(6)
    weights = (
        dist.MultivariateNormal(torch.zeros(6), covariance).log_prob(y) - 2 * logs**2
    ).softmax(0)
    assert_mean(samples(pi.HMC(regression.model))["kernel.lengthscale"].log(), weights @ logs)


def test_enumerable_sites_are_summed_out():
    def model(y):
        share = pyro.sample("share", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", len(y)):
            label = pyro.sample("label", dist.Bernoulli(share)).long()
            pyro.sample("y", dist.Normal(torch.tensor([0.0, 2.0])[label], 1.0), obs=y)

    y, grid = torch.tensor([0.1, 1.9, 2.5, 3.0, 1.0]), torch.linspace(0, 1, 2001)[:, None]
    weights = ((1 - grid) * (-(y**2) / 2).exp() + grid * (-((y - 2) ** 2) / 2).exp()).prod(1)
    draws = samples(pi.HMC(model), y)
    assert draws.keys() == {"share"}
    assert_mean(draws["share"], weights @ grid[:, 0] / weights.sum())


def test_a_discrete_site_that_cannot_be_summed_out():
    def model():
        pyro.sample("count", dist.Poisson(pyro.sample("rate", dist.Exponential(1.0))))

    with pytest.raises(ValueError, match=r'"count".*InvolutiveMH'):
        run(pi.HMC(model))


@pytest.mark.filterwarnings("ignore:.*runs eagerly")
def test_a_site_on_one_branch():
    def model():
        if pyro.sample("x", dist.Normal(0.0, 1.0)) > 0:
            pyro.sample("extra", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match=r'"extra".*one branch.*InvolutiveMH'):
        run(pi.HMC(model))


def test_a_site_on_one_branch_of_a_discrete_site():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0))
        if pyro.sample("coin", dist.Bernoulli(0.5)):
            pyro.sample("extra", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match=r'"coin".*Gibbs\(\[DiscreteMH'):
        run(pi.HMC(model))


def test_subsampling():
    def model(size):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("d", 100, subsample_size=size) as rows:
            pyro.sample("y", dist.Normal(x, 1.0), obs=torch.linspace(0, 2, 100)[rows])

    with pytest.raises(ValueError, match=r'"d".*subsample'):
        run(pi.HMC(model), 10)
    assert_moments(samples(pi.HMC(model), 100)["x"], 100 / 101, 1 / 101)


@pytest.mark.parametrize("leave", [lambda x: x.item(), np.asarray, lambda x: x if x > 0 else x + 0])
@pytest.mark.slow
def test_a_latent_that_leaves_torch(leave):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(torch.as_tensor(leave(x)), 1.0), obs=torch.tensor(2.0))

    with pytest.warns(UserWarning, match=r"runs eagerly.*test_models.py:\d+") as caught:
        mcmc = run(pi.HMC(model), draws=1600, warmup=150)
    assert len(caught) == 1
    diagnostics = mcmc.kernel.diagnostics()
    assert diagnostics["path"] == "eager"
    assert diagnostics["steps"] < 20 * 1600
    assert_moments(mcmc.get_samples()["x"], 1.0, 0.5)
    with pytest.raises(RuntimeError, match="cannot be compiled"):
        run(pi.HMC(model, compile=True))


@natively_and_eagerly
def test_float32_with_a_hundred_million_trials(compile):
    torch.set_default_dtype(torch.float32)

    def model():
        p = pyro.sample("p", dist.Beta(1.0, 1.0))
        pyro.sample("y", dist.Binomial(1e8, p), obs=torch.tensor(3e7))

    mcmc = run(pi.HMC(model, compile=compile), draws=600, warmup=200)
    assert_moments(mcmc.get_samples()["p"].double(), 0.3, 0.21e-8)
    assert mcmc.kernel.diagnostics()["step size"] > 0.1


def regression(x, y, flags):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
    pyro.sample("y", dist.Normal(x @ slope, 1.0).to_event(1), obs=y)
    pyro.sample(
        "flags",
        dist.Bernoulli(pyro.sample("p", dist.Beta(1.0, 1.0))).expand([3]).to_event(1),
        obs=flags,
    )


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.float,
        torch.Tensor.long,
        torch.Tensor.numpy,
        lambda x: x.repeat_interleave(2, 0)[::2],
    ],
    ids=["float32", "int", "numpy", "strided"],
)
def test_data_in_any_form(convert):
    x, y, flags = (
        torch.tensor([[1.0], [2.0]]),
        torch.tensor([2.0, 5.0]),
        torch.tensor([1.0, 1.0, 0.0]),
    )
    x = convert(x) if convert is not torch.Tensor.long else x
    draws = samples(pi.HMC(regression), x, convert(y), convert(flags))
    assert_moments(draws["slope"], 2.0, 1 / 6)
    assert_mean(draws["p"], 0.6)


def test_data_changed_between_runs():
    kernel, x, y = pi.HMC(regression), torch.tensor([[1.0], [2.0]]), torch.tensor([2.0, 5.0])
    assert_mean(samples(kernel, x, y, torch.ones(3))["slope"], 2.0)
    assert_mean(samples(kernel, x, y.neg_(), torch.ones(3))["slope"], -2.0)


@pytest.mark.parametrize("spoilt", [0, 1])
def test_nan_in_the_data(spoilt):
    data = [torch.ones(2, 1), torch.ones(2), torch.ones(3)]
    data[spoilt][0] = math.nan
    with pytest.raises(ValueError, match='site "y"'):
        run(pi.HMC(regression), *data)


def test_a_nan_gradient_at_every_start():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("kink", (x - x).sqrt())

    with pytest.raises(ValueError, match=r'gradient at site "x"'):
        run(pi.HMC(model))


HALF_NORMAL = math.sqrt(2 / math.pi), 1 - 2 / math.pi
WALLS = {
    "linear_algebra": lambda x: 0 * torch.linalg.cholesky(x.reshape(1, 1)).sum(),
    "not_finite": lambda x: 0 * x.log(),
    "outside_support": lambda x: torch.where(x > 0, 0.0, -math.inf),
}


@pytest.mark.parametrize(
    ("kernel", "compile"),
    [
        (pi.HMC, True),
        (pi.RandomWalk, True),
        (metropolis, True),
        pytest.param(pi.MALA, False, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("cause", WALLS)
def test_a_failed_proposal_is_a_counted_rejection(cause, kernel, compile):
    def model():
        pyro.factor("wall", WALLS[cause](pyro.sample("x", dist.Normal(0.0, 1.0))))

    count = 8000 if compile else 1500
    mcmc = run(kernel(model, compile=compile), draws=count, warmup=200)
    draws, failures = mcmc.get_samples()["x"], mcmc.kernel.diagnostics()["failures"]
    assert_moments(draws, *HALF_NORMAL)
    assert 0 < failures[cause] <= (draws.diff() == 0).sum() + 1
    assert mcmc.kernel.diagnostics()["steps"] < 10 * count


@pytest.mark.filterwarnings("ignore:.*runs eagerly")
def test_a_bug_in_the_model_still_raises():
    def model():
        if pyro.sample("x", dist.Normal(0.0, 1.0)) > 2.1:
            raise RuntimeError("the user's own")

    with pytest.raises(RuntimeError, match="the user's own"):
        run(pi.RandomWalk(model))


def test_an_index_out_of_range_raises_in_compiled_code():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 3.0).expand([1]).to_event(1))
        pyro.factor("table", torch.zeros(3)[x.abs().long()].sum())

    with pytest.raises(IndexError):
        run(pi.RandomWalk(model, compile=True))


def test_a_latent_mixture():
    def model():
        modes = dist.Normal(torch.tensor([-1.0, 1.5]), 1.0)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), modes))

    assert_moments(samples(pi.HMC(model))["x"], 0.25, 1 + 1.25**2)


def test_a_latent_whose_prior_depends_on_a_summed_out_site():
    def model():
        pyro.sample("x", dist.Normal(2 * pyro.sample("coin", dist.Bernoulli(0.25)), 1.0))

    assert_moments(samples(pi.HMC(model))["x"], 0.5, 1.75)


def test_a_random_density():
    def model():
        pyro.sample("x", dist.Normal(torch.randn(()), 1.0))

    with pytest.raises(ValueError, match="density is random"):
        run(pi.HMC(model))


@pytest.mark.slow
def test_a_branch_under_a_kernel_that_could_jump():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", torch.tensor(0.0 if x > 0 else -math.inf))

    with pytest.warns(UserWarning, match=r"runs eagerly.*test_models.py"):
        assert_moments(samples(metropolis(model), draws=3000, warmup=50)["x"], *HALF_NORMAL)
    with pytest.raises(RuntimeError, match="cannot be compiled"):
        run(metropolis(model, compile=True))
