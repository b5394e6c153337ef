import json
import pickle
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn

import pyro_involutive as pi
from pyro_involutive.native import toolchain
from pyro_involutive.surrogates import training
from tests.statistics import assert_mean, assert_moments, run, samples


def simulator(x):
    return np.array([x[0] + 0.3 * x[1] ** 2, np.exp(0.5 * x[1]), x[0] * x[1]])


def adjoint(x, c):
    return np.array(
        [c[0] + c[2] * x[1], 0.6 * c[0] * x[1] + 0.5 * c[1] * np.exp(0.5 * x[1]) + c[2] * x[0]]
    )


SEEN = torch.tensor([0.8, 1.5, 0.4], dtype=torch.float64)


def in_torch(x):
    return torch.stack([x[0] + 0.3 * x[1] ** 2, (0.5 * x[1]).exp(), x[0] * x[1]])


def model(forward=in_torch, noise=0.3):
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(forward(x), noise).to_event(1), obs=SEEN)


def assert_posterior(draws):
    grid = torch.cartesian_prod(*[torch.linspace(-5, 5, 401)] * 2)
    weights = (
        -((in_torch(grid.T).T - SEEN) / 0.3).square().sum(1) / 2 - grid.square().sum(1) / 2
    ).softmax(0)
    assert_mean(draws["x"], mean := weights @ grid)
    # A far lobe has 0.1% of the mass and 4% of the variance. Most runs never visit it, so their
    # Monte Carlo error of the variance would be too small.
    found, squares = ((x - mean).square().clamp(max=0.5) for x in (draws["x"], grid))
    assert_mean(found, weights @ squares)


def learning_inf_hmc(model, **options):
    return pi.InfHMC(model, "learn", **options)


@pytest.mark.parametrize("kernel", [pi.SurrogateHMC, learning_inf_hmc])
@pytest.mark.parametrize(
    "forward",
    [in_torch, pi.black_box(simulator), pi.black_box(simulator, adjoint)],
    ids=["torch", "values", "adjoint"],
)
@pytest.mark.slow
def test_learning_in_warm_up(kernel, forward):
    """The run is long, since a rare visit to the posterior's thin arm can last a hundred draws."""
    kernel = kernel(model, fall_back=False, compile=True, max_points=600)
    mcmc = run(kernel, forward, draws=40_000, warmup=300)
    assert_posterior(mcmc.get_samples())
    counts = mcmc.kernel.diagnostics()
    assert counts["acceptance rate"] > 0.7
    assert counts["exact gradients"] == counts["adjoint calls"] == 0
    assert counts["exact values"] <= 40_000 < counts["surrogate calls"]
    probes = counts["solver calls"] - (0 if forward is in_torch else counts["exact values"])
    assert 0 <= probes <= counts["verdict"]["probes"] == 128
    assert counts["training"].training_points <= 600
    assert counts["training"].stopped


@pytest.mark.slow
def test_the_network_does_not_grow_with_the_mesh():
    def sizes(points):
        def field():
            f = pyro.sample("f", dist.Normal(0.0, 1.0).expand([points]).to_event(1))
            means = f.view(2, -1).sum(1) / (points / 2) ** 0.5
            pyro.sample("y", dist.Normal(means, 0.5).to_event(1), obs=torch.ones(2))

        kernel = learning_inf_hmc(field, fall_back=False)
        means = (
            samples(kernel, draws=1000, warmup=300)["f"].view(1000, 2, -1).sum(2)
            / (points / 2) ** 0.5
        )
        assert_moments(means, 0.8, 0.2)
        return sum(weight.numel() for weight in kernel.surrogate.parameters())

    assert sizes(20) == sizes(600)


def test_retraining_does_not_compile_again(monkeypatch):
    surrogate, box = pi.train_surrogate(model, progress=False, max_points=256), in_torch
    run(pi.SurrogateHMC(model, surrogate), box, draws=20, warmup=20)
    for weight in surrogate.parameters():
        weight.mul_(0.99)
    monkeypatch.setattr(toolchain.subprocess, "Popen", None)
    assert (
        run(pi.SurrogateHMC(model, surrogate), box, draws=20, warmup=20).kernel.diagnostics()[
            "path"
        ]
        == "native"
    )


def narrow(inputs, outputs):
    return nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), nn.Dropout(0.01), nn.Linear(16, outputs))


@pytest.mark.parametrize("network", [None, narrow])
def test_train_save_load_and_sample(network, tmp_path, capsys):
    box = pi.black_box(simulator)
    trained = pi.train_surrogate(model, box, network=network, max_points=600)
    assert "Surrogate" in capsys.readouterr().err
    assert trained.report.held_out_error > 0
    assert trained.report.expected_acceptance > 0.8
    position = torch.tensor([0.5, 0.7], requires_grad=True)
    exact = torch.autograd.grad(
        ((in_torch(position) - SEEN) / 0.3).square().sum() / 2 + position @ position / 2, position
    )[0]
    torch.testing.assert_close(trained(position), exact, atol=0.5, rtol=0)
    trained.save(tmp_path / "surrogate")
    loaded = pi.load_surrogate(tmp_path / "surrogate", network)
    assert loaded.report == trained.report
    assert_posterior(
        samples(pickle.loads(pickle.dumps(pi.SurrogateHMC(model, loaded))), box, warmup=100)
    )
    assert_posterior(
        samples(
            pi.RMHMC(model, lambda x: torch.full((2,), 15.0), surrogate=loaded), box, warmup=200
        )
    )
    if network:
        with pytest.raises(ValueError, match="same network="):
            pi.load_surrogate(tmp_path / "surrogate")


