"""What binding checks: that our density is the model's, and that every kernel can work on it."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_value
from torch.nn.utils import vector_to_parameters
from torch.overrides import TorchFunctionMode

import pyro_involutive as pi
from tests.running.runs import quietly
from tests.statistics import assert_follows, assert_moments, samples

WRITERS = {
    "data": lambda b, layer: setattr(layer.weight, "data", b.reshape(1, 1)),
    "vector": lambda b, layer: vector_to_parameters(b.reshape(1), layer.parameters()),
    # Promotion does not know this one, so it is the comparison with Pyro that must find it.
    "foreach": lambda b, layer: torch._foreach_copy_([layer.weight.data], [b.detach().view(1, 1)]),
}


@pytest.mark.filterwarnings("ignore:.*runs eagerly", "ignore:.*float32 precision")
@pytest.mark.parametrize("writer", WRITERS)
def test_a_latent_that_is_written_into_a_float32_module(writer):
    torch.set_default_dtype(torch.float32)
    layer, x = torch.nn.Linear(1, 1, bias=False), torch.ones(4, 1)

    def model():
        WRITERS[writer](pyro.sample("b", dist.Normal(0.0, 5.0)), layer)
        pyro.sample("y", dist.Normal(layer(x)[:, 0], 1.0).to_event(), obs=torch.full((4,), 3.0))

    assert_moments(samples(pi.RandomWalk(model), draws=3000)["b"], 12 / 4.04, 1 / 4.04)
    assert layer.weight.dtype == torch.float32


def test_a_model_that_no_way_of_running_gets_right_is_refused():
    torch.set_default_dtype(torch.float32)
    layer = torch.nn.Linear(1, 1, bias=False)

    def model():
        b = pyro.sample("b", dist.Normal(0.0, 1.0))
        WRITERS["foreach"](b * torch.ones(1, dtype=torch.float64), layer)
        pyro.sample("y", dist.Normal(layer(torch.ones(1))[0], 0.1), obs=torch.ones(()))

    with pytest.raises(ValueError, match=r'site "y" is not the one that Pyro computes'):
        samples(pi.NUTS(model))


@pytest.mark.filterwarnings("error")
def test_the_rounding_of_a_float32_model_is_no_disagreement():
    torch.set_default_dtype(torch.float32)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal((x + 1e7) - 1e7, 0.5), obs=torch.ones(()))

    assert_moments(samples(pi.NUTS(model))["x"], 0.8, 0.2)


@pytest.mark.parametrize(
    "handler", [lambda: poutine.scale(scale=25), lambda: poutine.mask(mask=False)]
)
@pytest.mark.parametrize("library", ["ours", "gpytorch"])
def test_a_weighted_prior_on_white_noise_is_refused(handler, library):
    if library == "ours":
        prior = pi.OperatorNormal(torch.zeros(3), lambda white: white)
    else:
        gpytorch = pytest.importorskip("gpytorch")
        covariance = gpytorch.linear_operator.to_linear_operator(torch.eye(3))
        prior = gpytorch.distributions.MultivariateNormal(torch.zeros(3), covariance)

    def model():
        with handler():
            pyro.sample("field", prior)

    with pytest.raises(ValueError, match=r'"field" is inside poutine.scale or poutine.mask'):
        samples(pi.NUTS(model))


def test_a_latent_delta_is_refused():
    def model():
        pyro.sample("twice", dist.Delta(2 * pyro.sample("x", dist.Normal(0.0, 1.0))))

    with pytest.raises(ValueError, match=r'pyro.deterministic\("twice"'):
        samples(pi.NUTS(model))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_gamma_cdf_with_a_latent_shape(dtype):
    torch.set_default_dtype(dtype)

    def model():
        shape = pyro.sample("shape", dist.Exponential(0.5))
        pyro.factor("censored", 5 * dist.Gamma(shape, 1.0).cdf(torch.tensor(3.0)).log())

    truth = lambda a: 5 * torch.special.gammainc(a, a.new_tensor(3.0)).log() - a / 2  # noqa: E731
    assert_follows(samples(pi.NUTS(model))["shape"], truth, 1e-6, 15)


def test_a_missing_derivative_is_traced_to_the_users_line():
    def model():
        power = 1 + pyro.sample("power", dist.Exponential(1.0))
        pyro.factor("normaliser", -torch.special.zeta(power, 1.0).log())

    with pytest.raises(ValueError, match=r'test_agreement.py", line \d+.*normaliser.*RandomWalk'):
        samples(pi.NUTS(model))


def test_the_advice_for_a_spike_and_slab_works():
    def model():
        is_in = pyro.sample("is_in", dist.Bernoulli(0.5).expand([2]).to_event())
        slab = pyro.sample("slab", dist.Normal(0.0, 1.0).expand([2]).to_event())
        pyro.sample("y", dist.Normal(is_in * slab, 1.0).to_event(), obs=torch.zeros(2))

    with pytest.raises(ValueError, match=r"Gibbs\(\[DiscreteMH\(model\), NUTS\(model\)\]\)"):
        samples(pi.NUTS(model))
    chance = 1 / (1 + 2**0.5)
    draws = samples(pi.Gibbs([pi.DiscreteMH(model), pi.NUTS(model)]))
    assert_moments(draws["is_in"], chance, chance * (1 - chance))


def on_another_device():
    """Torch's meta device stands in for an accelerator. It holds no numbers."""
    zero = torch.zeros((), device="meta", dtype=torch.float32)
    pyro.sample("x", dist.Normal(zero, zero, validate_args=False))


