"""Cheaper levels of a simulator, each with a learned correction of its outputs.

The network is trained on the corrected coarsest level, so only the corrections need exact solves.
"""

import logging
import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from ..native import attempt
from .approximation import Example, ModelSplit
from .evaluation import ParallelEvaluator, finite, joined, stacked
from .network import Perceptron, Regression
from .rounds import Rounds
from .settings import HELD_OUT
from .solves import BATCH, Solves, Work
from .task import Task
from .training import fit
from .validation import ACCURATE, report_on

logger = logging.getLogger(__name__)

MAX_ROUNDS = 5
WORTH_A_STAGE = 1.3  # the factor by which a level must lower the error of the one below it
MAX_MOVES = 8


def _example(split: ModelSplit, level: int, position: Tensor, values: Tensor) -> Example:
    def compute() -> Example:
        return split.example_from(position, split.level_outputs(level, position, values), values)

    return attempt(compute, split.failed(position))[1]


class Levels:
    def __init__(self, task: Task) -> None:
        _, split, self._training, settings, _ = task
        self._split = split
        evaluations = (partial(_example, split, level) for level in range(len(split.levels)))
        self._solves = [Solves(ParallelEvaluator(split, fn, settings)) for fn in evaluations]
        self.coarsest = self._solves[0]
        example = split.position, split.position.new_ones(split.outputs), split.values
        self._scored = task.compiled(split.example_from, *example)

    def train(self, rounds: Rounds, exact: Solves, examples: Example) -> Work[None]:
        """`examples` are exact. Each pass fits the corrections, trains the network on the corrected
        coarsest level, and judges them all at new draws from it."""
        surrogate, limit = rounds.surrogate, self._training.most_points
        corrections = [self._blank(surrogate.regression) for _ in self._solves]
        coarse = examples.position
        for passes in range(1, MAX_ROUNDS + 1):
            for solves, correction in zip(self._solves, corrections, strict=True):
                raw = yield from solves.at(examples.position)
                gaps = examples._replace(
                    outputs=examples.outputs - raw.outputs,
                    potential=examples.potential + 0 * raw.potential,
                )
                with torch.no_grad():
                    fit(correction, finite(gaps), False, bool(self._split.shapes), False)
                yield
            corrected = Solves(
                lambda positions: self._corrected(self.coarsest.at_once(positions), corrections[0])
            )
            yield from rounds.train(corrected, finite((yield from corrected.at(coarse))), limit)
            coarse = finite(corrected.asked() or examples).position
            held = int(min(max(HELD_OUT, len(examples.position)), exact.left) // BATCH * BATCH)
            fresh, report = yield from rounds.validate(
                exact, len(examples.position), max(held, BATCH)
            )
            reports = [report]
            for solves, correction in zip(self._solves, corrections, strict=True):
                level = self._corrected((yield from solves.at(fresh.position)), correction)
                reports.append(report_on(fresh.potential - level.potential, report.training_points))
            stages = _stages(
                [x.held_out_error for x in reports], [x.expected_acceptance for x in reports]
            )
            best = reports[stages[-1]]
            logger.info(
                "After pass %d of the corrections, the network and then each level have held-out "
                "errors of [%s]. A chain would go through the network and %d of the levels.",
                passes,
                ", ".join(f"{x.held_out_error:.3g}" for x in reports),
                len(stages) - 1,
            )
            examples = joined(examples, finite(fresh))
            is_spent = exact.left < BATCH or len(examples.position) >= limit
            if best.expected_acceptance >= ACCURATE or is_spent or passes == MAX_ROUNDS:
                break
        stopped = (
            "when it was accurate"
            if best.expected_acceptance >= ACCURATE
            else "at max_solves"
            if exact.left < BATCH
            else "after the last round of corrections"
        )
        surrogate.report = replace(best, moves=report.moves, stopped=stopped)
        for below, stage in pairwise(stages):
            surrogate._corrections[str(stage - 1)] = corrections[stage - 1]
            acceptance = max(reports[below].expected_acceptance, 1e-3)
            surrogate._level_moves[str(stage - 1)] = min(math.ceil(1.5 / acceptance), MAX_MOVES)

    def _corrected(self, raw: Example, correction: Regression) -> Example:
        rows = []
        for position, outputs in zip(raw.position, raw.outputs, strict=True):
            rows.append(
                self._scored(position, outputs + correction(position)[0], self._split.values)
            )
        found = stacked(rows)
        return found._replace(potential=found.potential.where(raw.potential.isfinite(), math.inf))

    def _blank(self, like: Regression) -> Regression:
        (inputs, size), architecture = like.projection.shape, self._training.network or Perceptron
        blank = Regression(size, inputs, self._split.outputs, architecture).to(like.centre.device)
        blank.centre.copy_(like.centre)
        blank.projection.copy_(like.projection)
        return blank.requires_grad_(False)


def _stages(errors: list[float], acceptances: list[float]) -> list[int]:
    """Which of the network and the levels a chain goes through."""
    stages = [0]
    for stage, error in enumerate(errors):
        if acceptances[stages[-1]] < ACCURATE and WORTH_A_STAGE * error < errors[stages[-1]]:
            stages.append(stage)
    return stages
