"""A symmetric proposal for one element of the discrete sites."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.state import State
from .accept import Evaluate, Move, Noise, Proposal, Sizes

UNIFORMS = 4


def elements(support: Any, value: Tensor) -> int:
    """How many things there are to change. A one-hot or multinomial vector is one."""
    return value.shape[: value.dim() - support.event_dim].numel()


def change_one(supports: Mapping[str, Any], values: Values, uniforms: Tensor) -> Values:
    """`values` with one element, chosen uniformly among these sites, changed."""
    counts = {name: elements(support, values[name]) for name, support in supports.items()}
    chosen, changed = (uniforms[0] * sum(counts.values())).floor(), dict(values)
    for name, support in supports.items():
        x = values[name].to(torch.float64)
        batch = x.shape[: x.dim() - support.event_dim] + (1,) * support.event_dim
        mask = torch.arange(counts[name], device=x.device).view(batch) == chosen
        changed[name] = torch.where(mask, _neighbour(support, x, uniforms[1], uniforms[2]), x)
        chosen = chosen - counts[name]
    return changed


def _neighbour(support: Any, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
    def other(index: Tensor, size: int) -> Tensor:
        return (index + 1 + (first * (size - 1)).floor()).remainder(size)

    if support.event_dim:
        places = torch.arange(x.size(-1), device=x.device)
        if support is constraints.one_hot:
            return (places == other((x * places).sum(-1, keepdim=True), len(places))).to(x)
        source = (second * len(places)).floor()
        return x - (places == source).to(x) + (places == other(source, len(places))).to(x)
    if support is constraints.boolean:
        return 1 - x
    low, high = (getattr(support, bound, None) for bound in ("lower_bound", "upper_bound"))
    if isinstance(low, int) and isinstance(high, int):
        return low + other(x - low, high - low + 1)
    # Half of the steps are ±1, and one in k is at least k long, so no scale needs tuning.
    return x + torch.where(second < 0.5, -1, 1) * (1 / (1 - first)).floor()


@dataclass(frozen=True)
class DiscreteWalk(Move):
    """Changes one discrete element of a model whose structure is fixed."""

    density: Density
    supports: Mapping[str, Any]

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(0, UNIFORMS)

    def __call__(self, evaluate: Evaluate, state: State, tuning: Any, noise: Noise) -> Proposal:
        layout = self.density.layout
        changed = change_one(self.supports, layout.unpack(state.values), noise.uniform[1:])
        proposed = evaluate(state.position, layout.pack(changed))
        return Proposal(proposed, state.potential - proposed.potential)
