"""Work that compiled code does not repeat, and functions that are compiled path by path."""

import pytest
import torch

from pyro_involutive import native
from pyro_involutive.native import Compiler, Program, Specialised, specialised


def test_what_follows_from_held_elements_is_kept_until_they_change():
    def factor(matrix):
        calls.append(1)
        return torch.linalg.cholesky(matrix)

    def fn(x, held):
        native.seldom_changes(held)
        root = native.opaque(factor, held[0] * torch.eye(20) + held[1], is_pure=True)
        native.require(x[0] < 100, 5, "too large")
        return root @ x + held[2]

    calls, held = [], torch.tensor([2.0, 1.0, 0.0])
    program = Program(fn, torch.ones(20), held)
    for change, is_new in (([0, 0, 0], 1), ([0, 0, 0], 0), ([0, 0, 1], 0), ([0, 1, 0], 1)):
        x, held, before = torch.randn(20), held + torch.tensor(change), len(calls)
        found = program(x, held)
        assert len(calls) - before == is_new
        torch.testing.assert_close(found, fn(x, held))
    with pytest.raises(native.Abort):  # A call that ends early must not leave half of it current.
        program(x + 200, 3 * held)
    torch.testing.assert_close(program(x, 3 * held), fn(x, 3 * held))


def test_a_black_box_is_never_skipped():
    def fn(x, held):
        native.seldom_changes(held)
        return x + native.opaque(lambda y: calls.append(1) or y, held.exp()).sum()

    calls, arguments = [], (torch.ones(()), torch.ones(5000))
    program, before = Program(fn, *arguments), len(calls)
    program(*arguments), program(*arguments)
    assert len(calls) - before == 2


def test_equal_factorisations_are_made_once():
    def fn(x):
        return sum(torch.linalg.cholesky(x[0] * torch.eye(20) + x[1]) for _ in range(3))

    program = Program(fn, x := torch.tensor([2.0, 1.0]))
    assert program.source.count("cholesky(") == 1
    torch.testing.assert_close(program(x + 1), fn(x + 1))


def branching(key, x):
    if torch.rand(()) < 0.5:
        return "kept", x[torch.arange(len(x)) != torch.randint(len(x), ())].exp()
    return "grown", torch.cat([x, x[int(x.argmax())] * torch.rand(key)])


def calls_of(compiled, count):
    """Results, and how many were native. Each is compared with the function's own."""
    natively = 0
    for _ in range(count):
        x, state = torch.randn(3), torch.get_rng_state()
        expected, after = branching(2, x), torch.get_rng_state()
        torch.set_rng_state(state)
        found = compiled(2, x)
        natively += found is not None
        label, vector = found or branching(2, x)
        assert label == expected[0]
        assert torch.equal(torch.get_rng_state(), after)
        torch.testing.assert_close(vector, expected[1])
    return natively


def test_paths_give_what_the_function_gives_and_survive_a_snapshot():
    compiled, restored = (Specialised(branching, Compiler()) for _ in range(2))
    assert calls_of(compiled, specialised.LOAD_AFTER) == 0
    calls_of(compiled, 150)
    restored.restore(compiled.snapshot())
    state, natively = torch.get_rng_state(), calls_of(compiled, 300)
    torch.set_rng_state(state)
    assert calls_of(restored, 300) == natively > 100
    assert calls_of(compiled, 100) == 100


def test_a_function_that_reads_real_numbers_stays_eager():
    compiled = Specialised(lambda key, x: (None, x * float(x[0])), Compiler())
    assert all(compiled(0, torch.rand(2)) is None for _ in range(200))
    assert "no whole number" in compiled.reason
