"""Many draws of a `Gibbs` or `Mixture` in one call, with no Python between its blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..moves.accept import Noise
from ..native import Abort, Checked, copy_tree, require, select, when, while_loop
from ..posterior.state import Failure, State
from .batches import MAX_DRAWS, MAX_NUMBERS, MAX_WORK
from .chain import ChainSettings, Infos, InvalidStart
from .counts import COSTS, with_costs
from .transition import Transition

# What a block reports of its turn. A step that has no such statistic gives NaN.
COLUMNS = (
    "turns",
    "accepted",
    "failure",
    *COSTS,
    "log_ratio",
    "step_error",
    "energy",
    "tree depth",
)
ACCEPTED, FAILURE, SUMMED = 1, 2, 3 + len(COSTS)


class Part(NamedTuple):
    """A block that takes one step, or else `repeats` steps or one more."""

    transition: Transition
    repeats: int = 0


class Shared(NamedTuple):
    """What the blocks hand on to each other."""

    values: Tensor
    is_stale: Tensor  # for each block, whether another one has moved since its last turn


class Sweep:
    """With `chances`, a function of the flat values, each draw is the turn of one block."""

    def __init__(
        self,
        parts: Sequence[Part],
        chances: Callable[[Tensor], Tensor] | None,
        values: Tensor,
        settings: ChainSettings,
    ) -> None:
        self._parts, self._chances = parts, chances
        self._restarters = [part.transition.restarter for part in parts]
        self.shared = Shared(values.clone(), values.new_ones(len(parts)))
        self._states, self._tunings, noises = zip(
            *(x.transition.arguments for x in parts), strict=True
        )
        self._shapes = [
            (part.repeats + 1, len(noise))
            for part, own in zip(parts, noises, strict=True)
            for noise in own
        ]
        self._sizes = [rows * size for rows, size in self._shapes]
        self._room = max(1, min(MAX_DRAWS, MAX_NUMBERS // (sum(self._sizes) + len(values))))
        sizes = [
            *self._sizes,
            1 + len(parts),
        ]  # The last uniforms choose the block and the repeats.
        self._noises = [values.new_zeros(self._room, size) for size in sizes]
        self._infos = values.new_zeros(self._room, len(parts), len(COLUMNS))
        self._values, self._steps = values.new_zeros(self._room, len(values)), 1024.0
        self._checked = Checked(self._run, self._probe())
        settings.compiler.start(self._checked)
        self._checked.finish(self._probe())
        self._bound: tuple[Any, Callable[[int], None]] | None = None

    @property
    def is_native(self) -> bool:
        return self._checked.program is not None

    def advance(self, most: int) -> tuple[Tensor, np.ndarray]:
        """The flat values of up to `most` draws, and for each a row of `COLUMNS` per block."""
        program = self._checked.program
        assert program is not None
        if self._bound is None or self._bound[0] is not program:
            arguments = self.shared, self._states, self._tunings, self._noises
            results = self.shared, self._states, self._infos, self._values
            self._bound = program, program.bind_many(arguments, results)
        count = min(most, self._room, 1 + int(MAX_WORK / (1 + program.work * self._steps)))
        raw = self._values.new_empty(count, sum(x.size(1) for x in self._noises)).uniform_()
        for index, part in enumerate(raw.split([x.size(1) for x in self._noises], 1)):
            is_normal = index % 2 == 0 and index < len(self._sizes)
            self._noises[index][:count] = torch.special.ndtri(part) if is_normal else part
        try:
            self._bound[1](count)
        except Abort:
            raise InvalidStart(
                "A block or the weights of a Mixture fail where another block has moved the chain."
            ) from None
        self._checked.recent = self._probe
        infos = self._infos[:count].numpy().copy()
        self._steps = infos[..., COLUMNS.index("steps")].sum(1).mean() + 1
        return self._values[:count].clone(), infos

    def _probe(self) -> tuple[Any, ...]:
        """Arguments for a sweep of short steps."""
        tunings = [tuning and tuning.shortened() for tuning in self._tunings]
        noises = [torch.full_like(noise[0], 0.1) for noise in self._noises]
        return copy_tree((self.shared, self._states, tunings, noises))

    def _run(
        self, shared: Shared, states: Sequence[State], tunings: Any, noises: Sequence[Tensor]
    ) -> tuple[Shared, list[State], Tensor, Tensor]:
        uniforms, chosen, reached, infos = noises[-1], None, [], []
        if self._chances:
            chances = self._chances(shared.values)
            require(chances >= 0, Failure.NOT_FINITE, "the weights are not valid")
            totals = chances.cumsum(0)
            chosen = (totals[:-1] <= uniforms[0] * totals[-1]).sum()
        for index, state in enumerate(states):
            own = Noise(*(noises[i].view(self._shapes[i]) for i in (2 * index, 2 * index + 1)))
            turn = partial(
                self._turn, index, shared, state, tunings[index], own, uniforms[1 + index]
            )
            idle = shared, state, uniforms.new_zeros(len(COLUMNS))
            shared, state, info = turn() if chosen is None else when(chosen == index, turn, idle)
            reached.append(state)
            infos.append(info)
        return shared, reached, torch.stack(infos), shared.values

    def _turn(
        self, index: int, shared: Shared, state: State, tuning: Any, noise: Noise, uniform: Tensor
    ) -> tuple[Shared, State, Tensor]:
        restart = partial(self._restarters[index], shared.values, state)
        state = when(shared.is_stale[index] != 0, restart, state)
        require(state.failure == 0, Failure.NOT_FINITE, "a block cannot start here")
        state, info = _steps(self._parts[index], state, tuning, noise, uniform)
        moved = Shared(state.values, torch.ones_like(shared.is_stale))
        values, is_stale = select(info[ACCEPTED] != 0, moved, shared)
        is_other = torch.arange(len(is_stale), device=is_stale.device) != index
        return Shared(values, is_stale * is_other), state, info


def _steps(
    part: Part, state: State, tuning: Any, noise: Noise, uniform: Tensor
) -> tuple[State, Tensor]:
    def step(state: State, row: Tensor) -> tuple[State, Tensor]:
        own = Noise(*(x.index_select(0, row.long()[None])[0] for x in noise))
        state, numbers = part.transition.traced(state, tuning, own)
        info = dict(zip(part.transition.statistics, numbers, strict=True))
        info = {"turns": one, "steps": 0 * one, "surrogate calls": 0 * one} | with_costs(
            info, part.transition.potential
        )
        return state, torch.stack([info.get(name, one * torch.nan) for name in COLUMNS])

    def again(carried: tuple[State, Tensor]) -> tuple[State, Tensor]:
        state, info = step(carried[0], carried[1][0])
        total = carried[1] + info
        total[FAILURE] = torch.maximum(carried[1][FAILURE], info[FAILURE])
        return state, total

    one = torch.ones_like(uniform)
    if not part.repeats:
        return step(state, 0 * one)
    count, start = part.repeats + (uniform < 0.5).to(one), (state, uniform.new_zeros(len(COLUMNS)))
    state, total = while_loop(lambda carried: carried[1][0] < count, again, start)
    share = total[ACCEPTED] / count
    return state, torch.cat(
        [one[None], share[None], total[FAILURE:SUMMED], share.log()[None], total[SUMMED + 1 :]]
    )


def infos_of(table: np.ndarray, is_mixture: bool) -> Infos:
    """What each draw did, as its blocks together would report it one by one."""
    if is_mixture:
        infos = dict(zip(COLUMNS[1:], table.sum(1).T[1:], strict=True))
        is_tree = ~np.isnan(infos["tree depth"])
        infos["step_error"] = np.where(is_tree, infos["step_error"], -infos["log_ratio"])
        return infos | {"blocks": table}
    failures = table[..., FAILURE]
    infos = dict(zip(COLUMNS[1:SUMMED], table.sum(1).T[1:SUMMED], strict=True))
    infos["accepted"] = infos["accepted"] / table.shape[1]
    has_diverged = (failures == Failure.DIVERGENCE).any(1)
    infos["failure"] = np.where(has_diverged, Failure.DIVERGENCE, failures.max(1))
    return infos | {"blocks": table}
