import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from tests.statistics import TOLERANCE, assert_mean, assert_moments, drift, run, samples


def model():
    pyro.sample("x", dist.Gamma(3.0, 1.0))
    pyro.sample("y", dist.Normal(0.0, 1.0))


def noise(q):
    pyro.sample("s", dist.LogNormal(0.0, 0.7))


def scale_x(q, v):
    return q | {"x": q["x"] * v["s"]}, {"s": 1 / v["s"]}


@pytest.mark.parametrize("log_jacobian", [None, lambda q, v: -v["s"].log()])
def test_automatic_and_hand_written_jacobians(log_jacobian):
    kernel = pi.InvolutiveMH(model, noise, scale_x, log_jacobian=log_jacobian)
    assert_moments(samples(kernel, draws=6000, warmup=50)["x"], 3.0, 3.0)


def test_an_involution_may_work_in_place():
    def in_place(q, v):
        q["x"] *= v["s"]
        return q, {"s": 1 / v["s"]}

    assert_moments(
        samples(pi.InvolutiveMH(model, noise, in_place), draws=6000, warmup=50)["x"], 3.0, 3.0
    )


def test_a_discrete_site():
    def counts():
        pyro.sample(
            "y", dist.Binomial(pyro.sample("n", dist.Poisson(6.0)), 0.5), obs=torch.tensor(2.0)
        )

    def coin(q):
        pyro.sample("up", dist.Bernoulli(0.5))

    def step(q, v):
        return {"n": q["n"] + 2 * v["up"] - 1}, {"up": 1 - v["up"]}

    assert_moments(
        samples(pi.InvolutiveMH(counts, coin, step), draws=10000, warmup=50)["n"], 5.0, 3.0
    )


def test_a_cholesky_factor():
    def correlation():
        pyro.sample("factor", dist.LKJCholesky(3, 2.0))

    def tilt(q):
        pyro.sample("s", dist.LogNormal(0.0, 0.7))

    def scale_below(q, v):
        scaled = q["factor"].tril(-1) * v["s"] + q["factor"].diag().diag()
        return {"factor": scaled / scaled.norm(dim=1, keepdim=True)}, {"s": 1 / v["s"]}

    def exact_draw():
        """LKJ(2) is the correlation of six normal vectors. Torch's own sampler is biased."""
        rows = torch.nn.functional.normalize(torch.randn(3, 6), dim=1)
        return {"factor": torch.linalg.cholesky(rows @ rows.T)}

    kernel = pi.InvolutiveMH(correlation, tilt, scale_below)
    assert drift(kernel, exact_draw, lambda q: q["factor"].diag()[1:], warmup=20) < TOLERANCE


def test_a_proposal_for_some_sites():
    def proposal(q):
        pyro.sample("x", dist.Exponential(1 / q["x"]))

    draws = samples(pi.MetropolisHastings(model, proposal), draws=6000, warmup=20)
    assert_mean(draws["x"], 3.0)
    assert len(draws["y"].unique()) == 1


FAULTS = {
    "no involution": (lambda q, v: (q | {"x": q["x"] * v["s"]}, v), 'restore site "x"'),
    "drops a site": (lambda q, v: ({"x": q["x"] * v["s"]}, {"s": 1 / v["s"]}), 'drops site "y"'),
    "drops v": (lambda q, v: (q | {"x": q["x"] * v["s"]}, {}), '"s"'),
    "invents a site": (lambda q, v: (q | {"z": q["x"]}, v), '"z"'),
    "copies": (lambda q, v: (q | {"y": q["x"]}, v), 'restore site "y"'),
    "hides": (
        lambda q, v: (q | {"x": (q["x"] * v["s"]).detach()}, {"s": 1 / v["s"]}),
        'site "x" is computed',
    ),
    "hides a factor": (
        lambda q, v: (
            q | {"x": q["x"] * (4 / q["x"] ** 3).detach() ** 0.5 * q["x"].detach() ** -0.5},
            v,
        ),
        'site "x" is computed',
    ),
    "returns one dict": (lambda q, v: q, "two dicts"),
}


@pytest.mark.filterwarnings("ignore:.*runs eagerly")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_involution_names_the_site(fault):
    involution, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        run(pi.InvolutiveMH(model, noise, involution), draws=5, warmup=30)


def test_an_involution_must_keep_to_its_sites():
    with pytest.raises(ValueError, match='changes site "x"'):
        run(pi.InvolutiveMH(model, noise, scale_x, sites=["y"]))
