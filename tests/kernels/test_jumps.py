"""Discrete sites, and models whose structure changes."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from benchmarks.data import FOLDER
from examples import change_points, mixture
from pyro_involutive.moves.jacobian import log_abs_det
from pyro_involutive.steps import per_structure
from tests.statistics import assert_mean, assert_moments, cases, needs_data, run, samples

TARGET = torch.tensor([0.1, 0.25, 0.05, 0.4, 0.2])
WEIGHTS = torch.tensor([[1.0, 2.0], [5.0, 1.0], [0.3, 0.7], [1.0, 0.0], [2.0, 9.0]])
SWAPS = torch.tensor([[1, 0, 3, 2, 4], [4, 2, 1, 3, 0]])


@pytest.mark.filterwarnings("ignore:.*runs eagerly")
@pytest.mark.parametrize("is_open", [False, True])
def test_detailed_balance_of_a_state_dependent_mixture(is_open):
    def model():
        state = pyro.sample("state", dist.Categorical(TARGET))
        return int(state) if is_open else state

    def swapper(table):
        return pi.InvolutiveMH(
            model, lambda q: None, lambda q, v: ({"state": table.take(q["state"])}, v)
        )

    kernel = pi.Mixture([swapper(table) for table in SWAPS], lambda q: WEIGHTS[q["state"][None]][0])
    kernel.setup(0)
    chances, matrix = WEIGHTS / WEIGHTS.sum(1, keepdim=True), torch.zeros(5, 5)
    for state in range(5):
        ratios, counts = {}, torch.zeros(2)
        for _ in range(200):
            kernel._buffer.run.chain.move_to({"state": torch.tensor(float(state))})
            batch = kernel._buffer.run.chain.run(1)
            (block,) = batch.table[1:, 0, 0].nonzero()[0]  # Each block says whether it had a turn.
            ratios[block] = batch.info.log_ratio[0]
            counts[block] += 1
        assert (
            (counts - 200 * chances[state]).abs() <= 4.5 * (200 * chances[state].prod()).sqrt()
        ).all()
        for block, log_ratio in ratios.items():
            matrix[state, SWAPS[block, state]] += chances[state, block] * math.exp(
                min(log_ratio, 0)
            )
    flows = TARGET[:, None] * matrix
    assert (flows - flows.diag().diag() > 0).sum() == 8
    assert (flows - flows.T).abs().max() < 1e-12


def selection_problem():
    x = torch.randn(25, 8)
    y = x @ torch.tensor([1.0, -0.6, 0.4, 0.3, 0, 0, 0, 0]) + torch.randn(25)
    subsets = torch.tensor(list(itertools.product([0.0, 1.0], repeat=8)))
    marginal = dist.MultivariateNormal(torch.zeros(25), x * subsets[:, None] @ x.T + torch.eye(25))
    return x, y, subsets, marginal.log_prob(y).softmax(0)


def masked_selection(x, y):
    with pyro.plate("predictors", 8):
        slopes = pyro.sample("used", dist.Bernoulli(0.5)) * pyro.sample(
            "slopes", dist.Normal(0.0, 1.0)
        )
    pyro.sample("y", dist.Normal(x @ slopes, 1.0).to_event(1), obs=y)


def branching_selection(x, y):
    used = pyro.sample("used", dist.Bernoulli(0.5).expand([8]).to_event(1))
    terms = (
        x[:, i] * pyro.sample(f"slope_{i}", dist.Normal(0.0, 1.0)) for i in range(8) if used[i]
    )
    pyro.sample("y", dist.Normal(sum(terms, 0 * y), 1.0).to_event(1), obs=y)


@pytest.mark.parametrize("model", [masked_selection, branching_selection])
@pytest.mark.slow
def test_variable_selection(model):
    x, y, subsets, probabilities = selection_problem()
    used = samples(pi.Gibbs([pi.DiscreteMH(model), pi.HMC(model)]), x, y, draws=6000)["used"]
    likeliest = probabilities.argsort(descending=True)[:4]
    assert_mean((used[:, None] == subsets[likeliest]).all(2), probabilities[likeliest])
    assert_mean(used.sum(1), probabilities @ subsets.sum(1))


def test_each_kind_of_discrete_site():
    def model():
        pyro.sample("count", dist.Poisson(40.0))
        pyro.sample("category", dist.Categorical(TARGET))
        pyro.sample("one_hot", dist.OneHotCategorical(TARGET))
        pyro.sample("split", dist.Multinomial(4, TARGET[:3]))
        pyro.sample("coins", dist.Bernoulli(0.5).expand([2]).to_event(1))

    draws = samples(pi.DiscreteMH(model, compile=True), draws=6000)
    assert_moments(draws["count"], 40.0, 40.0)
    assert_mean(draws["category"][:, None] == torch.arange(5), TARGET)
    assert_mean(draws["one_hot"], TARGET)
    assert_mean(draws["split"], 10 * TARGET[:3])
    assert_mean(draws["coins"].sum(1) == 1, 0.5)


def optional(y):
    mean = pyro.sample("x", dist.Normal(0.0, 1.0))
    if pyro.sample("coin", dist.Bernoulli(0.3)):
        mean = mean + pyro.sample("extra", dist.Normal(0.0, 2.0).expand([2]).to_event(1)).sum()
    pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


@pytest.mark.parametrize(
    "combine",
    [pi.Gibbs, lambda kernels: pi.Mixture(kernels, lambda q: [1 + q["x"] ** 2, 2.0])],
    ids=["Gibbs", "Mixture"],
)
@pytest.mark.slow
def test_sites_that_come_and_go(combine):
    y = torch.tensor(2.5)
    odds = (
        0.3 / 0.7 * (dist.Normal(0, 10**0.5).log_prob(y) - dist.Normal(0, 2**0.5).log_prob(y)).exp()
    )
    mcmc = run(combine([pi.DiscreteMH(optional), pi.HMC(optional)]), y, draws=2000, warmup=200)
    draws, chance = mcmc.get_samples(), odds / (1 + odds)
    assert_mean(draws["coin"], chance)
    assert_mean(draws["x"], chance * y / 10 + (1 - chance) * y / 2)
    assert torch.equal(draws["extra"].isnan().all(1), draws["coin"] == 0)
    assert [("extra" in draw) for draw in pi.ragged(draws)] == (draws["coin"] == 1).tolist()
    summary, present = pi.summarize(draws)["extra"], draws["extra"][draws["coin"] == 1]
    torch.testing.assert_close(
        summary,
        {"present": draws["coin"].mean().expand(2), "mean": present.mean(0), "sd": present.std(0)},
    )
    assert mcmc.kernel.diagnostics()["blocks"][1]["draws by path"]["eager"] == 0
    mcmc.summary()


def rare():
    """The prior never shows the site, and the posterior nearly always has it."""
    coin = pyro.sample("coin", dist.Bernoulli(logits=-30.0))
    pyro.factor("evidence", 33 * coin)
    if coin:
        pyro.sample("late", dist.Normal(0.0, 1.0))


def test_a_site_that_the_prior_never_shows_is_kept():
    draws = samples(pi.DiscreteMH(rare), draws=100, warmup=20, num_chains=2)
    assert torch.equal(draws["late"].isfinite(), draws["coin"] == 1)
    assert draws["coin"].any()


@pytest.mark.filterwarnings("ignore:.*runs eagerly")
def test_draws_that_outgrow_their_room_stop_the_run():
    with pytest.raises(ValueError, match=r'"late".*max_shapes=\{"late": \(\)\}'):
        run(pi.DiscreteMH(rare), draws=100, warmup=0)
    assert (
        samples(pi.DiscreteMH(rare, max_shapes={"late": ()}), draws=100, warmup=0)["late"]
        .isfinite()
        .any()
    )
    with pytest.raises(ValueError, match=r'"extra" has shape \(2,\).*max_shapes'):
        run(pi.DiscreteMH(optional, max_shapes={"extra": (1,)}), torch.tensor(2.0))


def test_the_cache_of_structures_is_bounded(monkeypatch):
    monkeypatch.setattr(per_structure, "MAX_STRUCTURES", 1)
    kernel = pi.Gibbs([pi.DiscreteMH(optional), pi.MALA(optional)], compile=False)
    assert (
        run(kernel, torch.tensor(2.0), draws=50, warmup=10).kernel.diagnostics()["blocks"][1][
            "cached structures"
        ]
        == 1
    )


def test_an_eager_jump_runs_the_model_once():
    def counted(y):
        runs.append(1)
        optional(y)

    runs, kernel = [], pi.DiscreteMH(counted, compile=False)
    kernel.setup(0, torch.tensor(1.0))
    params = kernel.sample(kernel.initial_params)  # The first step also scores the start.
    before, counted_before = len(runs), kernel.diagnostics()["exact values"]
    for _ in range(30):
        params = kernel.sample(params)
    assert len(runs) - before == kernel.diagnostics()["exact values"] - counted_before >= 30


PRIOR = dist.Gamma(1.0, 0.5)
SMALL = {
    "births": (
        lambda: change_points.kernel(10.0, PRIOR).kernels[0],
        600,
        torch.rand(30),
        10.0,
        PRIOR,
    ),
    "splits": (lambda: mixture.kernel().kernels[0], 2500, torch.tensor([-3.0, -2.0, 2.0, 3.0])),
    "switches": (lambda: pi.DiscreteMH(optional), 300, torch.tensor(1.0)),
}


@pytest.mark.parametrize("case", cases(SMALL, ["births", "switches"]))
def test_compiled_jumps_make_the_draws_of_eager_ones(case):
    def draws(compile):
        pyro.set_rng_seed(seed)
        kernel = case[0]()
        kernel.compile = compile
        return run(kernel, *case[2:], draws=case[1], warmup=0)

    seed = int(torch.randint(2**31, ()))
    native, eager = draws("auto"), draws(False)
    assert native.kernel.diagnostics()["draws by path"]["native"] > 100
    assert native.kernel.diagnostics()["acceptance rate"] > 0.05
    torch.testing.assert_close(native.get_samples(), eager.get_samples(), equal_nan=True)


def test_the_jacobian_costs_a_pass_per_transformed_value(monkeypatch):
    x, passes, grad = torch.ones(10_000, requires_grad=True), [], torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *a, **k: passes.append(1) or grad(*a, **k))
    y = x.roll(5)
    y[7], y[90] = 3 * x[2] + x[85], x[2] - x[85] ** 2
    assert float(log_abs_det([y], [x])) == pytest.approx(math.log(7))
    assert len(passes) == 3


def test_the_pruned_jacobian_is_the_whole_one():
    def fn(x):
        return torch.cat([x[3:6].flip(0), (x[0] * x[1] + x[4])[None], x[6:], x[1:3].exp() + x[0]])

    x = torch.randn(9, requires_grad=True)
    expected = torch.linalg.slogdet(torch.autograd.functional.jacobian(fn, x))[1]
    torch.testing.assert_close(log_abs_det([fn(x)], [x]), expected)
    assert log_abs_det([x[[0, 0, 2, 3, 4, 5, 6, 7, 8]]], [x]) == -math.inf


def coal():
    years = np.genfromtxt(FOLDER / "data/coal.csv", delimiter=",", names=True)["date"]
    return torch.tensor(years - 1851), 112.0, dist.Gamma(1.0, 200 / 365.25)


def change_point_posterior(times, span, prior, cells=2240, most=12):
    """P(count | data): heights integrated out, and the points summed over a grid by recursion."""
    grid = torch.cat(
        [torch.zeros(1), (torch.arange(cells) + 0.5) * span / cells, torch.tensor([span])]
    )
    before = (times < grid[:, None]).sum(1)
    events, lengths, rate = before - before[:, None], grid - grid[:, None], prior.rate
    segment = (
        rate.log()
        + (events + 1.0).lgamma()
        - (events + 1) * (rate + lengths).log()
        + (lengths / span).log()
    )
    segment = torch.where(lengths > 0, segment, -math.inf)
    reach, logs = segment[0], []
    for count in range(most + 1):
        logs.append(
            reach[-1]
            + dist.Poisson(3.0).log_prob(torch.tensor(float(count)))
            + math.lgamma(2 * count + 2)
        )
        reach = (reach[1:-1, None] + segment[1:-1]).logsumexp(0) - math.log(cells)
    return torch.stack(logs).softmax(0)


@needs_data
@pytest.mark.parametrize(("use_data", "draws"), [(False, 2500), (True, 25000)])
@pytest.mark.slow
def test_greens_change_points(use_data, draws):
    times, span, prior = coal()
    count = samples(change_points.kernel(span, prior), times, span, prior, use_data, draws=draws)[
        "count"
    ]
    truth = (
        change_point_posterior(times, span, prior)
        if use_data
        else dist.Poisson(3.0).log_prob(torch.arange(30.0)).exp()
    )
    assert_mean(count, truth @ torch.arange(len(truth)).double())
    assert_mean(count[:, None] == torch.arange(2, 5), truth[2:5])


@pytest.mark.filterwarnings("ignore:.*runs eagerly")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pi.Gibbs([pi.DiscreteMH(optional), pi.HMC(rare)]), "same model"),
        (lambda: pi.Gibbs([pi.DiscreteMH(optional)]), 'updates site.*"x"'),
        (lambda: pi.Gibbs([pi.DiscreteMH(optional), pi.PCN(optional)]), "one branch only"),
        (
            lambda: pi.Mixture([pi.DiscreteMH(optional), pi.HMC(optional)], [1.0, -0.5]),
            "non-negative",
        ),
        (
            lambda: pi.Mixture([pi.DiscreteMH(optional), pi.HMC(optional)], lambda q: [1.0]),
            "2 non-negative",
        ),
        (
            lambda: pi.InvolutiveMH(
                optional, lambda q: None, lambda q, v: (q | {"coin": 1 - q["coin"]}, v)
            ),
            '"extra"',
        ),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        run(make(), torch.tensor(1.0))
