"""The solves of an earlier training, as examples of today's posterior."""

import torch

from ..warning_classes import PerformanceWarning
from .approximation import Example
from .evaluation import finite, rows_of, stacked
from .task import Task

TOLERANCE = 1e-9


def rescored(task: Task, old: Example) -> Example | None:
    """A black box's outputs hold for any data that leave its inputs as they were. A potential holds
    only for the same data, which takes one evaluation to see."""
    split, old = task.split, finite(old)
    if not len(old.position):
        return None
    if split.shapes:
        scored = task.compiled(split.example_from, old.position[0], old.outputs[0], split.values)
        new = stacked(
            [scored(*x, split.values) for x in zip(old.position, old.outputs, strict=True)]
        )
        is_same = torch.isclose(new.inputs, old.inputs, TOLERANCE) | old.inputs.isnan()
        # A slope belongs to the cotangent that it was taken with.
        new = old._replace(potential=new.potential) if task.has_slopes else new
    else:
        again, new = split.example(False, old.position[0], split.values).potential, old
        is_same = torch.isclose(again, old.potential[0], TOLERANCE).expand(len(old.position))
    if not is_same.any():
        task.settings.warn(
            "The surrogate's solves depend on data that have changed, so none is used again.",
            PerformanceWarning,
        )
        return None
    return rows_of(new, is_same)
