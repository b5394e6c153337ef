"""What users of Pyro's own kernels expect: starts, transforms, attributes and warnings."""

import warnings

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model

import pyro_involutive as pi
from pyro_involutive.tuning.mixing import r_hat_and_ess
from tests.running.runs import quietly
from tests.statistics import assert_mean, assert_moments, run, samples

STILL = {"step_size": 1e-9, "adapt_step_size": False}


def coin():
    pyro.sample(
        "y", dist.Binomial(100, pyro.sample("p", dist.Beta(1.0, 1.0))), obs=torch.tensor(10.0)
    )


def location():
    mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
    pyro.sample("y", dist.Normal(mu, 1.0), obs=torch.tensor([4.3, 5.3, 6.3, 5.3]))


def test_the_drivers_transforms_are_refused_unless_they_change_nothing():
    start, _, transforms, _ = initialize_model(coin)
    with pytest.raises(ValueError, match='transforms= for site "p"'):
        run(pi.NUTS(coin), initial_params=start, transforms=transforms)
    start, _, transforms, _ = initialize_model(location)
    assert_mean(samples(pi.NUTS(location), initial_params=start, transforms=transforms)["mu"], 5.3)


def test_a_new_run_carries_on_through_the_transforms():
    first = run(pi.NUTS(coin), draws=20, warmup=50)
    last = first.get_samples()["p"][-1]
    start = {"p": first.transforms["p"](last)}
    again = samples(pi.RandomWalk(coin, **STILL), draws=1, warmup=0, initial_params=start)["p"]
    assert type(again) is torch.Tensor
    assert float(again) == pytest.approx(float(last))
    both = {"p": torch.stack([start["p"], start["p"]])}
    options = {"num_samples": 1, "warmup_steps": 0, "num_chains": 2, "n_jobs": 1}
    data = quietly(pi.RandomWalk(coin, **STILL), initial_params=both, **options)
    np.testing.assert_allclose(data.posterior["p"], float(last))


@pytest.mark.parametrize("start", [torch.tensor(5), 5, np.int32(5), np.array(5.0)])
def test_a_start_of_any_type(start):
    data = quietly(pi.NUTS(location), initial_params={"mu": start})
    assert_moments(torch.tensor(data.posterior["mu"].values[0]), 5.3, 0.25)


def test_an_integer_start_under_pyros_driver_and_for_a_potential():
    start = {"mu": torch.tensor(5)}
    assert_moments(samples(pi.NUTS(location), initial_params=start)["mu"], 5.3, 0.25)
    kernel = pi.NUTS(potential_fn=lambda params: 2 * (params["mu"] - 5.3) ** 2)
    assert_moments(samples(kernel, initial_params=start)["mu"], 5.3, 0.25)


def test_a_hook_finds_pyros_attributes():
    def model():
        pyro.sample("a", dist.Gamma(3.0, 1.0))
        pyro.sample("b", dist.Normal(0.0, torch.tensor([0.1, 10.0])).to_event(1))

    def hook(kernel, params, stage, i):
        steps.append(kernel.step_size)
        if i % 100 == 0:
            trace = pyro.poutine.trace(pyro.condition(model, params)).get_trace()
            torch.testing.assert_close(kernel.potential_fn(params), -trace.log_prob_sum())
            kernel.clear_cache()

    steps = []
    kernel = run(pi.NUTS(model, full_mass=[("b",)]), hook_fn=hook, draws=200).kernel
    assert len(set(steps[:500])) > 100
    assert set(steps[500:]) == {kernel.step_size} == {kernel.diagnostics()["step size"]}
    mass = kernel.inverse_mass_matrix
    assert {key: x.shape for key, x in mass.items()} == {("b",): (2, 2), ("a",): (1,)}
    torch.testing.assert_close(mass["b",].diag(), torch.tensor([0.01, 100.0]), rtol=0.1, atol=0)


def test_diagnostics_of_integer_sites(capsys):
    mcmc = run(pi.DiscreteMH(lambda: pyro.sample("k", dist.Categorical(torch.ones(3)))))
    assert mcmc.get_samples()["k"].dtype == torch.long
    assert abs(mcmc.diagnostics()["k"]["r_hat"] - 1) < 0.02
    assert mcmc.diagnostics()["k"]["n_eff"] > 500
    mcmc.summary()
    assert "r_hat" in capsys.readouterr().out