def test_a_seeded_run_refuses_a_device_whose_generator_it_cannot_keep():
    with pytest.raises(ValueError, match=r'"x" is on the device meta.*neither seed nor save'):
        quietly(pi.NUTS(on_another_device), seed=1)


def test_a_device_without_float64_is_refused():
    class WithoutDoubles(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.double:
                raise TypeError("Cannot convert a tensor of this device to float64")
            return result

    with WithoutDoubles(), pytest.raises(ValueError, match=r'"x" is on the device meta.*float64'):
        samples(pi.NUTS(on_another_device))


def test_the_checks_cost_no_solve():
    solves = []
    simulate = pi.black_box(lambda x: solves.append(float(x)) or x)

    def model():
        output = simulate(pyro.sample("x", dist.Normal(0.0, 1.0)))
        pyro.sample("y", dist.Normal(output, 1.0), obs=torch.ones(()))

    start = init_to_value(values={"x": torch.tensor(0.3)})
    pi.RandomWalk(model, init_strategy=start, compile=False).setup(0)
    assert solves and solves == pytest.approx([0.3] * len(solves))


@pytest.mark.parametrize("part", ["mask", "loc", "value"])
def test_a_tensor_that_is_changed_after_its_statement(part):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        parts = {"mask": torch.tensor([True, False]), "value": torch.tensor([3.0, 4.0])}
        parts["loc"] = x * torch.ones(2)
        with poutine.mask(mask=parts["mask"]):
            pyro.sample("y", dist.Normal(parts["loc"], 1.0), obs=parts["value"])
        parts[part].fill_(10)

    with pytest.warns(pi.ModelWarning, match='site "y" is changed in place'):
        pi.NUTS(model).setup(0)


@pytest.mark.filterwarnings("error::pyro_involutive.ModelWarning")
def test_writes_that_change_no_term_are_no_fault():
    def model():
        path, covariance = torch.zeros(4), torch.empty(2, 2)
        for t in range(1, 4):
            switch = pyro.sample(f"switch_{t}", dist.Bernoulli(0.5))
            path[t] = pyro.sample(f"x_{t}", dist.Normal(path[t - 1], 1.0))
            pyro.sample(f"y_{t}", dist.Normal(path[t], 1 + switch), obs=torch.ones(()))
            fn = dist.MultivariateNormal(torch.zeros(2), covariance.copy_(t * torch.eye(2)))
            pyro.sample(f"pair_{t}", fn)

    pi.RandomWalk(model).setup(0)
