import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

import pyro_involutive as pi
from examples import change_points, mixture
from tests import zoo


def model(y):
    rate = pyro.sample("rate", dist.Gamma(3.0, 2.0))
    pyro.sample("shift", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Poisson(rate).expand([2]).to_event(1), obs=y)


def stretch(q):
    pyro.sample("s", dist.LogNormal(0.0, 0.6))


def scale(q, v):
    return q | {"rate": q["rate"] * v["s"]}, {"s": 1 / v["s"]}


class Mislabelled(dist.LogNormal):
    def log_prob(self, value):
        return dist.LogNormal(0.3, self.scale).log_prob(value)


class WithoutKappa(MCMCKernel):
    """Chooses a move by the state, and does not correct for it."""

    def __init__(self):
        self.model, self.moves = model, [pi.HMC(model), pi.HMC(model, sites=["shift"])]

    def setup(self, warmup_steps, *args):
        for move in self.moves:
            move.setup(0, *args)

    @property
    def initial_params(self):
        return self.moves[0].initial_params

    def sample(self, params):
        return self.moves[int(params["rate"] > 1.5)].sample(params)


FAULTS = {
    "no Jacobian": (
        lambda: pi.InvolutiveMH(model, stretch, scale, log_jacobian=lambda q, v: 0.0),
        {"Jacobian", "invariance"},
        '"rate"',
    ),
    "wrong inverse": (
        lambda: pi.InvolutiveMH(model, stretch, lambda q, v: (scale(q, v)[0], v)),
        {"round trip"},
        '"rate"',
    ),
    "dropped value": (
        lambda: pi.InvolutiveMH(model, stretch, lambda q, v: ({"rate": q["rate"]}, v)),
        {"dimensions"},
        '"shift"',
    ),
    "missing kappa ratio": (WithoutKappa, {"invariance"}, '"rate"'),
    "random surrogate": (
        lambda: pi.SurrogateHMC(model, lambda x: x + torch.randn(2)),
        {"running"},
        "random",
    ),
    "wrong auxiliary density": (
        lambda: pi.InvolutiveMH(model, lambda q: pyro.sample("s", Mislabelled(0.0, 0.6)), scale),
        {"invariance"},
        '"rate"',
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_planted_fault_is_found_and_named(fault):
    make, checks, culprit = FAULTS[fault]
    report = pi.check_kernel(make(), torch.zeros(2))
    assert not report
    assert checks <= {finding.check for finding in report.failures if culprit in finding.detail}, (
        report
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: pi.InvolutiveMH(model, stretch, scale, log_jacobian=lambda q, v: -v["s"].log()),
        lambda: pi.HMC(model),
        lambda: pi.PCN(model),
        lambda: pyro.infer.NUTS(model),
    ],
)
@pytest.mark.slow
def test_right_kernels_pass_on_simulated_data(make):
    report = pi.check_kernel(make(), torch.zeros(2), num_draws=500)
    assert report, report
    assert report.findings[-1].passed


@pytest.mark.slow
@pytest.mark.parametrize("make", zoo.KERNELS.values(), ids=zoo.KERNELS)
def test_every_shipped_kernel_passes(make):
    report = pi.check_kernel(make(), num_draws=2000)
    assert report.findings[-1].passed, report
    assert report, report


@pytest.mark.slow
def test_split_and_merge_passes():
    report = pi.check_kernel(
        pi.InvolutiveMH(mixture.model, mixture.choose, mixture.split_or_merge),
        torch.zeros(3),
        num_draws=400,
    )
    assert all(finding.passed for finding in report.findings), report


@pytest.mark.slow
def test_a_model_with_factors_is_reweighted():
    prior = dist.Gamma(2.0, 1.0)
    kernel = change_points.kernel(2.0, prior).kernels[0]
    report = pi.check_kernel(kernel, torch.tensor([0.2, 0.3]), 2.0, prior, num_draws=400)
    assert all(finding.passed for finding in report.findings), report


def test_a_kernel_that_never_moves_shows_nothing():
    report = pi.check_kernel(
        pi.RandomWalk(model, step_size=1e6, adapt_step_size=False, adapt_mass_matrix=False),
        torch.zeros(2),
        num_draws=100,
    )
    assert "moved" in report.failures[0].detail


def test_a_flat_prior_cannot_be_simulated():
    def flat():
        pyro.factor(
            "f", -(pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ())) ** 2)
        )

    assert "skipped invariance" in repr(pi.check_kernel(pi.HMC(flat)))
