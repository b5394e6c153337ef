"""A scan: each rung moves its replica, and then the even and the odd pairs of rungs swap.

A swap is an involution, with the log ratio (w - w') · (t' - t) for the weights w and the terms t of
the two. Strict alternation keeps a replica going one way until it is rejected (Syed and others,
arXiv:1905.02939).
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..chains.chain import ChainSettings
from ..moves.accept import Noise
from ..native import Checked, copy_tree, tree_map, when, while_loop
from .explorer import TOTALS, Explorer
from .path import TARGET, Path

EXPLORES, FROM_PRIOR, FROM_FITTED = range(3)  # what a rung does; also where a replica came from
ARRIVED = 2  # is added to the latter at the target
MAX_NUMBERS, MAX_SCANS = 2**21, 64
MAX_SECONDS = 0.15  # in one call, during which Ctrl-C goes unheard


class Ladder(NamedTuple):
    """Every tensor has a row for each rung that there is room for, of which `rungs` are in use."""

    weights: Tensor  # of the three terms
    kinds: Tensor
    swaps: Tensor  # whether the rung swaps with the next
    is_target: Tensor
    rungs: Tensor


class Replicas(NamedTuple):
    values: Tensor
    terms: Tensor
    marks: Tensor  # of their trips


class Outcome(NamedTuple):
    """All but the draw and the trips is from before the swaps."""

    draw: Tensor
    values: Tensor
    terms: Tensor
    totals: Tensor
    records: list[Tensor]
    chances: Tensor  # that each rung swaps with the next
    trips: Tensor  # completed ones, from the prior and from the fitted reference


class Scan:
    """It advances `replicas` in place, on the `ladder` as it is then."""

    def __init__(
        self, path: Path, explorer: Explorer, flat: Tensor, capacity: int, settings: ChainSettings
    ) -> None:
        self.path, self.explorer, zeros = path, explorer, flat.new_zeros
        self.terms_at = settings.compiled(path.terms_at, flat)
        kinds, swaps, is_target = (zeros(capacity) for _ in range(3))
        self.ladder = Ladder(zeros(capacity, 3), kinds, swaps, is_target, zeros(()))
        terms = self.terms_at(flat).repeat(capacity, 1)
        self.replicas = Replicas(flat.repeat(capacity, 1), terms, zeros(capacity))
        records = [zeros(capacity, len(x)) for x in explorer.start(flat).records]
        totals, rest = zeros(capacity, len(TOTALS)), (zeros(capacity), zeros(2))
        self._blank = Outcome(flat, self.replicas.values, terms, totals, records, *rest)
        self._probe = self._small_case(flat)
        self._checked = Checked(self._run, self._probe)
        if settings.compile and all(block.is_compiled for block in explorer.blocks):
            settings.compiler.start(self._checked)
            self._checked.finish(self._probe)
            path.move_to_target()
        widths = explorer.normals, explorer.uniforms + 1
        numbers = capacity * (sum(widths) + len(flat) + sum(x.size(1) for x in records))
        self.room = max(1, min(MAX_SCANS, MAX_NUMBERS // numbers))
        self.noise = Noise(*(zeros(self.room, capacity, width) for width in widths))
        self._fresh = zeros(self.room, 2, len(flat))
        self._outcomes = tree_map(lambda x: zeros(self.room, *x.shape), self._blank)
        self._bound: tuple[Any, Callable[[int], None]] | None = None
        self._seconds = MAX_SECONDS  # of a scan. How they are batched changes no draw.

    @property
    def is_native(self) -> bool:
        return self._checked.program is not None

    def most_at_once(self) -> int:
        program, blocks = self._checked.program, self.explorer.blocks
        if program is None or program.callbacks or any(x.chain.sampler.refresh for x in blocks):
            return 1
        return min(self.room, 1 + int(MAX_SECONDS / self._seconds))

    def refill(self, fresh: Tensor) -> None:
        """Take the references' draws for some scans, and draw the same random numbers for them as
        single scans would. A momentum that persists is drawn afresh, as its replica may leave."""
        (normal, uniform), count, rungs = self.noise, len(fresh), int(self.ladder.rungs)
        raw = fresh.new_empty(count, rungs, normal.size(2) + uniform.size(2)).uniform_()
        normal[:count, :rungs] = torch.special.ndtri(raw[..., : normal.size(2)])
        uniform[:count, :rungs], self._fresh[:count] = raw[..., normal.size(2) :], fresh
        for block in self.explorer.blocks:
            if refresh := block.chain.sampler.refresh:
                for momentum in normal[0, :rungs, block.normals]:
                    getattr(refresh, "func", refresh)(momentum)

    def advance(self, count: int) -> Outcome:
        """A row for each scan, which the next call overwrites."""
        if (program := self._checked.program) is None:
            noise = Noise(*(x[0] for x in self.noise))
            results = copy_tree(self._run(self.replicas, self.ladder, noise, self._fresh[0]))
            tree_map(
                Tensor.copy_, (self.replicas, tree_map(lambda x: x[0], self._outcomes)), results
            )
        else:
            if self._bound is None or self._bound[0] is not program:
                arguments = self.replicas, self.ladder, self.noise, self._fresh
                self._bound = program, program.bind_many(arguments, (self.replicas, self._outcomes))
            start = time.perf_counter()
            self._bound[1](count)
            self._seconds = 1e-9 + (time.perf_counter() - start) / count
            self._checked.recent = lambda: self._probe
        self.path.move_to_target()
        return tree_map(lambda x: x[:count], self._outcomes)

    def _small_case(self, flat: Tensor) -> tuple[Any, ...]:
        """A reference and one rung that moves, with short steps."""
        ladder, explorer = copy_tree(self.ladder), self.explorer
        ladder.weights[:2] = flat.new_tensor([[1, 0, 0], TARGET])
        ladder.kinds[0], ladder.swaps[0], ladder.is_target[1] = FROM_PRIOR, 1, 1
        for block in explorer.blocks:
            tuning = block.chain.tuner.tuning
            block.tunings.data[1] = block.flat(tuning and tuning.shortened())
        widths = explorer.normals, explorer.uniforms + 1
        noise = Noise(*(flat.new_full((len(ladder.kinds), width), 0.1) for width in widths))
        ladder = ladder._replace(rungs=ladder.rungs + 2)
        return copy_tree(self.replicas), ladder, noise, flat.repeat(2, 1)

    @torch.no_grad()
    def _run(
        self, replicas: Replicas, ladder: Ladder, noise: Noise, fresh: Tensor
    ) -> tuple[Replicas, Outcome]:
        def move(carried: tuple[Tensor, Any]) -> tuple[Tensor, Any]:
            rung, tables = carried
            row = partial(tree_map, lambda x: x.index_select(0, rung.long()[None])[0])
            own = self._move(rung, *row((*tables[:2], ladder.weights, ladder.kinds, noise)), fresh)
            return rung + 1, tree_map(
                lambda x, y: x.index_copy(0, rung.long()[None], y[None]), tables, own
            )

        blank = self._blank
        tables = (
            replicas.values,
            replicas.terms,
            blank.totals * 0,
            tree_map(torch.zeros_like, blank.records),
        )
        _, tables = while_loop(lambda x: x[0] < ladder.rungs, move, (0 * ladder.rungs, tables))
        replicas, chances = Replicas(*tables[:2], replicas.marks), torch.zeros_like(ladder.swaps)
        trips = torch.zeros_like(blank.trips)
        for parity in (0, 1):
            replicas, own = _swapped(replicas, ladder, noise.uniform[:, -1], parity)
            replicas, completed = _marked(replicas, ladder)
            chances, trips = chances + own, trips + completed
        draw = replicas.values.index_select(0, ladder.is_target.argmax()[None])[0]
        return replicas, Outcome(draw, *tables, chances, trips)

    def _move(self, rung: Tensor, values: Tensor, terms: Tensor, *rest: Any) -> Any:
        (weights, kind, noise, fresh), zero = rest, 0 * rung
        self.path.rung[zero] = torch.cat([weights, rung[None]])
        # Reading the rung back makes compiled code move only after it has been written.
        explores = (kind == EXPLORES) & (self.path.rung[zero][3] == rung)
        drawn = torch.where(kind == FROM_PRIOR, fresh[0], fresh[1])
        start = self.explorer.start(torch.where(explores, values, drawn))
        values, totals, records = when(
            explores, partial(self.explorer.turn, start, rung, noise), start
        )
        terms = when(~explores | (totals[0] > 0), partial(self.terms_at, values), terms)
        return values, terms, totals, records


def gaps(weights: Any, terms: Any) -> Any:
    """How much higher the next rung's log density is, where a weight that stays counts nothing,
    even of an infinite term."""
    return (weights * terms).masked_fill(weights == 0, 0).sum(-1)


def _swapped(
    replicas: Replicas, ladder: Ladder, uniforms: Tensor, parity: int
) -> tuple[Replicas, Tensor]:
    places = torch.arange(len(uniforms), device=uniforms.device)
    changes = ladder.weights.roll(-1, 0) - ladder.weights
    log_ratios = gaps(changes, replicas.terms) - gaps(changes, replicas.terms.roll(-1, 0))
    chances = log_ratios.clamp(max=0).exp().nan_to_num(0) * ladder.swaps * (places % 2 == parity)
    accepted = (uniforms < chances).long()
    sources = places + accepted - accepted.roll(1)
    return tree_map(lambda x: x.index_select(0, sources), replicas), chances


def _marked(replicas: Replicas, ladder: Ladder) -> tuple[Replicas, Tensor]:
    """A round trip goes from a reference to the target, and on to either reference."""
    marks, is_end = replicas.marks, ladder.kinds != EXPLORES
    ends = [(is_end & (marks == origin + ARRIVED)).sum() for origin in (FROM_PRIOR, FROM_FITTED)]
    arrives = (ladder.is_target != 0) & (marks > 0) & (marks <= ARRIVED)
    marks = torch.where(is_end, ladder.kinds, marks + ARRIVED * arrives)
    return replicas._replace(marks=marks), torch.stack(ends).to(marks)
