"""Birth and death in an ordered list, as an auxiliary program and an involution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..posterior.layout import Values


@dataclass(frozen=True)
class OrderedList:
    count: str
    points: str
    proposals: Mapping[str, Any]  # a distribution for the new point, and one for each mark

    def auxiliary(self, q: Values) -> None:
        points = q[self.points]
        if pyro.sample("birth", dist.Bernoulli(points.new_tensor(0.5 if len(points) else 1.0))):
            for name, proposal in self.proposals.items():
                pyro.sample(f"new {name}", proposal)
        else:
            pyro.sample("victim", dist.Categorical(torch.ones_like(points)))

    def involution(self, q: Values, v: Values) -> tuple[Values, Values]:
        birth, moved, back = bool(v["birth"]), dict(q), {"birth": 1 - v["birth"]}
        moved[self.count] = q[self.count] + (1 if birth else -1)
        index = (q[self.points] < v[f"new {self.points}"]).sum() if birth else v["victim"]
        if birth:
            back["victim"] = index
        for name in self.proposals:
            # Where a mark has one entry more than there are points, a point owns that to its right.
            at = index + len(q[name]) - len(q[self.points])
            if birth:
                moved[name] = _inserted(q[name], at, v[f"new {name}"])
            else:
                moved[name], back[f"new {name}"] = _removed(q[name], at)
        return moved, back

    def log_jacobian(self, q: Values, v: Values) -> float:
        """Values only change places, so volume is preserved."""
        return 0.0


def _inserted(x: Tensor, at: Tensor, row: Tensor) -> Tensor:
    """The place stays a tensor, so that one compiled program serves them all."""
    places = torch.arange(len(x) + 1, device=x.device)
    return torch.cat([x, row[None]])[
        torch.where(places == at, len(x), places - (places > at).long())
    ]


def _removed(x: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    places = torch.arange(len(x) - 1, device=x.device)
    return x[places + (places >= at)], x[at[None]][0]
