"""The multinomial No-U-Turn sampler, without recursion.

It picks its next state within the trajectory, so the accept step has nothing left to decide.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..native import Rows, select, when, while_loop
from ..posterior.state import Failure, State
from .accept import Evaluate, Move, Noise, Proposal, Sizes
from .leapfrog import Leapfrog, PhasePoint, Tuning
from .refinement import Leaf, refined_step
from .trajectory import DIVERGENT_ERROR

# A uniform that has made a choice is uniform again within the side that it chose. Each choice uses
# up at most a bit of it on average.
LEAVES_PER_UNIFORM = 16
# Halves of at least 2 to this power of points are tested across. Smaller ones cannot circle unseen.
LEAST_LEVEL_ACROSS = 2

Span = tuple[
    Tensor, Tensor, Tensor
]  # of consecutive points: the sum, first and last of the momenta


class Starts(NamedTuple):
    """For each unfinished subtree: its first momentum, the sum of the momenta before it, and the
    last of those."""

    first: Rows
    before: Rows
    previous: Rows


class End(NamedTuple):
    """What the next step needs of a point. In many dimensions a step is mostly copying."""

    position: Tensor
    potential: Tensor
    momentum: Tensor
    force: Tensor
    jumps: Tensor  # the energy error from jumps in the density, on the way here from the start

    @staticmethod
    def of(point: PhasePoint, jumps: Tensor) -> "End":
        return End(point.state.position, point.state.potential, point.momentum, point.force, jumps)

    def point(self, start: State) -> PhasePoint:
        """The sites that are held have the values of the trajectory's `start`."""
        state = start._replace(position=self.position, potential=self.potential)
        return PhasePoint(state, self.momentum, self.force)


class Subtree(NamedTuple):
    """Consecutive points of a trajectory, with one of them picked by its weight."""

    tip: End
    picked: State
    picked_energy: Tensor
    log_weight: Tensor
    momentum_sum: Tensor
    length: Tensor
    steps: Tensor
    acceptance_sum: Tensor
    failure: Tensor
    is_over: Tensor
    uniform: Tensor  # what is left of the uniform that made the last choice


class Tree(NamedTuple):
    """The trajectory so far, which doubles in a random direction until it turns."""

    whole: Subtree  # its tip is the forward end
    tail: End
    depth: Tensor
    moved: Tensor


def _turns(momentum_sum: Tensor, first: Tensor, last: Tensor) -> Tensor:
    inner = momentum_sum - (first + last) / 2
    return (inner @ first <= 0) | (inner @ last <= 0)


def _turns_across(left: Span, right: Span) -> Tensor:
    """Whether either half turns once it has the nearest point of the other. In many dimensions a
    whole that has come full circle passes the test at its ends, and only this one stops it."""
    return _turns(left[0] + right[1], left[1], right[1]) | _turns(
        right[0] + left[2], left[2], right[2]
    )


def _pick(uniforms: Tensor, index: Tensor) -> Tensor:
    return uniforms.take(index.long())


