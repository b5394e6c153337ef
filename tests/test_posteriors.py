"""The suite against Stan's reference draws, with no argument but the model."""

import pytest

import pyro_involutive as pi
from benchmarks import accuracy, data, suite
from tests.statistics import TOLERANCE, needs_data, run


@needs_data
@pytest.mark.parametrize("draws", [1000, pytest.param(20000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("posterior", suite.SUITE)
@pytest.mark.parametrize("kernel", [pi.HMC, pytest.param(pi.NUTS, marks=pytest.mark.slow)])
def test_posterior(kernel, posterior, draws):
    model, arguments = suite.load(posterior)
    mcmc = run(kernel(model), arguments, draws=draws, warmup=1000)
    assert mcmc.kernel.diagnostics()["path"] == "native"
    scalars = accuracy.parameters(model, arguments, mcmc.get_samples())
    assert accuracy.least_ess(scalars) >= (200 if kernel is pi.HMC else 50)
    assert accuracy.worst_error(scalars, data.reference_draws(posterior)) < TOLERANCE
