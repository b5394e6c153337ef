"""A user's draws of the latent sites, as positions."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..native import Abort
from ..posterior.layout import quoted
from ..posterior.potential import Potential


def positions_of(potential: Potential, draws: Mapping[str, Any], subject: str = "draws") -> Tensor:
    """Return the position of each draw. Errors call the draws by the name `subject`."""
    layout = potential.density.layout
    if missing := sorted(layout.shapes.keys() - draws.keys()):
        raise ValueError(f"{subject} lacks site {quoted(missing)}.")
    columns = {name: torch.as_tensor(draws[name]) for name in layout.shapes}
    count = max(len(column) if column.dim() else 0 for column in columns.values())
    for name, shape in layout.shapes.items():
        if columns[name].shape != (count, *shape):
            raise ValueError(
                f'{subject}["{name}"] has shape {tuple(columns[name].shape)}, not '
                f"{(count, *shape)}."
            )
    try:
        return torch.stack([potential.position_of(x) for x in layout.pack_rows(columns).double()])
    except Abort as error:
        raise ValueError(f"In {subject}, {error}.") from None
