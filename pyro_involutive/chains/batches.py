"""Many draws in one call of compiled code."""

from ..moves.accept import Noise
from .chain import Draws
from .counts import with_costs
from .noise import refill_rows
from .transition import Kept, Transition

MAX_DRAWS = 512
MAX_NUMBERS = 2**17
MAX_WORK = 2**26  # multiplications: some tens of milliseconds, in which Ctrl-C goes unheard


class BatchedTransition:
    """It uses the random numbers of single steps, so batches of any size give the same chain."""

    def __init__(self, transition: Transition) -> None:
        self._transition, self._work, self.program = transition, transition.work, transition.program
        if self._work is None:
            return
        state, _, noise = transition.arguments
        self._room = max(1, min(MAX_DRAWS, MAX_NUMBERS // sum(map(len, (state.values, *noise)))))
        self._noise = Noise(*(part.new_zeros(self._room, len(part)) for part in noise))
        self._infos = state.values.new_zeros(self._room, len(transition.statistics))
        self.rows = Kept(*(x.new_zeros(self._room, *x.shape) for x in Kept.of(state)))
        self._advance = transition.bind_many(self._noise, self._infos, self.rows)
        self._steps = 1024.0

    def advance(self, most: int) -> Draws | None:
        if self._work is None:
            return None
        self._transition.prepare()
        count = min(most, self._room, 1 + int(MAX_WORK / (1 + self._work * self._steps)))
        refill_rows(self._noise, count)
        self._advance(count)
        potential, columns = self._transition.potential, self._infos[:count].numpy().T.copy()
        infos = with_costs(dict(zip(self._transition.statistics, columns, strict=True)), potential)
        self._steps = infos["steps"].mean() if "steps" in infos else 1.0
        values = self.rows.values[:count].clone()
        return Draws(potential.density.layout.unpack_rows(values), infos)