VERSION_1 = Path(__file__).with_name("version_1.npz")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_file_opens(version):
    surrogate = pi.load_surrogate(VERSION_1.with_stem(f"version_{version}"))
    assert (surrogate._solves is not None) == (version > 1)
    mcmc = run(pi.SurrogateHMC(model, surrogate), pi.black_box(simulator), warmup=100)
    assert mcmc.kernel.diagnostics()["acceptance rate"] > 0.8
    assert_posterior(mcmc.get_samples())


def test_a_surrogate_of_another_model():
    def other():
        pyro.sample("z", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match=r"sites \{'x': \[2\]\}, but here it is \{'z': \[\]\}"):
        run(pi.SurrogateHMC(other, pi.load_surrogate(VERSION_1)))
    with pytest.raises(ValueError, match="black box outputs"):
        run(pi.SurrogateHMC(model, pi.load_surrogate(VERSION_1)))


def test_damaged_foreign_and_newer_files(tmp_path):
    path, arrays = tmp_path / "file.npz", dict(np.load(VERSION_1))
    for content in (VERSION_1.read_bytes()[:2000], b"", pickle.dumps({})):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged or is not"):
            pi.load_surrogate(path)
    np.savez(
        path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"version": 99})}
    )
    with pytest.raises(ValueError, match="version 99"):
        pi.load_surrogate(path)


@pytest.mark.parametrize("surrogate", [None, "learn"])
@pytest.mark.slow
def test_a_cheaper_model(surrogate):
    def coarse(forward):
        model(lambda x: in_torch(x) + 0.15, 0.4)

    kernel = pi.SurrogateHMC(model, surrogate, cheaper=coarse, max_points=600)
    assert_posterior(samples(kernel, pi.black_box(simulator), warmup=300))
    assert (kernel.diagnostics()["acceptance rate"] > 0.8) == (surrogate == "learn")


def test_only_proposals_that_pass_are_evaluated():
    rough = {"step_size": 0.5, "num_steps": 1, "adapt_step_size": False, "adapt_mass_matrix": False}
    kernel = pi.SurrogateHMC(model, cheaper=lambda forward: model(), **rough)
    assert_posterior(samples(kernel, pi.black_box(simulator), draws=4000))
    assert kernel.diagnostics()["solver calls"] < 3600


def bimodal():
    x = pyro.sample("x", dist.Normal(0.0, 10.0))
    pyro.factor(
        "modes", torch.logaddexp(-((x - 1.75) ** 2) / 2, -((x + 1.75) ** 2) / 2) + x**2 / 200
    )


def heavy_tailed():
    x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
    pyro.factor("tails", dist.StudentT(2.0).log_prob(x))


@pytest.mark.parametrize(
    ("target", "seen", "event", "chance"),
    [
        (bimodal, (1.0, 2.5), lambda x: x < 0, 0.5),
        (heavy_tailed, (-0.5, 0.5), lambda x: x.abs() > 4, 1 - 4 / 18**0.5),
    ],
)
@pytest.mark.slow
def test_a_surrogate_that_saw_part_of_the_space_stays_exact(target, seen, event, chance):
    part = torch.linspace(*seen, 256)
    surrogate = pi.train_surrogate(target, draws={"x": part}, max_points=256, progress=False)
    assert surrogate.report.training_points == 256
    assert_mean(event(samples(pi.SurrogateHMC(target, surrogate), draws=40000)["x"]), chance)


def test_a_surrogate_that_is_dearer_than_the_gradient_is_dropped():
    with pytest.warns(UserWarning, match="dearer"):
        mcmc = run(pi.SurrogateHMC(model))
    assert mcmc.kernel.diagnostics()["surrogate"] == "dropped"
    assert_posterior(mcmc.get_samples())


@pytest.mark.parametrize("offset", [3.0, 1e3])
@pytest.mark.slow
def test_a_poor_surrogate_is_dropped(offset, monkeypatch):
    def spoil(regression, *data):
        fit(regression, *data)
        regression.intercept.add_(offset)

    fit = training.fit
    monkeypatch.setattr("pyro_involutive.surrogates.rounds.fit", spoil)
    with pytest.warns(UserWarning, match="too poor"):
        mcmc = run(
            pi.SurrogateHMC(model, max_points=256), pi.black_box(simulator, adjoint), warmup=600
        )
    assert_posterior(mcmc.get_samples())


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: run(pi.SurrogateHMC(model), warmup=10), "at least 200 warmup_steps"),
        (lambda: pi.train_surrogate(model, draws={"z": torch.ones(20)}), 'lacks site "x"'),
        (lambda: pi.train_surrogate(model, draws={"x": torch.ones(20, 3)}), r"shape \(20, 3\)"),
        (lambda: pi.train_surrogate(model, draws={"x": torch.ones(20, 2)}), "distinct draws"),
        (lambda: pi.train_surrogate(model, network=lambda i, o: nn.Linear(i, 7)), "to 1 outputs"),
    ],
)
def test_bad_arguments(act, message):
    with pytest.raises(ValueError, match=message):
        act()
