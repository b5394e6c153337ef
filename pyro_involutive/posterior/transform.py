"""The interface of a change of coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


class Transform(Protocol):
    """A bijection from the coordinates in which a chain moves to those nearer to the model's.

    It may depend on `given`, the flat values of the sites that the chain holds fixed. Both
    directions return their image and the logarithm of their Jacobian's determinant. A chain that
    counts that Jacobian is exact under any transform, so a poor one costs only time.
    """

    def forward(self, position: Tensor, given: Tensor) -> tuple[Tensor, Tensor]: ...

    def inverse(self, value: Tensor, given: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class Composed:
    """Several transforms as one. The first is nearest to the model, and none give the identity."""

    stages: Sequence[Transform] = ()

    def forward(self, position: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        total = position.new_zeros(position.shape[:-1])
        for stage in reversed(self.stages):
            position, log_jacobian = stage.forward(position, given)
            total = total + log_jacobian
        return position, total

    def inverse(self, value: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        total = value.new_zeros(value.shape[:-1])
        for stage in self.stages:
            value, log_jacobian = stage.inverse(value, given)
            total = total + log_jacobian
        return value, total


IDENTITY = Composed()
