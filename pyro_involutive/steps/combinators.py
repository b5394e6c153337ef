"""Steps made of steps: in turn, by choice, or repeated.

They use only `when`, `select` and arithmetic on what their parts return. So the same code is traced
into one program for a model of fixed structure, and runs in Python around steps that change it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..moves.accept import Noise, Sizes
from ..moves.info import Info, combined, no_turn
from ..native import select, when, while_loop
from ..posterior.state import Failure
from ..tuning.adapter import Turn
from .counts import CAUSES
from .step import Diagnostics, Params, Reached, Step, Turns


def try_step(step: Step, state: Any, params: Params, noise: Noise) -> tuple[Any, Turns]:
    """Run a step, unless it cannot start from its state. It then stays, and reports the cause."""
    (info, trace), *others = step.idle
    stuck = (Turn(info._replace(failure=state.failure), trace), *others)
    return when(state.failure == 0, partial(step, state, params, noise), (state, stuck))


class Stay(Step):
    """The step of a model with nothing to sample."""

    def __init__(self) -> None:
        self.state = Reached(torch.zeros(0, dtype=torch.float64))
        self.params, self.sizes = ((),), Sizes(0, 0)
        self.idle = (Turn(no_turn(self.state.values.sum()), self.state),)

    def __call__(self, state: Any, params: Params, noise: Noise) -> tuple[Any, Turns]:
        info, one = self.idle[0].info, state.values.new_ones(())
        return state, (Turn(info._replace(had_turn=one, accepted=one), state),)

    def enter(self, values: Any, old: Any) -> Any:
        return old

    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        reason = "there is no latent site"
        return next(counts) | {"path": "eager", "fallback reason": reason, "callbacks": []}


class Combinator(Step):
    """A step whose turn sums up those of its parts, which get their share of its params."""

    def assemble(self) -> None:
        super().assemble()
        first = self.parts[0]
        self._zero = first.idle[0].info.had_turn
        self._nothing: Info[Any] = no_turn(self._zero)
        self.state, self.sizes = first.state, first.sizes
        self.params = (self.adapter.params if self.adapter else (),)
        self.idle = (Turn(self._nothing, Reached(first.state.values)),)
        for part in self.parts:
            self.params, self.idle = self.params + part.params, self.idle + part.idle

    def enter(self, values: Any, old: Any) -> Any:
        return self.parts[0].enter(values, old)

    def shown(self, values: Any) -> Any:
        return self.parts[0].shown(values)

    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        own = next(counts)
        return self.parts[0].diagnostics(counts) | own


class Repeat(Combinator):
    """Takes `count` steps or one more, since a fixed number of flips could preserve a parity.

    The inner step reports only its last turn, so its tuner gets one update for each draw.
    """

    def __init__(self, inner: Step, count: int) -> None:
        self.parts, self._count = [inner], count

    def assemble(self) -> None:
        super().assemble()
        self._shares = [Sizes(*((self._count + 1) * n for n in self.sizes)), Sizes(0, 1)]
        self.sizes = _total(self._shares)

    def __call__(self, state: Any, params: Params, noise: Noise) -> tuple[Any, Turns]:
        (inner,), (rows, own) = self.parts, noise.split(self._shares)
        one = self._zero + 1
        count = self._count + select(own.uniform[0] < 0.5, one, self._zero)

        def again(carried: tuple[Any, Any, Info[Any], Turns]) -> Any:
            done, state, total, _ = carried
            state, turns = inner(state, params[1:], rows.row(done, self._count + 1))
            return done + 1, state, combined(total, turns[0].info, one), turns

        start = self._zero, state, self._nothing, inner.idle
        _, state, total, turns = while_loop(lambda carried: carried[0] < count, again, start)
        total = total._replace(accepted=total.accepted / count)
        return state, (Turn(total, Reached(state.values)), *turns)


class Shared(NamedTuple):
    """The state of several steps that hand the same values on to each other."""

    values: Any
    states: tuple[Any, ...]
    is_stale: tuple[Any, ...]  # for each step, not zero if the values have moved since its turn
    failure: Any  # always zero, since a step is only entered when its turn comes


class Blocks(Combinator):
    """Several steps on the same values, each with its own state, coordinates and tuning."""

    _own = Sizes(0, 0)

    def __init__(self, parts: Sequence[Step], values: Any) -> None:
        self.parts, self._values = list(parts), values
        self._is_stale: tuple[Any, ...] = ()

    def assemble(self) -> None:
        super().assemble()
        self._shares = [*(part.sizes for part in self.parts), self._own]
        self._ends = list(accumulate((len(part.params) for part in self.parts), initial=1))
        self._is_stale = self._is_stale or tuple(self._zero + 1 for _ in self.parts)
        states = tuple(part.state for part in self.parts)
        self.state = Shared(self._values, states, self._is_stale, self._zero + 0)
        self.sizes = _total(self._shares)
        self.idle = (Turn(self._nothing, Reached(self._values)), *self.idle[1:])

    def enter(self, values: Any, old: Shared) -> Shared:
        return old._replace(values=values, is_stale=(self._zero + 1,) * len(self.parts))

    def shown(self, values: Any) -> Any:
        return values

    def _turn(
        self, index: int, state: Shared, params: Params, noise: Noise
    ) -> tuple[Shared, Turns]:
        """Run one part. It first recomputes what it caches, if another one has moved."""
        part, own = self.parts[index], state.states[index]
        own = when(state.is_stale[index] != 0, partial(part.enter, state.values, own), own)
        own, turns = try_step(part, own, params[self._ends[index] : self._ends[index + 1]], noise)
        moved = turns[0].info.accepted
        values = when(moved != 0, partial(part.shown, own.values), state.values)
        states = (*state.states[:index], own, *state.states[index + 1 :])
        is_stale = (0 * x if i == index else x + moved for i, x in enumerate(state.is_stale))
        return Shared(values, states, tuple(is_stale), state.failure), turns

    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        own, blocks = next(counts), [part.diagnostics(counts) for part in self.parts]
        paths, reasons = {b["path"] for b in blocks}, (b["fallback reason"] for b in blocks)
        return own | {
            "blocks": blocks,
            "failures": {cause: sum(b["failures"][cause] for b in blocks) for cause in CAUSES},
            "path": paths.pop() if len(paths) == 1 else "mixed",
            "fallback reason": next(filter(None, reasons), None),
            "callbacks": sorted({name for block in blocks for name in block["callbacks"]}),
        }


class InTurn(Blocks):
    """Runs each of its parts once, in order."""

    def __call__(self, state: Shared, params: Params, noise: Noise) -> tuple[Shared, Turns]:
        total, reports = self._nothing, list[Turn]()
        for index, own in enumerate(noise.split(self._shares)[:-1]):
            state, turns = self._turn(index, state, params, own)
            total = combined(total, turns[0].info, 1 / len(self.parts))
            reports += turns
        return state, (Turn(total, Reached(state.values)), *reports)


class Choice(Blocks):
    """Runs one of its parts, with the `chances` that a function gives for the current values.

    If those vary, part j must have been built on the posterior times its chance κⱼ(q). For a single
    proposal that puts the paper's κⱼ(q') / κⱼ(q) into the ratio, and it stays exact when the part
    is itself composite.
    """

    _own = Sizes(0, 1)

    def __init__(
        self, parts: Sequence[Step], values: Any, chances: Callable[[Any], Tensor]
    ) -> None:
        super().__init__(parts, values)
        self._chances = chances

    def __call__(self, state: Shared, params: Params, noise: Noise) -> tuple[Shared, Turns]:
        *shares, own = noise.split(self._shares)
        chances = self._chances(state.values).to(own.uniform)
        totals = chances.cumsum(0)
        chosen = (totals[:-1] <= own.uniform[0] * totals[-1]).sum()
        chosen = torch.where((chances >= 0).all(), chosen, -1)  # Invalid weights choose nothing.
        info, reports = (
            self._nothing._replace(failure=self._zero + Failure.NOT_FINITE),
            list[Turn](),
        )
        for index, part in enumerate(self.parts):
            turn, is_chosen = (
                partial(self._turn, index, state, params, shares[index]),
                chosen == index,
            )
            state, turns = when(is_chosen, turn, (state, part.idle))
            info = select(is_chosen, turns[0].info, info)
            reports += turns
        return state, (Turn(info, Reached(state.values)), *reports)


def _total(sizes: Sequence[Sizes]) -> Sizes:
    return Sizes(*map(sum, zip(*sizes, strict=True)))
