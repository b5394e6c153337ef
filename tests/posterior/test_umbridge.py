"""UM-Bridge models as black boxes, against a real server."""

import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
import umbridge

import pyro_involutive as pi
from tests.statistics import assert_moments, run

SEEN = torch.tensor([1.0, -1.0, 0.5], dtype=torch.float64)


@pytest.fixture(scope="module")
def url():
    command = [sys.executable, Path(__file__).with_name("umbridge_server.py")]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        server.kill()


def model_of(url, name, **config):
    simulate = pi.black_box(umbridge.HTTPModel(url, name), config=config)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        pyro.sample("y", dist.Normal(simulate(x[:2], x[2]), 1.0).to_event(1), obs=SEEN)

    return model


@pytest.mark.slow
def test_the_posterior_through_a_gradient(url):
    mcmc = run(pi.MALA(model_of(url, "adjoint", gain=2)), draws=700, warmup=100)
    matrix = torch.tensor([[2.0, 0, 1], [0, 2, 1], [1, -1, 0]])
    covariance = torch.linalg.inv(torch.eye(3) + matrix.T @ matrix)
    assert_moments(mcmc.get_samples()["x"], covariance @ matrix.T @ SEEN, covariance.diag())
    assert mcmc.diagnostics()["adjoint calls"]["chain 0"] == 700


def test_without_a_gradient_nan_is_a_rejection(url):
    with pytest.raises(ValueError, match="no vjp"):
        run(pi.HMC(model_of(url, "plain")))
    mcmc = run(pi.RandomWalk(model_of(url, "plain", limit=0.0)), draws=100, warmup=50)
    assert (mcmc.get_samples()["x"][:, 2] <= 0).all()
    assert mcmc.diagnostics()["failures"]["chain 0"]["not_finite"] > 0


def test_errors_name_the_model(url):
    with pytest.raises(ValueError, match=r"plain takes inputs of sizes \[2, 1\], not \[3\]"):
        pi.black_box(umbridge.HTTPModel(url, "plain"))(torch.zeros(3))
    with pytest.raises(RuntimeError, match="server of the UM-Bridge model plain failed"):
        model_of(url, "plain", crash=True)()


@pytest.mark.parametrize("answer", [[[None, 1.0], [None]], [None, [1.0]], None])
def test_null_in_the_output_is_a_rejection(url, answer, monkeypatch):
    def call(self, parameters, config):
        return answer if parameters[1][0] > 0.5 else original(self, parameters, config)

    original = umbridge.HTTPModel.__call__
    monkeypatch.setattr(umbridge.HTTPModel, "__call__", call)
    mcmc = run(pi.RandomWalk(model_of(url, "plain")), draws=60, warmup=30)
    assert mcmc.kernel.diagnostics()["failures"]["not_finite"] > 0
    assert mcmc.get_samples()["x"][:, 2].max() <= 0.5


def test_a_server_that_stalls(url):
    solve = pi.black_box(umbridge.HTTPModel(url, "plain"), config={"delay": 1.5}, timeout=0.5)
    with pytest.raises(TimeoutError, match=r"plain did not answer within 0\.5 seconds"):
        solve(torch.zeros(2), torch.zeros(1))
