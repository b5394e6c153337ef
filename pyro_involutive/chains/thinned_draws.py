"""A record of bounded size of the draws that Pyro's driver gets, for the warnings at the end."""

import math
from array import array
from collections.abc import Iterator

import numpy as np
import torch

from ..posterior.layout import Values, quoted
from .convergence import MIN_DRAWS
from .tails import spaced_columns

MAX_KEPT = 2000


class ThinnedDraws:
    """Each site has one buffer. A small array for each draw would lie between the large ones that
    come and go, and keep the heap from reusing their room."""

    def __init__(self) -> None:
        self.stride, self._count = 1, 0
        self._buffers: dict[str, array[float]] = {}
        self._extremes: dict[str, np.ndarray] = {}

    def add(self, rows: Values, first: int) -> None:
        """`rows` are consecutive draws in float64, from the one with index `first` on."""
        kept = np.empty(0)
        for name, values in rows.items():
            kept = values.cpu().numpy()[-first % self.stride :: self.stride]
            if len(kept):
                flat = kept.reshape(len(kept), -1)
                # The last column is the first that a jump leaves empty.
                columns = np.hstack([spaced_columns(flat), flat[:, -1:]], dtype=np.float64)
                self._buffers.setdefault(name, array("d")).frombytes(columns.tobytes())
                seen = np.concatenate([self._extremes.get(name, kept), kept])
                self._extremes[name] = np.stack([np.fmin.reduce(seen), np.fmax.reduce(seen)])
        self._count += len(kept)
        while self._count > MAX_KEPT:
            self._buffers = {n: array("d", x[::2].tobytes()) for n, x in self.columns().items()}
            self.stride, self._count = 2 * self.stride, math.ceil(self._count / 2)

    def columns(self) -> dict[str, np.ndarray]:
        return {name: np.array(x).reshape(self._count, -1) for name, x in self._buffers.items()}

    def extremes(self) -> Values:
        return {name: torch.tensor(x) for name, x in self._extremes.items()}

    def rounding_warnings(self, dtype: torch.dtype) -> Iterator[str]:
        """Pyro's driver returns draws in the model's type, which may be too coarse for them."""
        if coarse := [name for name, x in self.columns().items() if is_too_coarse(dtype, x)]:
            yield (
                f"The draws of site {quoted(coarse)} are returned as {dtype}, whose precision is "
                "too coarse for their spread. Give the prior float64 parameters, call "
                "torch.set_default_dtype(torch.float64), or use pyro_involutive.sample."
            )


def is_too_coarse(dtype: torch.dtype, draws: np.ndarray) -> bool:
    """Whether `dtype` would round the draws of some column to a handful of distinct values."""
    if not dtype.is_floating_point or len(draws) < MIN_DRAWS:
        return False
    spread, spacing = draws.std(0), np.abs(draws).mean(0) * torch.finfo(dtype).eps
    return bool(((spread > 0) & (spread < 2 * spacing) & (np.ptp(draws, 0) > 0)).any())
