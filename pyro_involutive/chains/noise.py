"""The random numbers of transitions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..moves.accept import Noise


class NoiseSource:
    """Refills `noise` in place. It makes normals from uniforms, because torch draws only those
    one by one, so that `refill_rows` gives the same numbers as that many calls of `refill`."""

    def __init__(
        self, like: Tensor, normals: int, uniforms: int, refresh: Callable[[Tensor], Any] | None
    ) -> None:
        self._raw, self._refresh = like.new_zeros(normals + uniforms), refresh
        self._shares, uniform = self._raw.split_with_sizes([normals, uniforms])
        self.noise = Noise(like.new_zeros(normals), uniform)

    def refill(self) -> None:
        if self._refresh is None:
            self._raw.uniform_()
            torch.special.ndtri(self._shares, out=self.noise.normal)
        else:
            self._refresh(self.noise.normal)
            self.noise.uniform.uniform_()


def refill_rows(rows: Noise, count: int) -> None:
    """Refill the first `count` rows."""
    sizes = [part.size(1) for part in rows]
    shares, uniforms = rows.normal.new_empty(count, sum(sizes)).uniform_().split(sizes, 1)
    torch.special.ndtri(shares, out=rows.normal[:count])
    rows.uniform[:count] = uniforms
