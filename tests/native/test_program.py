"""Control flow, callbacks, the guards and the cache."""

import copy
import math
import stat

import numpy as np
import pytest
import torch

from pyro_involutive import native
from pyro_involutive.native import Program, Unsupported, toolchain, tracer, while_loop


def agrees(fn, *cases):
    program = Program(fn, cases[0])
    for case in cases:
        torch.testing.assert_close(program(case), fn(case), equal_nan=True)
    return program


def test_nested_loops_with_swapped_and_captured_values():
    def fn(x):
        wave = x.sin()

        def inner(state):
            return state[0] + 1, state[2] + wave, state[1]

        def outer(state):
            _, a, b = native.while_loop(lambda s: s[0] < state[0], inner, (x[0] * 0, *state[1:]))
            return state[0] + 1, b, a * 0.5

        return native.while_loop(lambda s: s[0] < x[0], outer, (x[0] * 0, x, x.cos()))

    agrees(fn, *(torch.arange(7.0) + n for n in (2, 0, 5)))


def test_a_branch_runs_only_when_taken():
    def counted(x):
        calls.append(1)
        return torch.from_numpy(np.cos(x.numpy()))

    calls = []
    program = agrees(
        lambda x: native.when(x[0] > 0, lambda: native.opaque(counted, x), x),
        torch.ones(3),
        -torch.ones(3),
    )
    calls.clear()
    program(-torch.ones(3))
    assert not calls


def test_attempt_recovers_across_programs():
    def factor(x):
        native.require(x < 10, 7, "too large")
        return torch.linalg.cholesky(x.diag()).sum()

    inner = Program(factor, torch.ones(2))
    outer = Program(lambda x: native.attempt(lambda: inner(x), x[0]), torch.ones(2))
    for value, expected in [(4.0, (0, 4)), (-1.0, (native.LINALG_ERROR, -1)), (11.0, (7, 11))]:
        assert tuple(map(float, outer(torch.full((2,), value)))) == expected


def test_an_error_in_a_callback_reaches_the_caller():
    def picky(x):
        if x < 0:
            raise KeyError("negative")
        return x

    program = Program(lambda x: native.attempt(lambda: native.opaque(picky, x), x), torch.ones(()))
    with pytest.raises(KeyError, match="negative"):
        program(-torch.ones(()))


def test_other_operations_call_back_into_torch():
    def fn(x):
        x = x.detach().requires_grad_()
        total = (torch.fft.irfft(torch.fft.rfft(x) ** 2) * x.sort()[0].erf().erfinv()).sum()
        return total, torch.autograd.grad(total, x)[0]

    assert "aten.erfinv.default" in agrees(fn, torch.randn(8), torch.randn(8)).callbacks


def test_random_draws_follow_torchs_generator():
    def fn(x):
        torch.rand(3)
        return torch.distributions.Gamma(x, 1.0, validate_args=False).sample() + torch.randn(2)

    program = Program(fn, torch.ones(2))
    with torch.random.fork_rng():
        expected = fn(torch.ones(2))
    torch.testing.assert_close(program(torch.ones(2)), expected)


def test_a_long_recursion_and_its_gradient():
    def fn(x):
        x = x.detach().requires_grad_()
        state = torch.zeros(len(x))
        for t in range(1, len(x)):
            state[t] = (0.9 * state[t - 1] + x[t]).tanh()
        return torch.autograd.grad(state.square().sum(), x)

    agrees(fn, torch.randn(150), torch.randn(150))


def test_a_constant_that_changes_during_the_trace():
    def fn(x):
        weights = torch.zeros(6)
        before = x * weights
        weights[:3] += 2
        middle = x * weights
        weights.mul_(3)
        return before, middle, x * weights

    agrees(fn, torch.randn(6), torch.randn(6))


class NumpyBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(ctx, grad):
        return grad * torch.from_numpy(np.exp(ctx.saved_tensors[0].detach().numpy()))


def swallowed(x):
    try:
        return x * float(x[0])
    except Exception:
        return x


