"""Tell the random draws of a traced function from those that its own seed fixes."""

from typing import Any

import torch
from torch import Tensor

PRIVATE_SEED = 0x5EED_0F_7ACE  # No traced function is likely to set this one.


class Seeds:
    """Make it inside `torch.random.fork_rng`, since it seeds the default generator, unless the
    trace is to see the very draws that come next."""

    def __init__(self, keeps_state: bool) -> None:
        if not keeps_state:
            torch.default_generator.manual_seed(PRIVATE_SEED)
        self._seed = torch.initial_seed()
        self._fixed: list[Tensor] = []  # the states in which fixed draws left their generators

    def is_fixed(self, generator: Any) -> bool:
        """Whether the next draw is the same in every call, as the function has set the seed."""
        if generator is None:
            return torch.initial_seed() != self._seed
        state, fresh = generator.get_state(), torch.Generator()
        fresh.manual_seed(generator.initial_seed())
        return any(torch.equal(state, known) for known in (fresh.get_state(), *self._fixed))

    def note_fixed_draw(self, generator: Any) -> None:
        if generator is not None:
            self._fixed.append(generator.get_state())
