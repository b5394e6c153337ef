"""What must hold for every kernel."""

import pickle

import arviz
import pyro
import pytest
import torch

import pyro_involutive as pi
from tests import zoo
from tests.statistics import TOLERANCE, assert_moments, cases, drift, run

ONE_OF_EACH_FAMILY = [
    *("HMC", "NUTS", "SurrogateHMC", "PCN", "RMHMC, midpoint", "SplitHMC.gaussian"),
    *("Mixture", "InvolutiveMH"),
]
every_kernel = pytest.mark.parametrize("make", cases(zoo.KERNELS, ONE_OF_EACH_FAMILY))


@every_kernel
def test_exact_draws_stay_exact(make):
    assert drift(make(compile=True), zoo.exact_draw, zoo.features) < TOLERANCE


def test_they_do_not_without_the_jacobian():
    kernel = zoo.KERNELS["InvolutiveMH"](log_jacobian=lambda q, v: 0.0)
    assert drift(kernel, zoo.exact_draw, zoo.features) > TOLERANCE


# Eagerly, these spend long on tuning for their surrogate or on third derivatives.
SLOW_EAGERLY = ("SurrogateHMC, cheaper", "NUTS, cheaper", "RMHMC")


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(make, id=name, marks=[pytest.mark.slow] * (name in SLOW_EAGERLY))
        for name, make in zoo.KERNELS.items()
    ],
)
def test_native_and_eager_transitions_agree(make):
    def path(compile):
        torch.manual_seed(seed)
        kernel = make(compile=compile, init_strategy=pyro.infer.autoguide.init_to_sample)
        mcmc = run(
            kernel,
            draws=15,
            warmup=4,
        )
        assert mcmc.kernel.diagnostics()["path"] == ("native" if compile else "eager")
        return mcmc.get_samples()

    seed = int(torch.randint(2**31, ()))
    native = path(True)
    assert native["x"].std(0).min() > 0
    torch.testing.assert_close(native, path(False), rtol=1e-7, atol=1e-7)


@every_kernel
@pytest.mark.filterwarnings("ignore:Could not get vectorized trace")
def test_pyros_tools_work(make, capsys):
    kernel, stages = pickle.loads(pickle.dumps(make())), []
    mcmc = run(
        kernel, draws=60, warmup=40, num_chains=2, hook_fn=lambda *call: stages.append(call[2])
    )
    assert len(stages) == 200
    mcmc.summary()
    assert "weights[2]" in capsys.readouterr().out
    if arviz.__version__.startswith("0."):  # Later releases have no converter for Pyro.
        data = arviz.from_pyro(mcmc, log_likelihood=False)
        assert data.posterior["weights"].shape == (2, 60, 3)
        assert data.sample_stats["diverging"].shape == (2, 60)
    first, second = mcmc.get_samples(group_by_chain=True)["rate"]
    assert not torch.equal(first, second)
    predicted = pyro.infer.Predictive(zoo.model, mcmc.get_samples(5), return_sites=["x"])()
    assert predicted["x"].shape == (5, 2)
    streaming = pyro.infer.mcmc.api.StreamingMCMC(
        pickle.loads(pickle.dumps(kernel)), 30, 100, disable_progbar=True
    )
    streaming.run()
    assert float(streaming.get_statistics(False)["weights"]["mean"].sum()) == pytest.approx(1)


def test_a_wrong_surrogate_lowers_acceptance_and_leaves_the_posterior_right():
    def model():
        pyro.sample("x", pyro.distributions.Normal(torch.tensor([1.0, -1.0]), 1.0).to_event(1))

    def chain(field):
        fixed = {
            "step_size": 0.3,
            "num_steps": 4,
            "adapt_step_size": False,
            "adapt_mass_matrix": False,
        }
        mcmc = run(pi.SurrogateHMC(model, field, **fixed), draws=8000, warmup=100)
        assert_moments(mcmc.get_samples()["x"], [1.0, -1.0], 1.0)
        return mcmc.kernel.diagnostics()["acceptance rate"]

    right = chain(lambda x: x - torch.tensor([1.0, -1.0]))
    assert chain(lambda x: 0.5 * x + 0.3 * x.flip(0).sin()) < right - 0.2
