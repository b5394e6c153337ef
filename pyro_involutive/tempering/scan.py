"""A scan: each rung moves its replica, and then the even and the odd pairs of rungs swap.

A swap is an involution, with the log ratio (w - w') · (t' - t) for the weights w and the terms t of
the two. Strict alternation keeps a replica going one way until it is rejected (Syed and others,
arXiv:1905.02939).
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..moves.accept import Noise, Sizes
from ..moves.info import Info, combined, no_turn
from ..native import (
    copy_tree,
    leaves,
    row_of,
    select,
    tree_map,
    when,
    while_loop,
    with_leaves,
    with_row,
)
from ..posterior.state import Failure
from ..steps.combinators import try_step
from ..steps.counts import Counts
from ..steps.metropolis import Metropolis
from ..steps.noise import NoiseRows
from ..steps.settings import ChainSettings
from ..steps.step import Diagnostics, Params, Step, Turns
from ..tuning.adapter import Tuner, Turn
from ..tuning.leapfrog import LeapfrogTuner
from .draws import ReferenceDraws
from .path import TARGET, Path
from .spreading import Spreader

EXPLORES, FROM_PRIOR, FROM_FITTED = range(3)  # what a rung does; also where a replica came from
ARRIVED = 2  # is added to the latter at the target
# The diagnostics of the inner step that hold for all the rungs
OF_INNER = ("path", "fallback reason", "callbacks", "reparam", "surrogate", "training")


class Rungs(NamedTuple):
    """The params of a scan. Each tensor has a row for every rung that there is room for."""

    weights: Tensor  # of the three terms
    kinds: Tensor
    swaps: Tensor  # whether the rung swaps with the next
    is_target: Tensor
    used: Tensor  # the number of rungs in use
    tunings: Tensor  # the params of the inner step, flattened


class Replicas(NamedTuple):
    """What the rungs swap, with a row for each."""

    values: Tensor  # with the weights of the posterior, whatever the rung
    terms: Tensor
    marks: Tensor  # of their trips


class ScanState(NamedTuple):
    values: Tensor  # of the replica at the posterior's rung
    failure: Tensor
    replicas: Replicas
    inner: Any  # the state in which the last rung left the inner step


class Outcome(NamedTuple):
    """The trace of a scan."""

    values: Tensor  # the draw
    moved: Tensor  # the values of each rung, before the swaps
    terms: Tensor  # likewise
    records: list[Tensor]  # for each leaf and rung: an `Info`, a position and a gradient
    chances: Tensor  # that each rung swaps with the next
    trips: Tensor  # completed ones, from the prior and from the fitted reference


class Scan(Step):
    """The combinator that runs an `inner` step on every rung, each with its own row of params."""

    state: ScanState
    is_entry_pure = False

    def __init__(
        self, path: Path, inner: Step, flat: Tensor, capacity: int, settings: ChainSettings
    ) -> None:
        self.path, self.inner, self._capacity, zeros = path, inner, capacity, flat.new_zeros
        self.terms_at = settings.compiled(path.terms_at, flat)
        self.references = ReferenceDraws(path, path.density.layout.unpack(flat), settings)
        self._spreader = Spreader(flat, settings)
        self.places = [i for i, adapter in inner.adapters() if isinstance(adapter, Tuner)]
        terms = self.terms_at(flat).repeat(capacity, 1)
        replicas = Replicas(flat.repeat(capacity, 1), terms, zeros(capacity))
        self.state = ScanState(flat.clone(), zeros(()), replicas, inner.state)
        tunings = self.flattened(inner.params).repeat(capacity, 1)
        kinds, swaps, is_target = (zeros(capacity) for _ in range(3))
        self.rungs = Rungs(zeros(capacity, 3), kinds, swaps, is_target, zeros(()), tunings)
        self.params = (self.rungs,)
        normals, uniforms = inner.sizes  # A rung takes one more uniform, for its swap.
        of_rungs = Sizes(capacity * normals, capacity * (uniforms + 1))
        self._shares = [of_rungs, Sizes(2 * len(flat), 0)]
        self.sizes = Sizes(*map(sum, zip(*self._shares, strict=True)))
        records = [zeros(capacity, len(x)) for x in self._records(inner.idle)]
        blank = Outcome(flat, replicas.values, terms, records, zeros(capacity), zeros(2))
        self.idle = (Turn(no_turn(zeros(())), copy_tree(blank)),)

    def __call__(self, state: ScanState, params: Params, noise: Noise) -> tuple[ScanState, Turns]:
        (rungs,), (nothing, blank) = params, self.idle[0]
        noise, fresh = noise.split(self._shares)

        def move(carried: tuple[Tensor, Any, Any, Info[Tensor]]) -> Any:
            rung, tables, inner, total = carried
            own = row_of((*tables[:2], *rungs[:2], rungs.tunings), rung)
            row = noise.row(rung, self._capacity)
            values, terms, inner, turns = self._move(rung, *own, inner, row, fresh.normal)
            info, is_target = turns[0].info, row_of(rungs.is_target, rung)
            info = info._replace(failure=is_target * info.failure)
            tables = with_row(tables, rung, (values, terms, self._records(turns)))
            return rung + 1, tables, inner, combined(total, info, is_target)

        start = 0 * rungs.used, (*state.replicas[:2], blank.records), state.inner, nothing
        _, tables, inner, total = while_loop(lambda x: x[0] < rungs.used, move, start)
        replicas = Replicas(*tables[:2], state.replicas.marks)
        chances, trips = blank.chances, blank.trips
        uniforms = noise.uniform.view(self._capacity, -1)[:, -1]
        for parity in (0, 1):
            replicas, own = _swapped(replicas, rungs, uniforms, parity)
            replicas, completed = _marked(replicas, rungs)
            chances, trips = chances + own, trips + completed
        draw = row_of(replicas.values, rungs.is_target.argmax())
        has_moved = (draw != state.values).any().double()
        info = total._replace(had_turn=nothing.had_turn + 1, accepted=has_moved)
        outcome = Outcome._make([draw, *tables, chances, trips])
        return ScanState(draw, nothing.failure, replicas, inner), (Turn(info, outcome),)

    def _move(self, rung: Tensor, values: Tensor, terms: Tensor, *rest: Any) -> Any:
        """Let one rung take a step, or draw from its reference. Return the values with their terms,
        the inner state and its turns."""
        weights, kind, tuning, state, noise, fresh = rest

        def explore() -> tuple[Any, Turns]:
            like = leaves(self.inner.params)
            parts = tuning.split_with_sizes([*(x.numel() for x in like), 1])
            params = with_leaves(self.inner.params, map(Tensor.view_as, parts, like))
            start = self.inner.enter(self.path.at_rung(values, weights), state)
            return try_step(self.inner, start, params, Noise(noise.normal, noise.uniform[:-1]))

        def reached() -> Tensor:
            return self.path.at_rung(self.inner.shown(state.values), self.path.target)

        explores = (kind == EXPLORES) & self._spreader.note(rung)
        state, turns = when(explores, explore, (state, self.inner.idle))
        drawn, has_moved = (
            select(kind == FROM_PRIOR, *fresh.view(2, -1)),
            turns[0].info.accepted != 0,
        )
        new = when(has_moved, reached, select(explores, values, drawn))
        new_terms = when(~explores | has_moved, partial(self._terms, new), terms)
        # A long step may end so near a bound that its values round onto it. No step could start
        # from those, so such a move is rejected.
        is_lost = has_moved & (weights[1] > 0) & (new_terms[1] == -torch.inf)
        return *select(is_lost, (values, terms), (new, new_terms)), state, turns

    def enter(self, values: Tensor, old: ScanState) -> ScanState:
        """Put new values on the posterior's rung.

        The data may have changed too, so the terms of all the replicas are computed again.
        """
        target, replicas = self.rungs.is_target.argmax(), old.replicas
        replicas = replicas._replace(values=with_row(replicas.values, target, values))
        count = int(self.rungs.used)
        terms = torch.cat([self.terms_at.on_rows(replicas.values[:count]), replicas.terms[count:]])
        failure = (terms[target, 1] == -torch.inf).double() * Failure.OUTSIDE_SUPPORT
        return ScanState(values, failure, replicas._replace(terms=terms), old.inner)

    def flattened(self, params: Params) -> Tensor:
        """Return params of the inner step as a row of `Rungs.tunings`, which is never empty."""
        return torch.cat([x.flatten() for x in (*leaves(params), 0 * self.path.target[0])])

    def leaves(self) -> list[Metropolis]:
        return self.inner.leaves()

    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        inner = self.inner.diagnostics(repeat(Counts().summary()))
        own = self.adapter.summary() if self.adapter else {}
        return next(counts) | {key: x for key, x in inner.items() if key in OF_INNER} | own

    def probe(self) -> tuple[Any, Params, Noise]:
        """Return arguments to trace with: a reference and one rung, both at the current draw."""
        state, rungs, flat = copy_tree(self.state), copy_tree(self.rungs), self.state.values
        state.replicas.values[:2], state.replicas.terms[:2] = flat, self.terms_at(flat)
        for column in rungs[:4]:
            column.zero_()
        rungs.weights[:2] = flat.new_tensor([[1, 0, 0], TARGET])
        rungs.kinds[0], rungs.swaps[0], rungs.is_target[1] = FROM_PRIOR, 1, 1
        rungs.tunings[1] = self.flattened(self.inner.probe()[1])
        normal, uniform = (flat.new_full((size,), 0.1) for size in self.sizes)
        normal[-2 * len(flat) :] = flat.repeat(2)
        return state, (rungs._replace(used=0 * rungs.used + 2),), Noise(normal, uniform)

    def draw_noise(self, rows: NoiseRows, count: int) -> int:
        """Draw random numbers for the rungs in use. The references' draws follow the normals."""
        kinds, used = self.rungs.kinds.tolist(), int(self.rungs.used)
        fresh = self.references.take(count, FROM_PRIOR in kinds, FROM_FITTED in kinds)
        rows.noise.normal[: len(fresh), self._shares[0].normals :] = fresh.flatten(1)
        rows.fill(len(fresh), Sizes(*(used * size // self._capacity for size in self._shares[0])))
        return len(fresh)

    def supervise(self, run: Callable[[], None]) -> None:
        self._spreader.supervise(run, self.state, int(self.rungs.used))

    def _terms(self, values: Tensor) -> Tensor:
        return self.terms_at.nested("the terms of the model", values)

    def _records(self, turns: Turns) -> list[Tensor]:
        """Keep what each leaf's tuner needs. A mass matrix gets the changes within the step, which
        unlike the draws themselves show the shape of a mode and not the distance between modes."""
        records = []
        for leaf, place in zip(self.leaves(), self.places, strict=True):
            info, (_, position, gradient, *before) = turns[place]
            if isinstance(leaf.adapter, LeapfrogTuner) and leaf.potential.has_gradient:
                position, gradient = (
                    (position - before[0]) / 2**0.5,
                    (gradient - before[1]) / 2**0.5,
                )
            records.append(torch.cat([torch.stack(info), position, gradient.flatten()]))
        return records


def gaps(weights: Any, terms: Any) -> Any:
    """Return how much higher the next rung's log density is.

    A term whose weight does not change counts nothing, even if it is infinite.
    """
    return (weights * terms).masked_fill(weights == 0, 0).sum(-1)


def _swapped(
    replicas: Replicas, rungs: Rungs, uniforms: Tensor, parity: int
) -> tuple[Replicas, Tensor]:
    places = torch.arange(len(uniforms), device=uniforms.device)
    changes = rungs.weights.roll(-1, 0) - rungs.weights
    log_ratios = gaps(changes, replicas.terms) - gaps(changes, replicas.terms.roll(-1, 0))
    chances = log_ratios.clamp(max=0).exp().nan_to_num(0) * rungs.swaps * (places % 2 == parity)
    accepted = (uniforms < chances).long()
    sources = places + accepted - accepted.roll(1)
    return tree_map(lambda x: x.index_select(0, sources), replicas), chances


def _marked(replicas: Replicas, rungs: Rungs) -> tuple[Replicas, Tensor]:
    """Return the marks that track round trips, from a reference to the target and back."""
    marks, is_end = replicas.marks, rungs.kinds != EXPLORES
    ends = [(is_end & (marks == origin + ARRIVED)).sum() for origin in (FROM_PRIOR, FROM_FITTED)]
    arrives = (rungs.is_target != 0) & (marks > 0) & (marks <= ARRIVED)
    marks = torch.where(is_end, rungs.kinds, marks + ARRIVED * arrives)
    return replicas._replace(marks=marks), torch.stack(ends).to(marks)
