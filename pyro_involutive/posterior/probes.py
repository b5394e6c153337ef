"""Random numbers that are the same in every run and leave the chain's generator alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor


def probes(like: Tensor, count: int = 1, seed: int = 0) -> Tensor:
    """`count` standard normal tensors shaped like `like`. Independent sets need their own seeds."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(count, *like.shape, generator=generator, dtype=torch.float64, device="cpu")
    return noise.to(like.device)


@contextmanager
def fixed_seed() -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield
