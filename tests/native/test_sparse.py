"""The sparse factorisation against a dense one, and its C against its torch."""

import numpy as np
import pytest
import torch

from pyro_involutive.native import Program, factorise, plan_elimination, sparse, substitute


def system(size, entries, is_definite=True):
    first, second = torch.randint(size, (2, entries))
    matrix = torch.zeros(size, size).index_put_((first, second), torch.randn(entries)).tril(-1)
    plan = plan_elimination(size, *matrix.nonzero().numpy().T, np.inf)
    matrix = (matrix + matrix.mT)[plan.order][:, plan.order]
    diagonal = (matrix.abs().sum(1) + 0.1) * (1 if is_definite else torch.randn(size).sign())
    below = matrix[plan.rows, plan.columns]
    return plan, matrix + diagonal.diag(), (diagonal, below, torch.randn(2, size))


def solve(plan, diagonal, below, sides):
    pivots, below, sides = factorise(plan, diagonal, below, sides)
    return substitute(plan, pivots, below, sides[..., 0, :] - sides[..., 1, :]), pivots.log().sum(
        -1
    )


SIZES = pytest.mark.parametrize(
    ("size", "entries"), [(1, 0), (8, 0), (7, 200), (60, 200), (50, 700), (300, 2400)]
)


@SIZES
def test_it_solves_and_gives_the_determinant(size, entries):
    plan, matrix, parts = system(size, entries)
    expected = torch.linalg.solve(matrix, parts[2][0] - parts[2][1]), matrix.logdet()
    torch.testing.assert_close(solve(plan, *parts), expected)
    batched = solve(plan, *(x.expand(3, *x.shape) for x in parts))
    torch.testing.assert_close(tuple(x[2] for x in batched), expected)


@SIZES
@pytest.mark.parametrize("is_definite", [True, False])
def test_compiled_values_and_gradients_are_torchs(size, entries, is_definite):
    def with_gradients(*parts):
        with torch.enable_grad():
            x, log_det = solve(plan, *(parts := [part.detach().requires_grad_() for part in parts]))
            total = x.sin().sum() + log_det + 0 * parts[1].sum()
            return x.detach(), log_det.detach(), torch.autograd.grad(total, parts)

    plan, _, parts = system(size, entries, is_definite)
    program = Program(with_gradients, *(x + 1 for x in parts))
    assert not program.callbacks
    torch.testing.assert_close(program(*parts), with_gradients(*parts), rtol=1e-6, atol=1e-6)


@SIZES
def test_batches_outside_a_trace_may_use_the_c_routines(size, entries, monkeypatch):
    def with_gradients():
        x, log_det = solve(plan, *parts)
        return x, log_det, torch.autograd.grad(x.sin().sum() + log_det.sum(), parts[::2])

    plan, _, parts = system(size, entries)
    parts = [torch.stack([x, 2 * x]).requires_grad_() for x in parts]
    expected = with_gradients()
    monkeypatch.setattr(sparse, "WORTH_COMPILING", -1)
    monkeypatch.setattr(sparse, "_eliminate_dense", None)
    with sparse.compiled_factorisations(True):
        torch.testing.assert_close(with_gradients(), expected)


def test_a_chain_costs_linear_work_in_few_levels_and_a_budget_is_kept():
    links = np.arange(4095)
    plan = plan_elimination(4096, links, links + 1, np.inf)
    assert len(plan.rows) + len(plan.targets) < 4 * 4096
    assert len(plan.levels) < 15
    assert plan_elimination(100, *np.tril_indices(100, -1), max_work=100_000) is None


def test_the_largest_case_has_every_kind_of_column():
    plan = system(300, 2400)[0]
    assert 0 < len(plan._long_columns) < plan.levels[-1] < 300 - 16
    assert (plan._tails > plan.starts[:-1])[plan._long_columns].any()