EXITS = {
    "item": lambda x: x * x[0].item(),
    "if": lambda x: x if x[0] > 100 else -x,
    "math": lambda x: x * math.exp(x[0]),
    "numpy": lambda x: torch.from_numpy(np.exp(x.numpy())),
    "asarray": lambda x: torch.from_numpy(np.asarray(x)),
    "dlpack": lambda x: torch.from_numpy(np.from_dlpack(x).copy()),
    "tolist": lambda x: torch.tensor(x.tolist()),
    "tensor of tensors": lambda x: torch.tensor([x[0], x[1]]),
    "deepcopy": copy.deepcopy,
    "equal": lambda x: x + torch.equal(x, x * x),
    "mask": lambda x: x[x > 0],
    "nonzero": lambda x: x.nonzero(),
    "range": lambda x: x[: x[0].long()],
    "bits": lambda x: x.view(torch.int64),
    "backward": lambda x: torch.autograd.grad(NumpyBackward.apply(x.requires_grad_()).sum(), x),
    "swallowed": swallowed,
}


@pytest.mark.parametrize("name", EXITS)
def test_no_value_is_frozen(name):
    with pytest.raises(Unsupported):
        Program(EXITS[name], torch.ones(3))
    assert "item" not in vars(torch.Tensor)


def test_constants_may_leave_torch():
    data = torch.tensor([2.0, 3.0])
    agrees(lambda x: x * data.numpy().sum() if data[0] > 0 else x, torch.ones(2), torch.randn(2))


def test_too_many_operations(monkeypatch):
    monkeypatch.setattr(tracer, "MAX_OPERATIONS", 10)
    with pytest.raises(Unsupported, match=r"more than .* operations"):
        Program(lambda x: sum(x), torch.ones(20))


def test_data_is_not_source_and_libraries_are_cached(monkeypatch, tmp_path):
    def build(data):
        program = Program(
            lambda x: (x * data).sum() + data[0] * x[0] + float(data[1]) * x[1], torch.ones(9)
        )
        assert float(program(torch.ones(9))) == pytest.approx(float(data.sum() + data[:2].sum()))
        return program.source

    monkeypatch.setenv("PYRO_INVOLUTIVE_CACHE", str(tmp_path))
    first = build(torch.randn(9))
    monkeypatch.setattr(toolchain.subprocess, "Popen", None)
    assert build(torch.randn(9)) == first
    assert [path.suffix for path in toolchain.cache_folder().iterdir()] == [".so"]
    assert stat.S_IMODE(toolchain.cache_folder().stat().st_mode) == 0o700


def test_a_damaged_library_is_rebuilt(monkeypatch, tmp_path):
    monkeypatch.setenv("PYRO_INVOLUTIVE_CACHE", str(tmp_path))
    Program(torch.exp, torch.ones(2))._library._path.write_text("damaged")
    agrees(torch.exp, torch.ones(2))


def test_a_cache_that_others_can_write_to_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setenv("PYRO_INVOLUTIVE_CACHE", str(tmp_path))
    toolchain.cache_folder().chmod(0o777)
    agrees(torch.exp, torch.ones(2))
    assert not list((tmp_path / "libraries").iterdir())


def test_a_loop_that_swaps_and_shifts_its_state_does_not_overwrite_it_early():
    def fn(a, b, c):
        def step(state):
            a, b, c, count = state
            return b + 1, a * 2, c + c.flip(0) * a, count + 1

        return while_loop(lambda state: state[3] < 3, step, (a, b, c, torch.zeros(())))

    args = torch.randn(3, 50).unbind()
    torch.testing.assert_close(Program(fn, *args)(*args), fn(*args))


def test_many_calls_at_once():
    def fn(total, x):
        return total + x, (total * x).sum()

    total, rows, products = torch.zeros(6), torch.randn(5, 6), torch.zeros(5)
    run = Program(fn, total, rows[0]).bind_many((total, rows), (total, products))
    run(4)
    torch.testing.assert_close(total, rows[:4].sum(0))
    torch.testing.assert_close(products[:4], ((rows.cumsum(0) - rows) * rows).sum(1)[:4])
    with pytest.raises(ValueError, match="rows for 5"):
        run(6)
