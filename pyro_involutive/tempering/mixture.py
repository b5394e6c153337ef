"""A mixture of Gaussians that compiled code reads anew at each call."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..native import Rows, live, while_loop
from ..snapshots import Snapshot, Stateful, plain, tensors

MAX_COMPONENTS, MAX_DENSE = 32, 200


class Component(NamedTuple):
    log_weight: Tensor
    mean: Tensor
    root: Tensor  # lower triangular A with precision A Aᵀ, or in many dimensions its diagonal

    @property
    def log_peak(self) -> Tensor:
        diagonal = self.root if self.root.dim() == 1 else self.root.diagonal()
        return diagonal.log().sum() - len(self.mean) * math.log(2 * math.pi) / 2

    def log_prob(self, x: Tensor) -> Tensor:
        """Without the weight."""
        return self.log_peak - _times(x - self.mean, self.root).square().sum(-1) / 2

    def colour(self, noise: Tensor) -> Tensor:
        if self.root.dim() == 1:
            return self.mean + noise / self.root
        return self.mean + torch.linalg.solve_triangular(self.root, noise, upper=False, left=False)


def _times(x: Tensor, root: Tensor) -> Tensor:
    return x * root if root.dim() == 1 else x @ root


class GaussianMixture(Stateful):
    """Its cost grows with the components in use, and is nothing while there are none."""

    def __init__(self, like: Tensor) -> None:
        size = len(like)
        self.is_dense, self.components = size <= MAX_DENSE, list[Component]()
        self._shape = (size, size) if self.is_dense else (size,)
        self._rows = Rows(like.new_zeros(1 + size + math.prod(self._shape)), MAX_COMPONENTS)
        self._count = live(like.new_zeros(()))

    def use(self, components: Sequence[Component]) -> None:
        """The layout in memory is made that of restored ones, since it decides the rounding."""
        self.components = [x._replace(root=x.root.contiguous()) for x in components]
        self._count.fill_(len(components))
        for row, x in zip(self._rows.data, components, strict=False):
            row.copy_(torch.cat([(x.log_weight + x.log_peak)[None], x.mean, x.root.flatten()]))

    def log_prob(self, x: Tensor, is_wanted: Tensor) -> Tensor:
        """Zero where it is not wanted. Second derivatives are taken to be zero."""
        return _WithSlope.apply(x, *self._with_slope(x.detach(), self._count * is_wanted))

    def sample(self, count: int) -> Tensor:
        weights = torch.stack([x.log_weight for x in self.components]).exp()
        chosen = torch.multinomial(weights, count, replacement=True)
        noise = weights.new_empty(count, len(self.components[0].mean)).normal_()
        for index, component in enumerate(self.components):
            noise[chosen == index] = component.colour(noise[chosen == index])
        return noise

    def snapshot(self) -> Snapshot:
        return {"components": plain(self.components)}

    def restore(self, saved: Snapshot) -> None:
        self.use([Component(*x) for x in tensors(saved["components"], self._count)])

    def _with_slope(self, x: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        def add(carried: tuple[Tensor, Tensor, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
            index, before, slope = carried
            peak, mean, root = self._rows[index].split([1, len(x), math.prod(self._shape)])
            white = _times(x - mean, root := root.view(self._shape))
            total = torch.logaddexp(before, term := peak[0] - white.square().sum() / 2)
            own = _times(white, root.mT if self.is_dense else root)
            return index + 1, total, (before - total).exp() * slope - (term - total).exp() * own

        start = 0 * count, 0 * count - math.inf, torch.zeros_like(x)
        _, total, slope = while_loop(lambda carried: carried[0] < count, add, start)
        return total.where(count > 0, 0), slope


class _WithSlope(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, value: Tensor, slope: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[2])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient * ctx.saved_tensors[0], None, None
