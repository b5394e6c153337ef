"""Every lowered or decomposed operation against torch, on random shapes, strides and values."""

import math
import random

import pytest
import torch
import torch.nn.functional as F

from pyro_involutive.native import Program, eigh_up_to_signs, trace, tracer
from pyro_involutive.native.decompositions import DECOMPOSITIONS
from pyro_involutive.native.fourier import ON_COMPLEX
from pyro_involutive.native.lowering import C_FUNCTIONS, LOWERINGS

aten = torch.ops.aten
SPECIAL = torch.tensor([math.nan, math.inf, -math.inf, 0.0, 1.0, -1.0], dtype=torch.float64)


def fill(shape, special):
    values = 2 * torch.randn(shape)
    odd = SPECIAL[torch.randint(len(SPECIAL), shape)]
    return torch.where(torch.rand(shape) < special, odd, values)


class Operand:
    """A random window of a given shape on a larger tensor: transposed, strided, with an offset."""

    def __init__(self, shape):
        self.order = random.sample(range(len(shape)), len(shape))
        self.steps = [random.choice([1, 1, 2]) for _ in shape]
        self.starts = [random.choice([0, 0, 1]) for _ in shape]
        outer = [a + n * step for a, n, step in zip(self.starts, shape, self.steps, strict=True)]
        self.base_shape = [outer[axis] for axis in self.order]

    def of(self, base):
        base = base.permute([self.order.index(axis) for axis in range(base.dim())])
        return base[tuple(slice(a, None, s) for a, s in zip(self.starts, self.steps, strict=True))]


def check(fn, shape_lists, special=0.25):
    """Compile `fn` once over all the cases, and compare on values that the trace has not seen."""
    cases = [[Operand(shape) for shape in shapes] for shapes in shape_lists]

    def everything(bases):
        return [
            fn(*(operand.of(base) for operand, base in zip(case, tensors, strict=True)))
            for case, tensors in zip(cases, bases, strict=True)
        ]

    def draw(special):
        return [[fill(operand.base_shape, special) for operand in case] for case in cases]

    program = Program(everything, draw(0))
    assert not program.callbacks
    for share in (0, special, special):
        bases = draw(share)
        expected = everything(bases)
        torch.testing.assert_close(program(bases), expected, equal_nan=True, rtol=1e-8, atol=1e-9)


def random_shape(rank=None, sizes=(1, 2, 3, 5, 9)):
    return tuple(random.choices(sizes, k=random.randint(1, 3) if rank is None else rank))


def broadcasts(arity):
    def narrowed(shape):
        return tuple(random.choice([1, n, n]) for n in shape[random.randint(0, len(shape)) :])

    shapes = [random_shape(), random_shape(2), (0, 3), (), (37,)]
    return [[shape, *(narrowed(shape) for _ in range(arity - 1))] for shape in shapes]


def same(arity):
    return [shapes * arity for shapes in broadcasts(1)]


def integers(x, size):
    return (x.nan_to_num(0, 0, 0) * 100).long().remainder(size)


