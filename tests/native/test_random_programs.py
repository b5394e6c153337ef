"""Seeded random programs, compiled and against torch.

Values that meet a comparison or a rounding are made by arithmetic that IEEE 754 fixes, from small
whole numbers, so ties are common and must come out the same. Sums and transcendental functions,
whose last digits may differ, come only after them.
"""

import random

import pytest
import torch

from pyro_involutive.native import Program

SIZE = 6  # Axes of up to four are unrolled, so this one makes loops.
ROUNDED = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a * 0.1 + b,
    lambda a, b: a / (b.abs() + 1),
    lambda a, b: a / (b.abs().max() + 1),
    lambda a, b: a / 10,
    lambda a, b: a / 7 * 7,
    lambda a, b: (a >= b).to(a.dtype),
    lambda a, b: (a / 10 == b * 0.1).to(a.dtype),
    lambda a, b: torch.where(a < 0.7, a, b.to(a.dtype)),
    lambda a, b: (a / 3).floor(),
    lambda a, b: (a / 2).round(),
    lambda a, b: (a * 0.3).ceil(),
    lambda a, b: a % 3,
    lambda a, b: (a - b).sign(),
    lambda a, b: a.abs().sqrt().trunc(),
    lambda a, b: a.clamp(-0.7, 40),
    lambda a, b: torch.maximum(a, b),
    lambda a, b: a.float(),
    lambda a, b: a.double(),
    lambda a, b: a.long(),
    lambda a, b: a.int(),
    lambda a, b: a.T,
    lambda a, b: a.flip(0),
    lambda a, b: a[1].expand(SIZE, SIZE),
    lambda a, b: a.T.reshape(4, 9).roll(1, 1).reshape(SIZE, SIZE),
    lambda a, b: torch.cat([a[:, ::2], b.T[:, 1::2]], 1),
    lambda a, b: a.take(b.long() % SIZE**2),
    lambda a, b: a.clone().index_put_((torch.tensor([0, 3]),), b[:2].to(a.dtype)),
    lambda a, b: a.max(0).indices + b,
]
SMOOTH = [
    lambda a, b: a @ b.T,
    lambda a, b: (a + b).softmax(0),
    lambda a, b: a.sum(0) * b.cumsum(1),
    lambda a, b: a.logsumexp(1, True) + b.exp(),
    lambda a, b: torch.linalg.cholesky(positive(a)) @ b,
    lambda a, b: torch.linalg.solve_triangular(positive(a), b.T, upper=True),
    lambda a, b: torch.linalg.slogdet((positive(a) + b).T)[1] * a,
    lambda a, b: torch.linalg.det((positive(a) + b)[1:4, 1:4]) * b,
    lambda a, b: torch.linalg.solve(positive(a).T + b, a),
    lambda a, b: torch.linalg.eigvalsh(positive(a)) + b,
    lambda a, b: torch.fft.fft(a).conj().imag * b,
]


def positive(a):
    return a @ a.T + 8 * torch.eye(SIZE)


def random_program(chance):
    def steps(operations, count):
        return [(chance.choice(operations), *chance.choices(range(3), k=2)) for _ in range(count)]

    def last_three(values, steps, bound):
        for operation, i, j in steps:
            values = [*values, bound(operation(values[-1 - i], values[-1 - j]))]
        return values

    def fn(x, weights):
        rounded = last_three([x, x.T.float(), x[2].long().expand_as(x)], first, bound=bounded)
        weights = weights.detach().requires_grad_()
        inputs = [(weights * value.double()).sin() for value in rounded[-3:]]
        total = last_three(inputs, second, bound=torch.sin)[-1].sum()
        return rounded, total.detach(), torch.autograd.grad(total, weights)[0]

    first, second = steps(ROUNDED, 12), steps(SMOOTH, 3)
    return fn


def bounded(x):
    return x.clamp(-1000, 1000)


@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(i, marks=pytest.mark.slow) for i in range(10, 100))]
)
def test_a_random_program(seed):
    def arguments():
        return torch.randint(-20, 50, (SIZE, SIZE)).double(), torch.randn(SIZE, SIZE)

    fn = random_program(random.Random(seed))
    program = Program(fn, *arguments())
    for _ in range(10):
        found, expected = program(*(args := arguments())), fn(*args)
        torch.testing.assert_close(found[0], expected[0], rtol=1e-13, atol=1e-13)
        torch.testing.assert_close(found[1:], expected[1:], rtol=1e-6, atol=1e-6)
