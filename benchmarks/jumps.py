"""The time of a jump after warm-up, in eager runs of the model with their log density."""

import timeit
import warnings

import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi
from examples import change_points, mixture

from .harness import print_header, print_row


def wide_model():
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([10_000]).to_event(1))
    pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=torch.zeros(10_000))


def pair(q):
    pyro.sample("index", dist.Categorical(torch.ones(5)))
    pyro.sample("s", dist.LogNormal(0.0, 0.3))


def scale_pair(q, v):
    indices = 2 * v["index"] + torch.arange(2)
    return {"x": q["x"].index_copy(0, indices, q["x"][indices] * v["s"])}, v | {"s": 1 / v["s"]}


def cost(kernel, *args):
    def jump():
        params.update(kernel.sample(params))

    def run_model():
        pyro.poutine.trace(kernel.model).get_trace(*args).log_prob_sum()

    kernel.setup(0, *args)
    params = kernel.initial_params
    return [min(timeit.repeat(fn, number=200, repeat=3)) / 200 for fn in (jump, run_model)]


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    pyro.enable_validation(False)
    warnings.filterwarnings("ignore", ".*runs eagerly")
    prior, room = dist.Gamma(1.0, 0.5), {"max_shapes": {"masses": [99], "means": [99]}}
    cases = {
        "birth and death": (
            change_points.kernel(100.0, prior).kernels[0],
            100 * torch.rand(191),
            100.0,
            prior,
        ),
        "split and merge": (
            pi.InvolutiveMH(mixture.model, mixture.choose, mixture.split_or_merge, **room),
            3 * torch.randn(150),
        ),
        "two values among 10,000": (pi.InvolutiveMH(wide_model, pair, scale_pair),),
    }
    print_header("move", "µs per jump", "µs per run of the model", "ratio")
    for name, case in cases.items():
        jump, model = cost(*case)
        print_row(name, f"{1e6 * jump:.0f}", f"{1e6 * model:.0f}", f"{jump / model:.1f}")