UNARY = (
    {name: getattr(torch, name) for name in C_FUNCTIONS}
    | {
        name: getattr(torch, name)
        for name in (
            *("neg", "abs", "reciprocal", "rsqrt", "round", "sign", "sgn", "isnan", "isinf"),
            *("logical_not", "relu", "sigmoid", "nan_to_num", "logit", "clone"),
        )
    }
    | {
        "trigamma": lambda x: torch.polygamma(1, x.where(x != -1, 0.3).where(x != -math.inf, -0.3)),
        "logit backward": lambda x: aten.logit_backward(x.sin(), x / 3),
        "mvlgamma": lambda x: torch.mvlgamma(x.abs() + 2, 3),
        "powers": lambda x: [x**n for n in (0, 1, 2, 3, 0.5, -0.5, -1, -2, 1.7)] + [2.5**x],
        "scalars": lambda x: [x + 3, 3 - x, x * 0.1, x / 7, aten.div.Scalar(x, 3), x > 0.2],
        "clamp": lambda x: [x.clamp(-1, 0.7), x.clamp(min=0), x.clamp_min(0.2), x.clamp_max(0.2)],
        "casts": lambda x: [x.bool(), x.nan_to_num(0, 0, 0).long(), (x > 0).double(), ~(x > 0)],
        "activations": lambda x: [F.softplus(x, 2, 5), F.logsigmoid(x), F.silu(x), F.leaky_relu(x)],
        "fills": lambda x: [x.clone().zero_(), x.clone().fill_(2.5), x.clone().fill_(x.sum())],
    }
)
BINARY = {
    name: getattr(torch, name)
    for name in (
        *("add", "sub", "rsub", "mul", "div", "maximum", "minimum", "atan2", "hypot", "pow"),
        *("eq", "ne", "lt", "le", "gt", "ge", "logical_and", "logical_or", "logical_xor"),
        *("logaddexp", "xlogy", "remainder"),
    )
} | {
    "xlog1py": torch.special.xlog1py,
    "alpha": lambda x, y: [x.add(y, alpha=3), x.sub(y, alpha=0.3)],
    "bits": lambda x, y: [
        op(x > 0, y > 0)
        for op in (torch.bitwise_and, torch.bitwise_or, torch.bitwise_xor, torch.add)
    ],
    "in place": lambda x, y: [x.clone().mul_(y).add_(1), x.clone().copy_(y)],
    "masked": lambda x, y: [
        x.masked_fill(y > 0, 2.0),
        x[None].clone().index_put_([x[None] > y], y.sum()),
    ],
}
SAME_SHAPE = {
    "sigmoid_backward": aten.sigmoid_backward,
    "tanh_backward": aten.tanh_backward,
    "threshold_backward": lambda g, x: aten.threshold_backward(g, x, 0),
    "leaky_relu_backward": lambda g, x: aten.leaky_relu_backward(g, x, 0.1, False),
    "softplus_backward": lambda g, x: aten.softplus_backward(g, x, 2, 5),
    "silu_backward": aten.silu_backward,
    "log_sigmoid_backward": lambda g, x: aten.log_sigmoid_backward(
        g, x.nan_to_num(), aten.log_sigmoid_forward(x.nan_to_num())[1]
    ),
    "cross entropy": lambda x, y: F.binary_cross_entropy_with_logits(x, y, reduction="none"),
    "stack": lambda x, y: [torch.stack([x, y], 0), torch.stack([x, y, x], -1)],
}
TERNARY = {
    "where": lambda x, y, z: torch.where(x > 0, y, z),
    "addcmul": lambda x, y, z: torch.addcmul(x, y, z, value=0.3),
    "addcdiv": lambda x, y, z: torch.addcdiv(x, y, z, value=0.3),
    "lerp": lambda x, y, z: torch.lerp(*(t.nan_to_num(math.nan, 0, 0) for t in (x, y, z))),
    "clamp tensors": torch.clamp,
}
# These also run on empty tensors.
TOTALS = {
    "sum": lambda x: [x.sum(), x.sum(0), x.sum(-1, True), (x > 0).sum()],
    "prod": lambda x: [x.prod(), x.prod(0), x.prod(-1, True)],
    "cumsum": lambda x: [x.cumsum(0), x.cumsum(-1), x.cumprod(0), x.cumprod(-1)],
}
NON_EMPTY = {
    "mean": lambda x: [x.mean(), x.mean(0), x.var(correction=0), x.std(-1, correction=0)],
    "extremes": lambda x: [x.amax(0), x.amax(-1), x.amin(0), x.max(), x.min()],
    "logic": lambda x: [(x > 1).any(), (x > -2).all(), (x > 1).any(0), (x > -2).all(-1, True)],
    "checks": lambda x: [(x > 1)._is_any_true(), (x > -2)._is_all_true()],
    "norm": lambda x: [torch.linalg.vector_norm(x), torch.linalg.vector_norm(x, 1, -1)],
    "logsumexp": lambda x: [x.logsumexp(0), x.logsumexp(-1, True)],
    "softmax": lambda x: [x.softmax(-1), x.log_softmax(0)],
    "softmax backward": lambda x: [
        backward(x.cos().contiguous(), x.sin().contiguous(), -1, x.dtype)
        for backward in (aten._softmax_backward_data, aten._log_softmax_backward_data)
    ],
}


def assigned(x):
    y = torch.zeros(x.shape)
    y[0] = x[-1]
    y[:, -1] += x[:, 0]
    y[1:] *= y[:-1].clone()
    y.mT[0, 0] = 5.0
    return y


def embedded(x):
    grown = (x.size(0) + 2, *x.shape[1:])
    return [
        aten.slice_backward(x, grown, 0, 1, x.size(0) + 1, 1)
        + aten.select_backward(x[0], grown, 0, 1),
        aten.diagonal_backward(x.diagonal(), x.shape, 0, 0, 1),
        aten.unfold_backward(x.unfold(1, 1, 2), x.shape, 1, 1, 2),
        x.select_scatter(x[0].exp(), 0, -1),
        x.slice_scatter(x[:1].exp(), 0, 0, 1),
        x.diagonal_scatter(x.diagonal().exp()),
    ]


