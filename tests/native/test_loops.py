"""Loops in vectors of every width: their functions, gathers, products, threads and rolling."""

import math

import pytest
import torch

from pyro_involutive.native import (
    Program,
    loop_threads,
    loops,
    plus_low_rank,
    toolchain,
    when,
    while_loop,
)

NARROWER = {"widest": [], "AVX2": ["-mno-avx512f"], "two lanes": ["-mno-avx2", "-mno-avx512f"]}


@pytest.fixture(params=NARROWER)
def width(request, monkeypatch):
    if NARROWER[request.param] and "-march=native" not in toolchain.FLAGS:
        pytest.skip("only x86 has several widths")
    monkeypatch.setattr(toolchain, "FLAGS", toolchain.FLAGS + NARROWER[request.param])


def with_gradient(fn):
    def both(x):
        total = fn(x := x.detach().requires_grad_())
        return total.detach(), torch.autograd.grad(total, x)[0]

    return both


def compiled_like_torch(fn, size):
    program, x = Program(fn, torch.randn(size)), torch.randn(size)
    torch.testing.assert_close(program(x), fn(x), rtol=1e-10, atol=1e-10)
    assert not program.callbacks
    return program


def test_elementary_functions_over_the_whole_range(width):
    sizes = torch.cat(
        [
            2.0 ** torch.linspace(-1074, 1023.99, 20_001),
            torch.linspace(0, 760, 20_001),
            1 + torch.linspace(-0.5, 0.5, 2001) ** 3,
            torch.tensor([0.0, 1.0, 2.0, 8.0, 709.7, 709.8, 745.0, math.inf, math.nan]),
        ]
    )
    x, names = torch.cat([sizes, -sizes]), ["exp", "expm1", "tanh", "log", "log1p", "sqrt", "rint"]
    functions = [getattr(torch, name, torch.round) for name in names]
    results = Program(lambda x: [function(x) for function in functions], x)(x)
    for name, f, y in zip(names, functions, results, strict=True):
        torch.testing.assert_close(y, f(x), rtol=1e-15, atol=1e-323, equal_nan=True, msg=name)
    x = torch.cat([sizes[~((sizes > 1e300) & sizes.isfinite())], -torch.linspace(0, 30, 1001)])
    for f in (torch.lgamma, torch.digamma):
        torch.testing.assert_close(Program(f, x)(x), f(x), rtol=1e-13, atol=1e-14, equal_nan=True)


@pytest.mark.parametrize(("rows", "columns"), [(33, 5), (64, 9), (1001, 24), (7, 130)])
def test_a_constant_matrix_is_multiplied_within_the_loop(rows, columns, width):
    x, y = torch.randn(rows, columns), torch.randn(rows, 3)

    def fn(b):
        one, three = b[:columns], b[columns:].view(3, columns)
        return (x @ one).sigmoid().sum() + ((x @ three.mT).tanh() * y).sum() + (three @ x.mT).max()

    assert "matmul" not in compiled_like_torch(with_gradient(fn), 4 * columns).source


@pytest.mark.parametrize("was_single", [True, False])
def test_a_large_matrix_is_kept_in_floats_if_they_hold_it(was_single, width, monkeypatch):
    monkeypatch.setattr(loops, "CACHED", 100)
    x = torch.randn(333, 7).float().double()
    x[-1, -1] *= 1 if was_single else 1 + 1e-8
    program = compiled_like_torch(with_gradient(lambda b: (x @ b).sin().sum()), 7)
    assert ("rows_times_float" in program.source) == was_single


@pytest.mark.parametrize("shape", [(5,), (88,), (203,), (9, 70), (70, 6), (40, 2)])
def test_constant_indices_gather_and_scatter_within_the_loop(shape, width):
    few, many, y = torch.randint(3, shape), torch.randint(50, shape[-1:]), torch.randn(shape)

    def fn(b):
        return ((b[few] * b[many]).exp() * y).sum(-1).square().sum() + b[few].amax(0).sin().sum()

    compiled_like_torch(with_gradient(fn), 50)


@pytest.mark.parametrize("shape", [(5, 200), (200, 5), (13, 13), (6, 7, 30), (70, 70)])
def test_reductions_along_each_axis_after_a_function(shape, width):
    def fn(x):
        x = x.view(shape)
        y = (x.tanh() + x[0]).exp() / 2
        return [f(axis) for f in (y.sum, y.amax, y.mT.log().sum) for axis in range(len(shape))]

    compiled_like_torch(fn, math.prod(shape))


