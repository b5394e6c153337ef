"""Sample statements that several models share."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..suite import flat, observe

__all__ = ["flat", "half_student", "observe", "restricted", "summing_to_zero", "vector"]


def vector(name: str, distribution: Any, size: int | Tensor) -> Tensor:
    """Sample `size` independent values in a plate of their own."""
    with pyro.plate(f"{name}_plate", int(size)):
        return pyro.sample(name, distribution)


def restricted(name: str, distribution: Any, support: Any) -> Tensor:
    """Sample on a part of the distribution's support without normalising again, as Stan does."""
    value = flat(name, support, distribution.batch_shape)
    pyro.factor(f"{name}_prior", distribution.log_prob(value).sum())
    return value


def half_student(name: str, freedom: float, scale: float) -> Tensor:
    """Sample a scale from the positive half of Student's t distribution."""
    return pyro.sample(name, dist.FoldedDistribution(dist.StudentT(freedom, 0.0, scale)))


def summing_to_zero(name: str, distribution: Any, size: int | Tensor) -> Tensor:
    """Sample all but the last of `size` values that sum to zero. The last has the prior too."""
    free = vector(name, distribution, size - 1)
    last = -free.sum(0, keepdim=True)
    pyro.factor(f"{name}_last", distribution.log_prob(last).sum())
    return torch.cat([free, last])