def indexed(x):
    rows, columns = (
        integers(x[0, ...].reshape(-1), x.size(0)),
        integers(x[0].reshape(-1), x.size(1)),
    )
    return [
        x[rows - x.size(0)],
        x[:, columns],
        x[rows[:, None], columns],
        x[..., None][rows, :, ..., [0]],
        x[torch.arange(x.size(0)) % 2 == 0],
        x.index_select(1, columns),
        x.gather(0, integers(x, x.size(0))),
        x.take(integers(x, x.numel()) - 1),
    ]


def scattered(x):
    rows, first = (
        integers(x[:, 0].reshape(x.size(0), -1)[:, 0], x.size(0)),
        integers(x[:1], x.size(0)),
    )
    return [
        x.index_put([rows], x.sin(), accumulate=True),
        x.index_put([rows[:1]], x[0].sin()),
        aten._index_put_impl_(x.clone(), [None, rows[:1] * 0], x[:, :1].sin(), True),
        x.index_add(0, rows, x.sin(), alpha=2),
        x.index_copy(0, rows[:1], x[:1].sin()),
        x.scatter(0, first, x.sin()),
        x.scatter(0, first, 1.5),
        x.scatter_add(0, integers(x, x.size(0)), x.sin()),
    ]


MATRICES = {
    "triangles": lambda x: [x.tril(), x.triu(1), x[0].diag_embed(-1), x.flatten(1).trace()],
    "rearranged": lambda x: [x.flip(0), x.roll(2, 1), x.repeat(2, 1, 2), x.mT.reshape(-1)],
    "joined": lambda x: [torch.cat([x, x[:0], x.exp()]), torch.cat([x[..., :1], x], -1)],
    "padded": lambda x: [F.pad(x, (1, 2, 0, 1), value=1.5), F.pad(x, (2, -1))],
    "arg extremes": lambda x: [*x.max(0), *x.min(-1, True)],
    "assigned": assigned,
    "embedded": embedded,
    "indexed": indexed,
    "scattered": scattered,
}


def products(a, b):
    return [
        a @ b,
        a[0] @ b[0],
        a[0] @ b[0, :, 0],
        a[0, 0] @ b[0],
        a[0, 0] @ b[0, :, 0],
        torch.addmm(b[0, 0], a[0], b[0], beta=2, alpha=0.5),
        torch.addmv(a[0, :, 0], a[0], b[0, :, 0]),
        torch.baddbmm(b[:, :1], a, b),
    ]


def factorisations(a, b):
    matrix = a @ a.mT + torch.eye(a.size(-2))
    factor, solve = torch.linalg.cholesky(matrix), torch.linalg.solve_triangular
    return [
        factor,
        solve(factor, b, upper=False),
        solve(factor.mT, b, upper=True),
        solve(factor[0], b.mT, upper=False, left=False),
        solve(factor / 50, b, upper=False, unitriangular=True),
        torch.cholesky_solve(b, factor),
        torch.cholesky_inverse(factor),
        eigh_up_to_signs(a)[0],
        eigh_up_to_signs(a)[1].abs(),
        *torch.linalg.slogdet(a),
        *general_solves(a, b),
    ]


def general_solves(a, b):
    def with_gradients(fn):
        operands = [x.detach().requires_grad_() for x in (a, b)]
        result = fn(*operands)
        return result.detach(), torch.autograd.grad(
            result.tanh().sum(), operands, materialize_grads=True
        )

    solve = torch.linalg.solve
    return map(
        with_gradients,
        [
            solve,
            lambda a, b: solve(a.contiguous(), b[..., 0]),
            lambda a, b: solve(a[0], b.mT, left=False),
            lambda a, b: solve(a, b[0, :, 0]),
            lambda a, b: a.inverse(),
            lambda a, b: a.slogdet()[1],
            lambda a, b: a.contiguous().slogdet()[1],
        ],
    )


def differentiated(fn):
    """Its results, and the gradient of a function of them all."""

    def both(x):
        results = fn(x := x.detach().requires_grad_())
        total = sum((y.abs() if y.is_complex() else y).sin().sum() for y in results)
        return [y.detach() for y in results], torch.autograd.grad(total, x)

    return both


def waves(x):
    fft, z = torch.fft, torch.complex(x, x.cos())
    return [
        fft.irfft(fft.rfft(x) * fft.rfft(x.exp()).conj() / 3, x.size(-1)),
        fft.ifft2(fft.fft2(x, norm="ortho") * x).real,
        fft.irfftn(fft.rfftn(x, dim=(2, 0)) + 1j, (x.size(2), x.size(0)), (2, 0), "forward"),
        fft.fft(z - x, 2 * x.size(1) + 1, 1)[..., 0].sum(0),
        -(0.3j * z).exp().sum(),
    ]


