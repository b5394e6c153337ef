"""Kernels under Pyro's driver."""

import gc
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model

import pyro_involutive as pi
from pyro_involutive.chains.draw_buffer import AHEAD_ONE_IN
from pyro_involutive.steps import batches
from tests import zoo
from tests.statistics import assert_mean, assert_moments, run, samples


def model():
    pyro.sample("b", dist.Normal(10.0, 1.0).expand([2]).to_event(1))
    pyro.sample("a", dist.Gamma(4.0, 2.0))
    pyro.sample("c", dist.Normal(-5.0, 1.0))


def test_save_params_in_any_order():
    draws = samples(pi.HMC(model), save_params=["b", "a"])
    assert draws.keys() == {"a", "b"}
    assert_mean(draws["a"], 2.0)
    assert_mean(draws["b"], 10.0)


@pytest.mark.parametrize("context", [None, "fork", "spawn"])
def test_chains_differ_and_a_seed_repeats_them(context, monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 8 if context else 1)

    def chains():
        pyro.set_rng_seed(seed)
        mcmc = run(kernel, draws=30, warmup=30, num_chains=2, mp_context=context)
        assert mcmc.diagnostics()["path"] == {"chain 0": "native", "chain 1": "native"}
        return mcmc.get_samples(group_by_chain=True)["rate"]

    seed, kernel = int(torch.randint(2**31, ())), pi.HMC(zoo.model)
    first = chains()
    assert (first > 0).all()
    assert not torch.isin(first[0], first[1]).any()
    kernel = pickle.loads(pickle.dumps(kernel))
    assert torch.equal(first, chains())


def test_draws_made_in_advance_are_those_of_single_steps(monkeypatch):
    def chain():
        pyro.set_rng_seed(seed)
        mcmc = run(pi.NUTS(zoo.model), draws=700, warmup=100)
        counts = {key: value.get("chain 0") for key, value in mcmc.diagnostics().items()}
        return mcmc.get_samples()["x"], counts["steps"], counts["draws"], list(counts["energy"])

    seed = int(torch.randint(2**31, ()))
    ahead = chain()
    monkeypatch.setattr(batches, "MAX_NUMBERS", 0)
    single = chain()
    assert torch.equal(ahead[0], single[0])
    assert ahead[1:] == single[1:]


def test_a_changed_draw_discards_those_made_in_advance():
    kernel = pi.RandomWalk(model, step_size=1e-3, adapt_step_size=False)
    kernel.setup(0)
    params = kernel.initial_params
    for target in range(100, 105):
        for _ in range(100 + target):
            params = kernel.sample(params)
        params["c"].fill_(target)
        assert float(kernel.sample(params)["c"]) == pytest.approx(target, abs=0.1)


def test_a_running_kernel_pickles():
    kernel = pi.HMC(model)
    kernel.setup(10)
    assert_mean(samples(pickle.loads(pickle.dumps(kernel)))["a"], 2.0)


def test_init_to_value():
    kernel = pi.HMC(
        model, init_strategy=pyro.infer.autoguide.init_to_value(values={"a": torch.tensor(2.0)})
    )
    kernel.setup(0)
    assert float(kernel.transforms["a"].inv(kernel.initial_params["a"])) == pytest.approx(2)


def test_initial_params_are_unconstrained_as_in_pyro():
    kernel = pi.RandomWalk(model, step_size=1e-6, adapt_step_size=False)
    start = {"a": torch.tensor(-1.0), "b": torch.zeros(2), "c": torch.tensor(0.0)}
    draws = samples(kernel, draws=5, warmup=0, initial_params=start)
    assert float(draws["a"][-1].log()) == pytest.approx(-1, abs=1e-4)


def test_potential_fn_is_unconstrained_and_transforms_map_its_draws_back():
    start, potential_fn, transforms, _ = initialize_model(model)
    mapped = samples(pi.HMC(potential_fn=potential_fn, transforms=transforms), initial_params=start)
    assert_moments(mapped["a"], 2.0, 1.0)
    plain = samples(pi.HMC(potential_fn=potential_fn), initial_params=start)
    assert_moments(plain["a"].exp(), 2.0, 1.0)


def test_transforms_of_a_model_change_only_its_coordinates():
    transforms = {"a": dist.transforms.SoftplusTransform().inv}
    assert_moments(samples(pi.HMC(model, transforms=transforms))["a"], 2.0, 1.0)


def test_sites_holds_the_others():
    start = pyro.infer.autoguide.init_to_value(values={"rate": torch.tensor(3.0)})
    draws = samples(pi.HMC(zoo.model, sites=["x"], init_strategy=start))
    assert (draws["rate"] == 3).all()
    assert_moments(draws["x"], 3.0, 1.0)


@pytest.mark.parametrize("in_place", [False, True])
def test_sample_continues_from_the_params_it_is_given(in_place):
    kernel = pi.RandomWalk(model, step_size=1e-3, adapt_step_size=False)
    kernel.setup(0)
    params = kernel.sample(kernel.initial_params)
    params["c"] = params["c"].fill_(40.0) if in_place else torch.tensor(40.0)
    assert float(kernel.sample(params)["c"]) == pytest.approx(40, abs=0.1)


def test_no_tensor_is_kept_per_draw():
    def big(y):
        pyro.sample(
            "y",
            dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0).expand(y.shape).to_event(1),
            obs=y,
        )

    def live_tensors(kernel, params, stage, i):
        if stage == "Sample" and i in (20, 220):
            gc.collect()
            counts.append(sum(type(x) is torch.Tensor for x in gc.get_objects()))

    counts = []
    mcmc = pyro.infer.mcmc.api.StreamingMCMC(
        pi.HMC(big), 230, 100, hook_fn=live_tensors, disable_progbar=True
    )
    mcmc.run(torch.randn(1_000_000))
    assert counts[1] - counts[0] <= 220 // AHEAD_ONE_IN  # the draws made in advance


def test_a_chain_that_never_moves():
    with pytest.warns(UserWarning, match="never moved"):
        run(pi.RandomWalk(model, step_size=1e6, adapt_step_size=False), draws=50, warmup=0)


def test_the_progress_bar(capsys, monkeypatch):
    for hides_the_bar in ("CI", "PYTEST_XDIST_WORKER"):
        monkeypatch.delenv(hides_the_bar, raising=False)
    pyro.infer.MCMC(pi.HMC(model), 20, 20).run()
    shown = capsys.readouterr().err
    assert "step size=" in shown
    assert "acc. prob=" in shown


def test_pyros_arguments_keep_their_meaning():
    kernel = pi.HMC(model, step_size=0.1, num_steps=7, adapt_step_size=False, jit_compile=True)
    diagnostics = run(kernel, draws=10, warmup=5).kernel.diagnostics()
    assert diagnostics["steps"] == 70
    assert diagnostics["step size"] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pi.HMC(), "either a model or"),
        (lambda: pi.HMC(model, compile="yes"), "compile must be"),
        (lambda: pi.HMC(model, acceptance="always"), "barker"),
        (lambda: pi.HMC(model, step_size=-1), "step_size must be positive"),
        (lambda: pi.HMC(model, target_accept_prob=1), "target_accept_prob"),
        (lambda: pi.HMC(model, sites=["d"]), 'sites names "d"'),
        (lambda: pi.HMC(potential_fn=lambda params: 0), "initial_params"),
        (lambda: pi.SurrogateHMC(model, lambda x: x.sum()), r"must return shape \(4,\)"),
        (lambda: pi.SurrogateHMC(model, lambda x: x + torch.randn(4)), "random"),
        (lambda: pi.SurrogateHMC(model, torch.sin, velocity=torch.abs), "odd"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        run(make())
