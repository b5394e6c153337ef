"""One step of a chain as a pure function of the values, the rung and the random numbers.

Any rung can then take it, with its own row of each table of tunings.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..chains.chain import Chain, DelegatingChain
from ..chains.counts import COSTS, with_costs
from ..chains.gibbs import GibbsChain, RepeatedChain
from ..chains.metropolis import MetropolisChain
from ..chains.mixture import MixtureChain
from ..chains.whitened import WhitenedChain
from ..moves.accept import Noise
from ..native import Rows, leaves, select, when, while_loop, with_leaves
from ..posterior.state import Failure, State
from ..tuning.leapfrog import LeapfrogTuner

TOTALS = ("accepted", "failure", *COSTS)


class Progress(NamedTuple):
    """What the blocks of a step hand on to each other."""

    values: Tensor
    totals: Tensor  # the `TOTALS` so far
    records: list[Tensor]  # for each block, what its tuner needs


Turn = Callable[[Progress, Tensor, Noise], Progress]


class Explorer:
    """`turn` takes as many normals and uniforms as those two attributes say."""

    def __init__(self, chain: Chain, capacity: int) -> None:
        self._capacity, self.blocks = capacity, list[ExplorerBlock]()
        self.normals = self.uniforms = 0
        self.turn = self._turn_of(chain)

    def start(self, values: Tensor) -> Progress:
        records = [values.new_zeros(sum(block.record_sizes)) for block in self.blocks]
        return Progress(values, values.new_zeros(len(TOTALS)), records)

    def _turn_of(self, chain: Chain, repeats: int = 0) -> Turn:
        if isinstance(chain, MetropolisChain):
            places = len(self.blocks), self.normals, self.uniforms
            self.blocks.append(block := ExplorerBlock(chain, repeats, self._capacity, *places))
            self.normals, self.uniforms = block.normals.stop, block.uniforms.stop + 1
            return block.turn
        if isinstance(chain, RepeatedChain):
            return self._turn_of(chain.inner, chain.count_of_steps)
        if isinstance(chain, WhitenedChain):
            return partial(_whitened, chain, self._turn_of(chain.inner))
        if isinstance(chain, DelegatingChain):
            return self._turn_of(chain.inner)
        assert isinstance(chain, GibbsChain)
        if not isinstance(chain, MixtureChain):
            return partial(_in_turn, list(map(self._turn_of, chain.parts())))
        turns = list(map(self._turn_of, chain.all_started()))
        self.uniforms += 1
        return partial(_one_of, turns, chain.chances, self.uniforms - 1)


class ExplorerBlock:
    """A record says whether the block had its turn, and has the statistics, a position and a
    gradient. For a mass matrix the last two are changes within the step, which unlike the draws
    themselves show the shape of each mode and not the distance between modes."""

    def __init__(
        self, chain: MetropolisChain, repeats: int, capacity: int, index: int, *firsts: int
    ) -> None:
        self.chain, self._repeats, self._index = chain, repeats, index
        self.transition = transition = chain.transition
        self.normals, self.uniforms = (
            slice(first, first + (repeats + 1) * len(own))
            for first, own in zip(firsts, chain.noise, strict=True)
        )
        self.tunings = Rows(self.flat(chain.tuner.tuning), capacity)
        self._is_local = (
            isinstance(chain.tuner, LeapfrogTuner) and chain.sampler.potential.has_gradient
        )
        self.is_compiled = transition.path == "native" and transition.restarter.program is not None
        if not transition.statistics:
            transition.traced(*transition.arguments)
        sizes = len(chain.state.position), chain.state.gradient.numel()
        self.record_sizes = [1, len(transition.statistics), *sizes]

    def flat(self, tuning: Any) -> Tensor:
        """It is never empty, so that every block has a table."""
        return torch.cat([x.flatten() for x in (*leaves(tuning), self.chain.state.potential * 0)])

    def turn(self, progress: Progress, rung: Tensor, noise: Noise) -> Progress:
        """From a point where the model fails, such as the very edge of a support, it stays."""
        start = self.transition.restarter(progress.values, self.chain.state)
        return when(start.failure == 0, partial(self._from, start, progress, rung, noise), progress)

    def _from(self, start: State, progress: Progress, rung: Tensor, noise: Noise) -> Progress:
        like = leaves(self.chain.tuner.tuning)
        parts = self.tunings[rung].split([*(x.numel() for x in like), 1])
        tuning = with_leaves(self.chain.tuner.tuning, map(Tensor.view_as, parts, like))
        own = noise.normal[self.normals], noise.uniform[self.uniforms]
        rows = [
            x.view(self._repeats + 1, len(y)) for x, y in zip(own, self.chain.noise, strict=True)
        ]

        def step(carried: tuple[Tensor, State, Tensor, Tensor]) -> Any:
            index, state, totals, _ = carried
            row = (
                x.index_select(0, index.long()[None])[0] if self._repeats else x[0] for x in rows
            )
            state, numbers = self.transition.traced(state, tuning, Noise(*row))
            return index + 1, state, self._added(totals, numbers), numbers

        carried = 0 * rung, start, progress.totals, rung.new_zeros(self.record_sizes[1])
        if self._repeats:
            count = self._repeats + (noise.uniform[self.uniforms.stop] < 0.5)
            _, end, totals, numbers = while_loop(lambda x: x[0] < count, step, carried)
        else:
            _, end, totals, numbers = step(carried)
        position, gradient = end.position, end.gradient.flatten()
        if self._is_local:
            position, gradient = (
                (position - start.position) / 2**0.5,
                (gradient - start.gradient) / 2**0.5,
            )
        records = list(progress.records)
        records[self._index] = torch.cat([torch.ones_like(rung)[None], numbers, position, gradient])
        has_moved = totals[0] > progress.totals[0]
        return Progress(select(has_moved, end.values, progress.values), totals, records)

    def _added(self, totals: Tensor, numbers: Tensor) -> Tensor:
        info = dict(zip(self.transition.statistics, numbers, strict=True))
        info = with_costs(info, self.transition.potential)
        added = [total + info.get(name, 0) for name, total in zip(TOTALS, totals, strict=True)]
        is_kept = (totals[1] == Failure.DIVERGENCE) | (info["failure"] == 0)
        added[1] = torch.where(is_kept, totals[1], info["failure"])
        return torch.stack(added)


def _in_turn(turns: Sequence[Turn], progress: Progress, rung: Tensor, noise: Noise) -> Progress:
    for turn in turns:
        progress = turn(progress, rung, noise)
    return progress


def _one_of(
    turns: Sequence[Turn], chances: Any, place: int, progress: Progress, rung: Tensor, noise: Noise
) -> Progress:
    totals = chances(progress.values).cumsum(0)
    chosen = (totals[:-1] <= noise.uniform[place] * totals[-1]).sum()
    for index, turn in enumerate(turns):
        progress = when(chosen == index, partial(turn, progress, rung, noise), progress)
    return progress


def _whitened(
    chain: WhitenedChain, turn: Turn, progress: Progress, rung: Tensor, noise: Noise
) -> Progress:
    reached = turn(progress._replace(values=chain.whiten(progress.values)), rung, noise)
    has_moved = reached.totals[0] > progress.totals[0]
    return reached._replace(values=select(has_moved, chain.shown(reached.values), progress.values))
