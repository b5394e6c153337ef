"""The draws of `sample` as tensors, for code that expects Pyro's."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from tests.running.runs import quietly
from tests.running.test_predict import NOISE, conjugate, data, dtypes, regression
from tests.statistics import assert_moments


@dtypes
def test_get_samples_suits_pyros_predictive(dtype):
    torch.set_default_dtype(dtype)
    x, y, new = data()
    result = quietly(pi.NUTS(regression), x, y, num_chains=2, n_jobs=1, num_samples=400)
    samples, chains = pi.get_samples(result), pi.get_samples(result, group_by_chain=True)
    assert list(samples) == ["weights"]
    assert (samples["weights"].dtype, chains["weights"].shape) == (dtype, (2, 400, 2))
    assert torch.equal(samples["weights"][400:], chains["weights"][1])
    mean, variance = conjugate(x, y, new)
    found = pyro.infer.Predictive(regression, samples)(new)["y"]
    assert_moments(found, mean, variance + NOISE**2)


def test_get_samples_gives_categories_as_indices_and_warns_of_rounding():
    torch.set_default_dtype(torch.float32)

    def model():
        pyro.sample("index", dist.Categorical(torch.ones(3)))
        pyro.sample("flag", dist.Bernoulli(0.5))
        pyro.sample("x", dist.Normal(1000.0, 1e-4))

    result = quietly(pi.Gibbs([pi.DiscreteMH(model), pi.HMC(model)]))
    with pytest.warns(pi.ResultsWarning, match='too coarse for the spread of site "x"'):
        types = {name: x.dtype for name, x in pi.get_samples(result).items()}
    assert types == {"flag": torch.float32, "index": torch.long, "x": torch.float32}
