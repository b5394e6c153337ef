"""Three supports that torch has no constraint for, and so declares too widely or too narrowly."""

import math
from collections.abc import Sequence
from typing import Any

from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform


class Image(constraints.Constraint):
    """The values that `transforms` give to the points of the support `base`.

    Torch declares the whole codomain of the last transform, which is kept as `declared`.
    """

    def __init__(self, base: Any, transforms: Sequence[Transform], declared: Any) -> None:
        self.base, self.transforms, self.declared = base, list(transforms), declared
        self.event_dim = declared.event_dim

    def check(self, value: Tensor) -> Tensor:
        inside: Any = True
        event_dim = self.event_dim
        for transform in reversed(self.transforms):
            inside = inside & _check_events(transform.codomain, value, event_dim)
            event_dim += transform.domain.event_dim - transform.codomain.event_dim
            value = transform.inv(value)
        return inside & _check_events(self.base, value, event_dim)

    def __repr__(self) -> str:
        return f"the image of {self.base}"


def _check_events(constraint: Any, value: Tensor, event_dim: int) -> Tensor:
    """Check `value` with one result for each event of `event_dim` axes."""
    extra = event_dim - constraint.event_dim
    return (constraints.independent(constraint, extra) if extra else constraint).check(value)


class Union(constraints.Constraint):
    """The values that at least one component of a mixture can take.

    `components` is the support of them all, whose last batch axis runs over the components.
    """

    def __init__(self, components: Any) -> None:
        self.components = components
        self.event_dim, self.is_discrete = components.event_dim, components.is_discrete

    def check(self, value: Tensor) -> Tensor:
        return self.components.check(value.unsqueeze(-1 - self.event_dim)).any(-1)

    def __repr__(self) -> str:
        return "the union of its components' supports"


class Circle(constraints.interval):
    """Angles from -π to π, where the two ends are one point."""

    def __init__(self) -> None:
        super().__init__(-math.pi, math.pi)


class Wrap(Transform):
    """Rolls the real line around the `Circle`.

    It is a bijection near every point, which is all that a kernel with local moves needs, and it
    lets such a kernel cross from π to -π.
    """

    domain, codomain = constraints.real, Circle()
    bijective, sign = True, 1

    def _call(self, x: Tensor) -> Tensor:
        turns = (x.detach() / math.tau).round()
        return (x - math.tau * turns).clamp(-math.pi, math.pi)

    def _inverse(self, y: Tensor) -> Tensor:
        return y

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape)