def test_a_loop_that_only_gathers_is_kept(width):
    order = torch.randperm(88)
    compiled_like_torch(lambda x: x[order].cumsum(0), 88)


def test_a_small_matrix_times_a_long_one_in_either_layout():
    def fn(x):
        small, long = x[:42].view(6, 7), x[42:]
        return small @ long.view(7, 601), small @ long.view(601, 7).mT

    assert "matmul" in compiled_like_torch(fn, 42 + 7 * 601).source


@pytest.mark.parametrize(("rank", "size"), [(0, 9), (1, 3), (5, 201)])
def test_one_program_serves_every_rank_up_to_its_own(rank, size):
    x, rows = torch.randn(size), torch.randn(rank, size)
    program = Program(lambda x, *u: plus_low_rank(x, *u) - 2 * x, x, rows, torch.zeros(rank))
    for used in range(rank + 1):
        weights = torch.randn(rank) * (torch.arange(rank) < used) * (torch.arange(rank) != 2)
        expected = (rows.mT @ weights.diag() @ rows) @ x - x
        torch.testing.assert_close(program(x, rows, weights), expected)


def test_threads_change_no_digit():
    x, group = torch.randn(60_001, 6), torch.randint(20, (60_001,))

    def fn(b):
        eta = x @ b[:6] + b[6:][group]
        table = (eta[:, None] * b[:7]).tanh()
        return eta.sigmoid().log().sum() + eta.max() + table.sum(0).square().sum() / 1e6

    program, b = compiled_like_torch(with_gradient(fn), 26), torch.randn(26)
    assert "Parallel" in program.source
    results = []
    for count in (1, 2, 5, *[3] * 50):
        with loop_threads(count):
            results.append(program(b))
    for result in results:
        torch.testing.assert_close(result, results[0], rtol=0, atol=0)


@pytest.mark.parametrize("size", [2, 6])
def test_the_source_of_a_python_loop_stops_growing(size):
    def source(turns):
        y = torch.randn(turns, size)

        def fn(b):
            state, total = b, 0
            for row in y:
                state = (state.sin() * b + row).tanh() / state.square().sum().add(1)
                total = total + state.sum()
            return total

        return compiled_like_torch(with_gradient(fn), size).source

    assert len(source(600)) < 1.5 * len(source(150))


def test_state_that_is_updated_in_place_and_also_read():
    def fn(x):
        y = x.exp()
        branch = when(x[0] < 9, lambda: (y.flip(0) + 1, y * 2, y), (y, y, x.sin()))
        z = x.cos()
        loop = while_loop(
            lambda s: s[0] < 3,
            lambda s: (s[0] + 1, s[1] * z, *when(s[0] != 1, lambda: (s[3] + s[1], s[2]), s[2:])),
            (0 * x[0], z, x + 1, x + 1),
        )
        return branch, loop

    compiled_like_torch(fn, 37)


@pytest.mark.parametrize("columns", [2, 9])
def test_a_linear_regression_does_not_grow_with_its_rows(columns):
    def work(rows):
        x, z = torch.randn(rows, columns) + 1e4, torch.randn(rows)
        y = x.sum(1) + torch.randn(rows)

        def fn(b):
            mean = x @ (1 + 1e-5 * b[3:]) + b[0] + z * b[1]
            return torch.distributions.Normal(mean, b[2].exp(), False).log_prob(y).mean()

        program, b = (
            Program(both := with_gradient(fn), torch.randn(3 + columns)),
            torch.randn(3 + columns),
        )
        torch.testing.assert_close(program(b), both(b), rtol=1e-9, atol=1e-9)
        return program.work

    assert work(200) == work(9000)


def test_equal_rows_are_computed_once():
    def work(rows):
        kind = torch.arange(rows) % 60
        x, y, group = torch.randn(60, 6)[kind], (kind % 7 == 0).double(), kind % 5

        def fn(b):
            logits = x @ b[:6] + b[6:][group]
            return torch.distributions.Bernoulli(None, logits, False).log_prob(y).mean()

        return compiled_like_torch(with_gradient(fn), 11).work

    assert work(200) == work(9000)


def test_sums_of_integers_and_of_gaps_stay_as_they_are():
    counts, gaps = (
        torch.randint(10**6, (500,)),
        torch.randn(500).index_fill(0, torch.tensor(3), math.inf),
    )

    def fn(x):
        k = (100 * x[0]).long()
        return (k * counts + 1).sum(), ((counts - k) * counts).sum(), (gaps - x[1]).square().sum()

    program, x = Program(fn, torch.randn(2)), torch.randn(2)
    torch.testing.assert_close(program(x), fn(x), rtol=0, atol=0)
