"""The generated C on systems that this machine can only emulate or link for."""

import math
import os
import subprocess

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_involutive as pi
from pyro_involutive.native import Program, factorise, plan_elimination, substitute, threads
from tests import zoo
from tests.native.foreign import TARGETS, Machine, require_tools
from tests.running.runs import quietly

pytestmark = pytest.mark.slow

DRAWS = 12


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """Wine gets a folder of its own, and the server that it starts for it is ended afterwards."""
    prefix = tmp_path_factory.mktemp("wine") / "prefix"
    quiet = {"WINEDEBUG": "-all", "WINEDLLOVERRIDES": "mscoree,mshtml,winedbg.exe=", "DISPLAY": ""}
    yield (variables := os.environ | quiet | {"WINEPREFIX": str(prefix)})
    if prefix.exists():
        subprocess.run(["wineserver", "--kill"], env=variables, check=False)


@pytest.fixture(scope="module", params=[name for name, x in TARGETS.items() if x.emulator])
def emulated(request, tmp_path_factory, environment):
    require_tools(target := TARGETS[request.param])
    return Machine(target, tmp_path_factory.mktemp("machine"), environment)


@pytest.fixture
def machine(emulated, monkeypatch):
    """The target makes every batch from the first row on, and so all the draws of a chain."""

    def batch(program, tensors, strides):
        def run(first, end):
            return here(first, end) if first else emulated.repeat(program, tensors, strides, end)

        here = original(program, tensors, strides)
        return run

    original = Program._batch
    monkeypatch.setattr(Program, "_batch", batch)
    emulated.rows, emulated.was_helped = 0, False
    return emulated


def logistic(x, group, y):
    """Its loop is long enough for threads, and holds a product, a gather and a scatter."""
    slopes = pyro.sample("slopes", dist.Normal(0.0, 1.0).expand([x.size(1)]).to_event(1))
    levels = pyro.sample("levels", dist.Normal(0.0, 1.0).expand([20]).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ slopes + levels[group]), obs=y)


def logistic_data(rows=40_001):
    return torch.randn(rows, 6) / 30, torch.randint(20, (rows,)), torch.randint(2, (rows,)).double()


def volatility(y):
    """A Python loop, which is rolled, and Student's density, which needs the gamma functions."""
    df = pyro.sample("df", dist.Gamma(4.0, 1.0))
    weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
    variances = [torch.ones(())]
    for value in y[:-1]:
        variances.append(0.1 + weight * variances[-1] + 0.2 * value**2)
    with pyro.plate("times", len(y)):
        pyro.sample("y", dist.StudentT(df, 0.0, torch.stack(variances).sqrt()), obs=y)


def counts():
    k = pyro.sample("k", dist.Categorical(torch.ones(4)))
    pyro.sample("x", dist.Normal(k.double(), 2.0))


def fixed(step_size):
    return {"step_size": step_size, "adapt_step_size": False}


CHAINS = {
    "NUTS": lambda **how: (pi.NUTS(zoo.model, **fixed(0.3), **how),),
    "RandomWalk": lambda **how: (pi.RandomWalk(volatility, **fixed(0.1), **how), torch.randn(60)),
    "HMC in threads": lambda **how: (
        pi.HMC(logistic, num_steps=3, **fixed(0.005), **how),
        *logistic_data(),
    ),
    "Gibbs": lambda **how: (
        pi.Gibbs([pi.DiscreteMH(counts, **how), pi.MALA(counts, **fixed(0.5), **how)]),
    ),
}


def draws_of(name, compile):
    """The random state is left as it was, so each call has the same data and the same seed."""
    with torch.random.fork_rng():
        chain = CHAINS[name](compile=compile)
        data = quietly(*chain, num_samples=DRAWS, warmup_steps=0, num_chains=1, n_jobs=1)
    return {site: torch.tensor(x.values[0]) for site, x in data.posterior.data_vars.items()}


@pytest.mark.parametrize("name", CHAINS)
def test_a_chain_makes_the_draws_of_torch(name, machine):
    expected = draws_of(name, compile=False)
    assert machine.rows == 0
    found = draws_of(name, compile=True)
    assert machine.rows >= DRAWS
    assert machine.was_helped == ("threads" in name)
    assert all(len(x.unique(dim=0)) > 1 for x in expected.values())
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-8)


def routines():
    """A function that reaches the C library's mathematics, sorting and the sparse solver."""
    rows, columns = torch.ones(40, 40).tril(-1).bernoulli_(0.1).tril(-1).nonzero().numpy().T
    plan = plan_elimination(40, rows, columns, math.inf)
    below = torch.randn(len(plan.rows)) / 10
    names = "exp expm1 log log1p tanh lgamma digamma erf erfc sin tan atan asinh sqrt round floor"

    def fn(x):
        x = x.detach().requires_grad_()
        pivots, factor, sides = factorise(plan, 5 + x.square(), below * x[0], x.sin()[None])
        solution = substitute(plan, pivots, factor, sides[0])
        (gradient,) = torch.autograd.grad(solution.square().sum(), x)
        x = x.detach()
        values = [getattr(torch, name)(3 * x) for name in names.split()]
        values += [x.abs() ** x, x.hypot(x + 1), x.cumsum(0), x.float().double()]
        return torch.stack([gradient, x.sort()[0], x.argsort().double(), *values])

    return fn


def test_the_runtime_gives_the_values_of_torch(machine):
    fn, x = routines(), torch.randn(5, 40)
    expected = torch.stack([fn(row) for row in x])
    Program(fn, x[0]).bind_many(x, found := torch.zeros_like(expected))(len(x))
    assert machine.rows == len(x)
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-11, equal_nan=True)


@pytest.mark.parametrize(("name", "processor"), [("macOS on ARM", 12), ("macOS on x86-64", 7)])
def test_the_libraries_link_for_macos(name, processor, tmp_path, monkeypatch):
    def note(program):
        libraries.append(program._library)
        load(program)

    require_tools(TARGETS[name])
    machine, load, libraries = Machine(TARGETS[name], tmp_path, None), Program.load, []
    monkeypatch.setattr(Program, "load", note)
    for chain in CHAINS:
        draws_of(chain, compile=True)
    Program(routines(), torch.randn(40)).load()
    assert any(library._is_halved for library in libraries)
    exports = dict.fromkeys(libraries, b"_repeat") | {threads.library(): b"_parallel"}
    for library, symbol in exports.items():
        content = machine.build(library).read_bytes()
        assert content[:8] == b"\xcf\xfa\xed\xfe" + bytes([processor, 0, 0, 1])  # 64-bit Mach-O
        assert symbol + b"\0" in content