@dataclass(frozen=True)
class NoUTurn(Move):
    """Doubles a trajectory until it turns back, and picks one of its points.

    A turn counts only in a tree that lasts at least the shortest tuned duration. Otherwise many
    narrow directions would end every trajectory, and a wide one would be crossed by a random walk.
    That depends on the size of a tree alone, so the trajectory is the same from each of its points.

    With `is_bounded` every turn counts, and a trajectory also ends at twice the longest tuned
    duration, which it must where the potential may be flat.
    """

    leapfrog: Leapfrog
    subtree_starts: Starts
    max_depth: int
    is_bounded: bool = False

    def __call__(self, evaluate: Evaluate, state: State, tuning: Tuning, noise: Noise) -> Proposal:
        zero, uniforms, trajectory = (
            torch.zeros_like(state.potential),
            noise.uniform,
            tuning.trajectory,
        )
        step = trajectory.step_size * (1 - trajectory.jitter * uniforms[2] ** 3)
        # Equal durations ask for a bounded tree.
        is_bounded = (trajectory.shortest == trajectory.longest) | self.is_bounded
        limit = torch.where(is_bounded, 2 * trajectory.longest, math.inf)
        step = torch.minimum(step, limit)
        # The smallest trees whose turns count have halves of 2 to this power of points.
        least_half = torch.where(is_bounded, 0, trajectory.shortest / step / 2)
        least_level = least_half.clamp(1, 2 ** (self.max_depth - 1)).log2().ceil()
        start = End.of(PhasePoint(state, noise.normal, -tuning.scale.pull(state.gradient)), zero)
        energy = state.potential + self.leapfrog.kinetic.energy(start.momentum)

        def double(tree: Tree) -> Tree:
            old = tree.whole
            forward = _pick(uniforms, 3 + 2 * tree.depth) < 0.5
            near, far = select(forward, (old.tip, tree.tail), (tree.tail, old.tip))
            empty = old._replace(
                tip=near, log_weight=zero - math.inf, momentum_sum=0 * old.momentum_sum, length=zero
            )

            def extend(subtree: Subtree) -> Subtree:
                signed_step = torch.where(forward, step, -step)
                leaf = refined_step(
                    partial(self.leapfrog.step, evaluate, scale=tuning.scale),
                    self.leapfrog.kinetic,
                    subtree.tip.point(state),
                    signed_step,
                    None if self.is_bounded else trajectory.retry,
                )
                turn = (old.length + subtree.length - 1) / LEAVES_PER_UNIFORM
                fresh = _pick(uniforms, 3 + 2 * self.max_depth + turn)
                uniform = torch.where(turn == turn.floor(), fresh, subtree.uniform)
                return self._with_leaf(subtree, leaf, energy, uniform, least_level)

            new = while_loop(lambda b: (b.length < old.length) & ~b.is_over, extend, empty)
            # Favouring the new half moves further and keeps the chain exact.
            uniform = _pick(uniforms, 4 + 2 * tree.depth)
            jumps = ~new.is_over & (uniform < (new.log_weight - old.log_weight).exp())
            total = old.momentum_sum + new.momentum_sum

            def across_halves() -> Tensor:
                first = self.subtree_starts.first[zero]
                earlier = old.momentum_sum, far.momentum, near.momentum
                return _turns_across(earlier, (new.momentum_sum, first, new.tip.momentum))

            turns = new.is_over | _turns(total, far.momentum, new.tip.momentum)
            turns = when((tree.depth >= LEAST_LEVEL_ACROSS) & ~turns, across_halves, turns)
            is_over = new.is_over | (turns & (tree.depth >= least_level))
            tip, tail = select(forward, (new.tip, far), (far, new.tip))
            whole = Subtree(
                tip,
                *when(jumps, lambda: new[1:3], old[1:3]),
                log_weight=torch.logaddexp(old.log_weight, new.log_weight),
                momentum_sum=total,
                length=old.length + new.length,
                steps=new.steps,
                acceptance_sum=new.acceptance_sum,
                failure=new.failure,
                is_over=is_over,
                uniform=new.uniform,
            )
            return Tree(whole, tail, tree.depth + 1, tree.moved | jumps)

        def proceed(tree: Tree) -> Tensor:
            may_grow = (tree.depth < self.max_depth) & ~tree.whole.is_over
            return may_grow & (tree.whole.length * step <= limit)

        no = zero != 0
        root = Subtree(
            start, state, energy, zero, start.momentum, zero + 1, zero, zero, zero, no, zero
        )
        end, _, depth, moved = while_loop(proceed, double, Tree(root, start, zero, no))
        is_cut_short = ~end.is_over & (depth == self.max_depth) & (end.length * step <= limit)
        statistics = {
            "steps": end.steps,
            "exact_values": end.steps * (len(self.leapfrog.scheme) // 2),
            "step_error": -(end.acceptance_sum / (end.length - 1)).log(),
            "failure": torch.where(is_cut_short, Failure.MAX_TREE_DEPTH, end.failure),
            "tree_depth": depth,
            "energy": end.picked_energy,
        }
        return Proposal(end.picked, torch.where(moved, zero, -math.inf), statistics)

    def sizes(self, dimension: int) -> Sizes:
        return Sizes(dimension, 4 + 2 * self.max_depth + 2**self.max_depth // LEAVES_PER_UNIFORM)

    def _with_leaf(
        self,
        subtree: Subtree,
        leaf: Leaf,
        initial_energy: Tensor,
        uniform: Tensor,
        least_level: Tensor,
    ) -> Subtree:
        """Add a leaf to the subtree, and to the acceptance rate on which warm-up tunes the step.

        In that rate a leaf that had to be refined counts as rejected, which keeps those few. The
        energy error from jumps in the density does not count, as no smaller step removes it.
        """
        tip, jumps = leaf.point, subtree.tip.jumps + leaf.jump
        energy = tip.state.potential + self.leapfrog.kinetic.energy(tip.momentum)
        diverged = ~(energy - initial_energy < DIVERGENT_ERROR)
        failure = tip.state.failure
        failure = torch.where((failure == 0) & diverged, Failure.DIVERGENCE, failure)
        log_weight = torch.where(failure == 0, initial_energy - energy, -math.inf)
        total_weight = torch.logaddexp(subtree.log_weight, log_weight)
        total = subtree.momentum_sum + tip.momentum
        chance = (log_weight - total_weight).exp()
        is_picked = (uniform < chance) | (chance == 1)
        return Subtree(
            End.of(tip, jumps),
            *when(is_picked, lambda: (tip.state, energy), subtree[1:3]),
            log_weight=total_weight,
            momentum_sum=total,
            length=subtree.length + 1,
            steps=subtree.steps + leaf.steps,
            acceptance_sum=subtree.acceptance_sum
            + (leaf.steps == 1) * (log_weight + jumps).clamp(max=0).exp(),
            failure=failure,
            is_over=(failure != 0) | self._closes_a_turn(subtree, tip.momentum, total, least_level),
            uniform=torch.where(is_picked, uniform / chance, (uniform - chance) / (1 - chance)),
        )

    def _closes_a_turn(
        self, subtree: Subtree, momentum: Tensor, total: Tensor, least_level: Tensor
    ) -> Tensor:
        """Return whether a new leaf completes a subtree that turns, from `least_level` up.

        Leaf n opens subtrees if n is even, and closes one for each trailing 1 in its binary
        form. The number of 1s in n // 2 is a slot that no open subtree is using.
        """
        leaf, no, starts = subtree.length, subtree.length < 0, self.subtree_starts
        powers = 2.0 ** torch.arange(1, self.max_depth + 1, dtype=leaf.dtype, device=leaf.device)
        halved = (leaf / powers).floor()
        slot = (halved - 2 * (halved / 2).floor()).sum()
        closed = (((leaf + 1) / powers).floor() > halved).sum()

        def open_subtrees() -> Tensor:
            starts.first[slot], starts.before[slot] = momentum, subtree.momentum_sum
            starts.previous[slot] = subtree.tip.momentum
            return no

        def check(carried: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            level = carried[0]
            first, before = starts.first[slot - level], starts.before[slot - level]

            def across_halves() -> Tensor:
                second, middle, previous = (rows[slot - level + 1] for rows in starts)
                left, right = (middle - before, first, previous), (total - middle, second, momentum)
                return _turns_across(left, right)

            turns = _turns(total - before, first, momentum)
            return level + 1, when((level >= LEAST_LEVEL_ACROSS) & ~turns, across_halves, turns)

        def check_pair() -> Tensor:
            """The smallest subtree needs no record, so only every fourth leaf makes one."""
            return _turns(subtree.tip.momentum + momentum, subtree.tip.momentum, momentum)

        opened = when(leaf == 4 * (leaf / 4).floor(), open_subtrees, no)
        start = (
            least_level.clamp(min=1),
            when((closed > 0) & (least_level == 0), check_pair, opened),
        )
        return while_loop(lambda c: (c[0] < closed) & ~c[1], check, start)[1]