def norms(x):
    last, first = x[0, 0], x[0, :, 0]
    return [
        F.layer_norm(x, last.shape, last, last.sin()),
        F.layer_norm(x, x.shape[1:]),
        F.group_norm(x, 2, first, first.sin()),
        F.batch_norm(x, first.detach(), first.detach().exp(), first.cos(), first),
        F.batch_norm(x, None, None, first, None, True),
        F.instance_norm(x),
        *(torch.linalg.vector_norm(x, order, 1) for order in (3, math.inf)),
        torch.cdist(x, x[:, :3].sin()),
    ]


def convolutions(x):
    weights, image = x.flatten().cos(), x[None]
    return [
        F.conv1d(x, weights[: 9 * x.size(1)].view(3, -1, 3), weights[:3], padding="same"),
        F.conv1d(x, weights[: 4 * x.size(1)].view(4, -1, 2), None, 2, 1, 3, 2),
        F.conv2d(image, weights[: 12 * len(x)].view(2, -1, 2, 3), None, (1, 2), (2, 0)),
        F.conv3d(image[None], weights[:8].view(1, 1, 2, 2, 2)),
        *(pool(x, 3, 2) for pool in (F.avg_pool1d, F.max_pool1d, F.avg_pool2d, F.max_pool2d)),
    ]


def paddings(x):
    cases = (x, (1, 2)), (x, (2, 0, 1, 1)), (x[None], (1, 2, 0, 1, 1, 0))
    return [F.pad(y, widths, mode) for y, widths in cases for mode in ("reflect", "replicate")]


def nonlinearities(x):
    plain = F.gelu, F.elu, F.selu, F.mish, F.hardtanh, F.relu6, F.hardswish
    others = F.gelu(x, approximate="tanh"), F.celu(x, 0.7), F.glu(x, 1), F.prelu(x, x[0, :, 0])
    return [*(f(x) for f in plain), *others, F.elu_(x.sin())]


LAYERS = {
    f.__name__: differentiated(f) for f in (waves, norms, convolutions, paddings, nonlinearities)
}
ORDERINGS = {
    "sort": lambda x: [*x.sort(), *x.round().sort(dim=0, descending=True, stable=True), x.median()],
    "places": lambda x: [x.argmax(), x.argmin(0, True), F.embedding(integers(x, 1), x[0][None])],
}


def product_shapes():
    sizes = [random_shape(3, (1, 2, 5, 9, 40)) for _ in range(5)] + [(40, 40, 1), (1, 40, 40)]
    return [[(2, rows, inner), (2, inner, columns)] for rows, inner, columns in sizes]


GROUPS = [
    (UNARY, lambda: broadcasts(1), 0.25),
    (BINARY, lambda: broadcasts(2), 0.25),
    (SAME_SHAPE, lambda: same(2), 0.25),
    (TERNARY, lambda: broadcasts(3), 0.25),
    (TOTALS, lambda: broadcasts(1), 0.03),
    (NON_EMPTY, lambda: [[()], [(37,)], [random_shape(2)], [random_shape(3)], [(9, 6)]], 0.03),
    (MATRICES, lambda: [[random_shape(2)], [random_shape(3)], [(9, 6)]], 0.1),
    (LAYERS, lambda: [[(3, 4, 7)], [(5, 6, 38)]], 0),
    (ORDERINGS, lambda: [[(37, 2)], [random_shape(2)], [(9, 6)]], 0.1),
    ({"products": products}, product_shapes, 0.002),
    ({"factorisations": factorisations}, lambda: [[(2, n, n), (2, n, 3)] for n in (1, 3, 20)], 0),
]
CASES = {name: (fn, *rest) for table, *rest in GROUPS for name, fn in table.items()}


@pytest.mark.parametrize("name", CASES)
def test_operation_matches_torch(name):
    fn, shapes, special = CASES[name]
    check(fn, shapes(), special)


def test_the_cases_reach_every_rule(monkeypatch):
    seen, describe = set(), tracer.describe

    def spy(func):
        name = describe(func).name
        seen.update([name, f"{name}.{func._overloadname}"])
        return describe(func)

    monkeypatch.setattr(tracer, "describe", spy)
    for fn, shapes, _ in CASES.values():
        trace(fn, tuple(fill(shape, 0) for shape in shapes()[1]))
    missed = (LOWERINGS.keys() | DECOMPOSITIONS.keys() | ON_COMPLEX.keys()) - seen
    assert not missed
