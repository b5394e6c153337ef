"""Training from a table of past runs, and a look at the result."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from tests.statistics import assert_mean, samples
from tests.surrogates.test_cold_start import counted, curve, decay
from tests.surrogates.test_surrogates import VERSION_1, adjoint, model, simulator

SEEN = torch.tensor(curve([0.5, 0.3]), dtype=torch.float64)


def broad_table(rows=1500):
    inputs = (torch.randn(rows, 2) - 1).exp().numpy()
    outputs = np.array(list(map(curve, inputs)))
    outputs[::7] = np.nan
    return inputs, outputs


def posterior_mean():
    grid = torch.cartesian_prod(torch.linspace(0.3, 0.9, 301), torch.linspace(0.15, 0.45, 301))
    curves = (-grid[:, :1] * torch.arange(1, 5)).exp() + grid[:, 1:]
    heights = dist.LogNormal(-1.0, 0.7).log_prob(grid).sum(1)
    return (heights + dist.Normal(curves, 0.02).log_prob(SEEN).sum(1)).softmax(0) @ grid


def test_a_broad_table_with_failed_rows():
    (box, calls), (inputs, outputs) = counted(curve), broad_table()
    surrogate = pi.train_surrogate(decay, box, SEEN, solves=(inputs, outputs), progress=False)
    assert len(calls) < 400
    assert torch.cdist(torch.tensor(calls), torch.tensor(inputs)).min() > 1e-6
    kernel = pi.SurrogateHMC(decay, surrogate)
    assert_mean(samples(kernel, box, SEEN, draws=2000, warmup=50)["rates"], posterior_mean())
    assert kernel.diagnostics()["acceptance rate"] > 0.8


@pytest.mark.slow
def test_a_table_leads_the_search_to_a_peak_that_few_starts_reach():
    def bump(x, width):
        return np.exp(-np.square(x - 0.8).sum() / width) * np.array([1, *x])

    def hidden():
        x = pyro.sample("x", dist.Uniform(-1.0, 1.0).expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(box(x, 0.05), 0.02).to_event(1), obs=seen)

    box, seen = pi.black_box(bump), torch.tensor(bump(np.full(2, 0.8), 0.05))
    inputs, widths = 2 * torch.rand(2000, 2) - 1, np.full(2000, 0.05)
    outputs = list(map(bump, inputs.numpy(), widths))
    surrogate = pi.train_surrogate(hidden, solves=((inputs, widths), outputs), progress=False)
    assert surrogate.report.expected_acceptance > 0.85
    assert (surrogate.predict([[0.8, 0.8]], [0.05]).mean - seen).abs().max() < 0.02


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: x, "must be a pair"),
        (lambda x, y: (x, y[:, :3]), r"outputs in solves have shape \(200, 3\).* shape \(4,\)"),
        (lambda x, y: (x.T, y), r"inputs in solves have shape \(2, 200\).* shape \(2,\)"),
        (lambda x, y: (x[:50], y), "50 rows of inputs, but 200 of outputs"),
        (lambda x, y: (x, np.nan * y), "0 distinct rows"),
        (lambda x, y: (x, [["high"] * 4] * 200), "not an array of numbers"),
        (lambda x, y: (x[:, ::-1], y), "does not fit the black box curve.* order and the units"),
    ],
)
def test_a_table_that_does_not_fit(spoil, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pi.train_surrogate(decay, pi.black_box(curve), SEEN, solves=spoil(*broad_table(200)))


def test_a_table_needs_a_black_box():
    with pytest.raises(ValueError, match="but it calls none"):
        pi.train_surrogate(model, solves=broad_table(200))


def test_broad_draws_are_not_all_solved():
    (box, calls), draws = counted(curve), {"rates": broad_table(3000)[0]}
    surrogate = pi.train_surrogate(decay, box, SEEN, draws=draws, progress=False)
    assert surrogate.report.expected_acceptance > 0.85
    distances = torch.cdist(torch.as_tensor(draws["rates"]), torch.tensor(calls), p=1)
    assert 0 < (distances.amin(1) < 1e-10).sum() <= 1 + 32  # the start, and one batch


def test_predictions_know_their_errors(tmp_path):
    box = pi.black_box(curve)
    trained = pi.train_surrogate(decay, box, SEEN, progress=False)
    trained.save(tmp_path / "bare.npz", solves=False)
    loaded = pi.load_surrogate(tmp_path / "bare.npz")
    near = samples(pi.RandomWalk(decay), box, SEEN, draws=4000)["rates"][::20]
    for rates, least in ((near, 0.1), (torch.tensor(broad_table(200)[0]), 0.01)):
        mean, sd = loaded.predict(rates)
        scores = (mean - torch.tensor(np.array(list(map(curve, rates.numpy()))))).abs() / sd
        assert scores.median() > least and scores.quantile(0.9) < 3
        torch.testing.assert_close(trained.predict({"rates": rates}), (mean, sd))
    with pytest.raises(ValueError, match=r"takes 2 numbers in all.* \[\(2,\)\]"):
        loaded.predict([0.5, 0.3])
    with pytest.raises(RuntimeError, match="not met its model"):
        loaded.predict({"rates": near})

    held_out, errors, rates = loaded.plot().axes
    assert len(held_out.lines[0].get_xdata()) == loaded.report.held_out_points
    assert errors.lines[0].get_ydata()[-1] == pytest.approx(loaded.report.held_out_error)
    assert rates.lines[0].get_ydata()[-1] == pytest.approx(loaded.report.expected_acceptance)


def test_a_network_of_the_position_predicts_from_the_sites():
    trained = pi.train_surrogate(model, pi.black_box(simulator, adjoint), progress=False)
    x = torch.tensor([[0.6, 0.7]])
    mean, sd = trained.predict({"x": x})
    assert np.allclose(mean[0], simulator(x[0].numpy()), atol=0.05) and sd.max() < 0.1
    with pytest.raises(TypeError, match="reads the position"):
        trained.predict(x)
    with pytest.raises(ValueError, match="earlier release"):
        pi.load_surrogate(VERSION_1).plot()
