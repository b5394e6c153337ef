"""What the benchmark knows of a posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data import dataset, for_stan

Data = dict[str, Tensor]


@dataclass(frozen=True)
class Problem:
    """A posterior in Pyro, whose Stan program is `stan/<name>.stan`.

    `data` loads the model's one argument, in which indices start at zero. Both loaders raise
    `SystemExit` if a file is missing.
    """

    name: str
    kind: str
    model: Callable[[Data], Any]
    data: Callable[[], Data]
    stan_data: Callable[[], dict[str, Any]]


def problem(model: Callable[[Data], Any], kind: str, data: Callable[[], Data]) -> Problem:
    """Name a problem after its model, and give Stan the same data.

    Every tensor of integer type is an index, so Stan gets it plus one. Counts and sizes are floats.
    """

    def stan_data() -> dict[str, Any]:
        return for_stan({key: x if x.is_floating_point() else x + 1 for key, x in data().items()})

    return Problem(model.__name__, kind, model, data, stan_data)


def indexed(source: str, *indices: str) -> Data:
    """Load a data set of posteriordb, and turn the named fields into indices from zero."""
    data = dataset(source)
    return data | {key: data[key].long() - 1 for key in indices}


def sizes(**values: int) -> Data:
    """Turn the sizes that a Stan program declares into fields of data."""
    return {key: torch.tensor(value, dtype=torch.float64) for key, value in values.items()}
