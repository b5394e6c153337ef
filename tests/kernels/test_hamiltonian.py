import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import pyro_involutive as pi
from tests.statistics import assert_mean, assert_moments, run, samples


def gaussian(covariance):
    pyro.sample("x", dist.MultivariateNormal(torch.ones(len(covariance)), covariance))


def ill_conditioned(size):
    """Scales over four orders of magnitude, and one direction with 50 times the variance."""
    sd = torch.logspace(-2, 2, size)
    return sd[:, None] * (torch.eye(size) + 50 / size) * sd


@pytest.mark.parametrize(
    ("kernel", "size", "draws"),
    [
        (pi.HMC, 1, 1000),
        (pi.HMC, 30, 1000),
        (pi.HMC, 150, 1000),
        (pi.MALA, 5, 3000),
        (pi.RandomWalk, 3, 6000),
    ],
)
def test_tuning_needs_no_argument(kernel, size, draws):
    covariance = ill_conditioned(size)
    mcmc = run(kernel(gaussian), covariance, draws=draws, warmup=draws)
    assert_moments(
        mcmc.get_samples()["x"][:, :: 1 + size // 10], 1.0, covariance.diag()[:: 1 + size // 10]
    )
    assert mcmc.kernel.diagnostics()["steps"] < 15 * draws


def test_a_diagonal_mass_gets_longer_trajectories():
    covariance = ill_conditioned(10)
    mcmc = run(pi.HMC(gaussian, full_mass=False, reparam=False), covariance)
    assert_moments(mcmc.get_samples()["x"], 1.0, covariance.diag())
    assert mcmc.kernel.diagnostics()["trajectory length"] > 5


def test_tuning_stops_with_warm_up():
    steps = []
    run(
        pi.HMC(gaussian),
        torch.eye(2),
        draws=50,
        warmup=50,
        hook_fn=lambda kernel, *_: steps.append(kernel.logging()["step size"]),
    )
    assert len(set(steps[:49])) > 10
    assert len(set(steps[49:])) == 1


def test_a_surrogate_costs_one_density_and_no_gradient_per_draw():
    def model():
        calls.append(pyro.sample("x", dist.Normal(0.0, 1.0)).requires_grad)

    calls, kernel = [], pi.SurrogateHMC(model, lambda x: x, compile=False)
    kernel.setup(0)
    params, before = kernel.initial_params, len(calls)
    for _ in range(20):
        params = kernel.sample(params)
    assert len(calls) == before + 20
    assert not any(calls)
    assert kernel.diagnostics()["steps"] > 40


def test_a_wrong_surrogate_does_not_collapse_the_step():
    mcmc = run(pi.SurrogateHMC(gaussian, lambda x: 0.3 * x.flip(0)), torch.eye(2), draws=6000)
    assert_moments(mcmc.get_samples()["x"], 1.0, 1.0)
    assert mcmc.kernel.diagnostics()["steps"] < 10 * 6000


def test_a_module_with_dropout_and_batch_statistics_is_made_deterministic():
    network = nn.Sequential(
        nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Tanh(), nn.Linear(8, 2)
    ).float()
    assert_moments(
        samples(pi.SurrogateHMC(gaussian, network), torch.eye(2), draws=6000)["x"], 1.0, 1.0
    )
    assert network.training
    assert network[0].weight.dtype == torch.float32


def test_a_numpy_surrogate_runs_around_the_compiled_model():
    with pytest.warns(UserWarning, match="transition runs eagerly"):
        mcmc = run(
            pi.SurrogateHMC(gaussian, lambda x: np.asarray(x) - 1),
            torch.eye(2),
            draws=600,
            warmup=150,
        )
    assert mcmc.kernel.diagnostics()["path"] == "mixed"
    assert_moments(mcmc.get_samples()["x"], 1.0, 1.0)


def test_compiled_code_that_disagrees_is_dropped():
    def model():
        pyro.sample("x", dist.Normal(mean[0], 1.0))

    def change_the_model(kernel, params, stage, i):
        mean[0] = 5.0

    mean = [0.0]
    with pytest.warns(UserWarning, match="different densities"):
        mcmc = run(pi.HMC(model), draws=600, warmup=100, hook_fn=change_the_model)
    assert_moments(mcmc.get_samples()["x"][50:], 5.0, 1.0)


def test_without_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="no C compiler") as caught:
        mcmc = run(pi.HMC(gaussian), torch.eye(2), draws=20, warmup=20, num_chains=2)
    assert sum("compiler" in str(warning.message) for warning in caught) == 1
    assert mcmc.diagnostics()["path"]["chain 1"] == "eager"


@pytest.mark.parametrize("step_size", [0.15, 0.9])
def test_nuts_with_deep_and_with_inaccurate_trees(step_size):
    covariance = torch.tensor([0.25, 1.0, 25.0]).diag()
    kernel = pi.NUTS(gaussian, step_size=step_size, adapt_step_size=False, max_tree_depth=7)
    draws = samples(kernel, covariance, draws=20000, warmup=0)["x"]
    assert_moments(draws, 1.0, covariance.diag())
    depths, energies = (kernel.diagnostics()[name] for name in ("tree depth", "energy"))
    assert len(set(depths)) > 3
    assert depths.max() <= 7
    potentials = -dist.MultivariateNormal(torch.ones(3), covariance).log_prob(draws)
    assert_moments(torch.tensor(energies) - potentials, 1.5, 1.5)


def test_nuts_reports_divergences():
    kernel = pi.NUTS(gaussian, step_size=30.0, adapt_step_size=False)
    assert (
        len(run(kernel, torch.eye(2), draws=9, warmup=0).diagnostics()["divergences"]["chain 0"])
        > 5
    )


def test_trees_stop_when_they_turn_across_their_halves():
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(1000), 1.0).to_event(1))

    for step in (0.2, 0.41, 0.43):  # A trajectory of 32 or 16 points nearly closes its circle.
        kernel = pi.NUTS(model, step_size=step, adapt_step_size=False, adapt_mass_matrix=False)
        start = {"x": torch.randn(1000)}
        run(kernel, draws=50, warmup=0, initial_params=start)
        assert 2 ** kernel.diagnostics()["tree depth"].max() * step < 2.5 * torch.pi


def test_a_jump_in_the_density_does_not_shrink_the_step_of_nuts():
    def model(height):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event())
        pyro.factor("jump", height * (x[1] > 0))

    smooth, broken = (run(pi.NUTS(model), height, draws=4000) for height in (0.0, 3.0))
    assert broken.kernel.diagnostics()["steps"] < 3 * smooth.kernel.diagnostics()["steps"]
    assert_mean(broken.get_samples()["x"][:, 1] > 0, torch.tensor(3.0).sigmoid())


def test_a_tuned_step_may_outgrow_a_short_given_length():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event())

    draws = run(pi.HMC(model, num_steps=15, step_size=0.01), warmup=200).get_samples()["x"]
    assert_moments(draws, 0.0, 1.0)
    assert pyro.ops.stats.effective_sample_size(draws[None]).min() > len(draws) / 5
