"""A mixture of Gaussians that compiled code reads anew at each call."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..moves.gaussian import Gaussian
from ..moves.mass import Dense, Diagonal, Scale
from ..native import Rows, live, tree_map, while_loop
from ..snapshots import Snapshot, Stateful, plain, tensors

MAX_COMPONENTS, MAX_DENSE = 32, 200


def _times(x: Tensor, root: Tensor) -> Tensor:
    return x * root if root.dim() == 1 else x @ root


class GaussianMixture(Stateful):
    """Its cost grows with the components in use, and is nothing while there are none."""

    def __init__(self, like: Tensor) -> None:
        size = len(like)
        self.is_dense, self.components = size <= MAX_DENSE, list[Gaussian[Scale]]()
        self.log_weights = like[:0]
        self._shape = (size, size) if self.is_dense else (size,)
        self._rows = Rows(like.new_zeros(1 + size + math.prod(self._shape)), MAX_COMPONENTS)
        self._count = live(like.new_zeros(()))

    def use(self, components: Sequence[Gaussian[Scale]], log_weights: Tensor) -> None:
        """Each row gets the log density at the mean, the mean, and the matrix that whitens.

        The layout in memory is made that of restored components, since it decides the rounding.
        """
        self.components = tree_map(Tensor.contiguous, list(components))
        self.log_weights = log_weights
        self._count.fill_(len(components))
        for row, x, weight in zip(self._rows.data, self.components, log_weights, strict=False):
            ones = torch.ones_like(x.mean)
            whitening = x.root.whiten(ones.diag() if self.is_dense else ones)
            row.copy_(torch.cat([weight + x.log_prob(x.mean[None]), x.mean, whitening.flatten()]))

    def log_prob(self, x: Tensor, is_wanted: Tensor) -> Tensor:
        """Zero where it is not wanted. Second derivatives are taken to be zero."""
        return _WithSlope.apply(x, *self._with_slope(x.detach(), self._count * is_wanted))

    def sample(self, count: int) -> Tensor:
        chosen = torch.multinomial(self.log_weights.exp(), count, replacement=True)
        noise = self.log_weights.new_empty(count, self._shape[0]).normal_()
        for index, component in enumerate(self.components):
            noise[chosen == index] = component.forward(noise[chosen == index])[0]
        return noise

    def snapshot(self) -> Snapshot:
        return plain({"components": self.components, "log_weights": self.log_weights})

    def restore(self, saved: Snapshot) -> None:
        own = tensors(saved, self._count)
        components: list[Gaussian[Scale]] = [
            Gaussian(mean, Dense(root) if root.dim() == 2 else Diagonal(root))
            for mean, (root,) in own["components"]
        ]
        self.use(components, own["log_weights"])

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
