"""The random numbers of a batch of draws."""

from typing import Any

import torch
from torch import Tensor

from ..moves.accept import Noise, Sizes


class NoiseRows:
    """Holds `noise` with a row for each of up to `room` draws, and refills it in place.

    Normals are made from uniforms, which torch draws one by one. A batch therefore gets the same
    numbers as that many single draws, and the size of the batches does not change the chain.
    """

    def __init__(self, sizes: Sizes, room: int, like: Tensor) -> None:
        self.noise = Noise(*(like.new_zeros(room, size) for size in sizes))
        self._request: Any = None  # the last one, whose views of the tensors are kept

    def fill(self, count: int, sizes: Sizes) -> None:
        """Fill so many numbers at the start of each of the first `count` rows."""
        if self._request != (count, sizes):
            self._request, self._raw = (
                (count, sizes),
                self.noise.normal.new_empty(count, sum(sizes)),
            )
            self._shares, self._uniforms = self._raw.split_with_sizes(sizes, 1)
            self._wanted = Noise(*(x[:count, :n] for x, n in zip(self.noise, sizes, strict=True)))
        self._raw.uniform_()
        torch.special.ndtri(self._shares, out=self._wanted.normal)
        self._wanted.uniform.copy_(self._uniforms)