def test_a_type_that_erases_the_spread_gets_a_warning():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("t", dist.Normal(2460000.0, 10.0)), 0.01), obs=y)

    torch.set_default_dtype(torch.float32)
    y, start = torch.tensor([2460000.1], dtype=torch.float64), {"t": torch.tensor(2460000.0)}
    with pytest.warns(UserWarning, match='site "t" are returned as torch.float32'):
        run(pi.NUTS(model), y, initial_params=start)


def test_poor_mixing_gets_advice_that_fits():
    with pytest.warns(UserWarning, match="ESS.*unlikely") as caught:
        run(pi.RandomWalk(location, step_size=1e-3, adapt_step_size=False), warmup=0)
    assert not any("num_samples" in str(warning.message) for warning in caught)
    with pytest.warns(UserWarning, match=r"num_samples about \d+ times"):
        pi.sample(pi.RandomWalk(location), num_samples=150, progress=False)
    with warnings.catch_warnings(action="error"):
        run(pi.NUTS(location), draws=200)


def test_chains_in_different_modes_get_a_warning(monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(x**2, 0.1), obs=25.0)

    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 1)
    kernel = pi.MALA(model, step_size=0.01, adapt_step_size=False, adapt_mass_matrix=False)
    with pytest.warns(UserWarning, match='R-hat .* "x"'):
        run(kernel, num_chains=2, initial_params={"x": torch.tensor([-5.0, 5.0])}, draws=500)


@pytest.mark.parametrize("chains", [1, 3])
def test_r_hat_and_ess_are_those_of_arviz(chains):
    noise = np.random.normal(size=(chains, 1001, 4))
    noise[..., 1], noise[..., 2] = noise[..., 1] > 0.5, np.cumsum(noise[..., 2], 1)
    noise[..., 3] = np.apply_along_axis(np.convolve, 1, noise[..., 3], np.ones(9), "same")
    r_hat, ess = r_hat_and_ess(noise)
    np.testing.assert_allclose(ess, [arviz.ess(x) for x in noise.transpose(2, 0, 1)], rtol=0.05)
    if chains > 1:
        np.testing.assert_allclose(r_hat, [arviz.rhat(x) for x in noise.transpose(2, 0, 1)], 1e-3)


@pytest.mark.parametrize(
    ("full_mass", "shapes"),
    [(True, {("a", "b"): (3, 3)}), ([("a",)], {("a",): (2, 2), ("b",): (1,)})],
)
def test_a_full_mass_is_a_matrix_however_short_the_warm_up(full_mass, shapes):
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0).expand([2]).to_event())
        pyro.sample("b", dist.Normal(0.0, 1.0))

    run(kernel := pi.NUTS(model, full_mass=full_mass), draws=1, warmup=1)
    assert {names: x.shape for names, x in kernel.inverse_mass_matrix.items()} == shapes


def test_pyros_arrowhead_adapter_shows_its_part_of_the_mass():
    precision = torch.tensor([[2.0, 0.5, 0.3], [0.5, 1.0, 0.2], [0.3, 0.2, 3.0]])

    def potential(z):
        x = torch.stack([z["c"], z["a"], z["b"]])
        return x @ precision @ x / 2

    kernel = pi.NUTS(potential_fn=potential, full_mass=[("c",)])
    kernel.mass_matrix_adapter = pyro.infer.mcmc.ArrowheadMassMatrix()
    run(kernel, draws=1, warmup=1000, initial_params=dict.fromkeys("abc", torch.ones(())))
    mass = kernel.mass_matrix_adapter.mass_matrix["c", "a", "b"]
    torch.testing.assert_close(mass.top, precision[:1], atol=0.05, rtol=0)
    torch.testing.assert_close(mass.bottom_diag, precision.diagonal()[1:], atol=0.05, rtol=0)
    assert list(kernel.inverse_mass_matrix) == [("c", "a", "b")]
