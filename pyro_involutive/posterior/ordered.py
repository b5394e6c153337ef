"""A prior for a list of change points."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.nn.functional import pad

from ..signatures import checks_keywords


class _OrderedInterval(constraints.Constraint):
    event_dim = 1

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high

    def check(self, value: Tensor) -> Tensor:
        return (_gaps(self, value) > 0).all(-1)


def _gaps(interval: _OrderedInterval, points: Tensor) -> Tensor:
    return pad((points - interval.low) / (interval.high - interval.low), (1, 0)).diff(
        append=points.new_ones((*points.shape[:-1], 1))
    )


@biject_to.register(_OrderedInterval)
class _FromLogGaps(Transform):
    """The coordinates are the logarithms of the gaps over the last one."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, interval: _OrderedInterval) -> None:
        super().__init__()
        self.interval, self.width = interval, interval.high - interval.low

    def _call(self, x: Tensor) -> Tensor:
        return self.interval.low + self.width * pad(x, (0, 1)).softmax(-1)[..., :-1].cumsum(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        logs = _gaps(self.interval, y).log()
        return logs[..., :-1] - logs[..., -1:]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return pad(x, (0, 1)).log_softmax(-1).sum(-1) + x.size(-1) * self.width.log()


@checks_keywords
class OrderedUniform(TorchDistribution):
    """The distribution of independent uniform points on an interval, sorted in increasing order.

    A draw is a vector of `size` points, with the density `size! / (high - low)**size`. Kernels such
    as `HMC` move the logarithms of the gaps between the points, which keeps them in order.

    Choose it as the prior of change points or knots, in particular under `BirthDeath`, where their
    number is latent too. If the order does not matter, Pyro's `Uniform` will do.

    Args:
        low: The lower end of the interval, as a single number.
        high: The upper end of the interval, as a single number.
        size: The number of points. It may be zero, and it may be the value of another site.

    Examples:
        >>> points = pi.OrderedUniform(0.0, 10.0, size=3).sample()
        >>> points.shape, bool((points.diff() >= 0).all())
        (torch.Size([3]), True)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, low: Tensor | float, high: Tensor | float, size: Tensor | int) -> None:
        self.low, self.high = torch.distributions.utils.broadcast_all(low, high)
        if self.low.dim():
            raise ValueError("The bounds of an OrderedUniform must be single numbers.")
        super().__init__(event_shape=torch.Size([int(size)]), validate_args=False)

    @property
    def support(self) -> Any:
        return _OrderedInterval(self.low, self.high)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        uniforms = self.low.new_empty(self.shape(sample_shape)).uniform_()
        return self.low + (self.high - self.low) * uniforms.sort().values

    def log_prob(self, value: Tensor) -> Tensor:
        size = self.event_shape[0]
        inside = math.lgamma(size + 1) - size * (self.high - self.low).log()
        return torch.where(self.support.check(value), inside, -math.inf)
