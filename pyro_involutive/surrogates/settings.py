"""The user's choices on how to learn a surrogate."""

from dataclasses import dataclass, replace
from numbers import Integral

from torch import nn

from ..posterior.black_box import MissingVjp
from ..posterior.layout import Values
from ..posterior.potential import Potential
from .approximation import Cheaper, ModelSplit, SurrogatePotential
from .network import Architecture

HELD_OUT = 128


@dataclass(frozen=True)
class TrainingSettings:
    network: Architecture | None = None
    cheaper: Cheaper = None
    max_points: int | None = None
    max_solves: int | None = None

    def __post_init__(self) -> None:
        is_function = callable(self.network) and not isinstance(self.network, nn.Module)
        if not (self.network is None or is_function):
            raise TypeError(
                "network must be a function (inputs, outputs) -> nn.Module, since training "
                "decides the two sizes."
            )
        models = self.cheaper if isinstance(self.cheaper, list | tuple) else [self.cheaper]
        if not (self.cheaper is None or (models and all(map(callable, models)))):
            raise TypeError("cheaper must be a Pyro model, or a list of them from coarse to fine.")
        if self.most_points < 2 * HELD_OUT:
            raise ValueError(f"max_points must be at least {2 * HELD_OUT}, not {self.max_points}.")
        if not (
            self.max_solves is None
            or (isinstance(self.max_solves, Integral) and self.max_solves > 0)
        ):
            raise ValueError(f"max_solves must be a positive integer, not {self.max_solves!r}.")

    @property
    def most_points(self) -> int:
        return 30_000 if self.max_points is None else self.max_points

    def fitted_to(self, exact: Potential, start: Values) -> "TrainingSettings":
        """A cheaper model without a gradient cannot steer, so it counts as a list of one."""
        if not callable(self.cheaper):
            return self
        split = ModelSplit(exact, start, self.cheaper)
        try:
            SurrogatePotential(split, None)(split.position, split.values)
        except MissingVjp:
            return replace(self, cheaper=[self.cheaper])
        return self
