"""A chain of jumps between structures. It runs eagerly, once through the model per proposal."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..moves.accept import Rule, decide
from ..moves.discrete import UNIFORMS
from ..moves.jumps import Jump
from ..native import Abort
from ..snapshots import Snapshot, Stateful, plain, tensors
from ..target.density import Density
from ..target.layout import Values
from ..target.state import Failure
from ..target.structures import Visit, visit_at
from ..tuning.tuner import Report
from .chain import Conditions

REASON = "the model's values decide its structure"


class JumpChain(Stateful):
    def __init__(
        self,
        jump: Jump,
        density: Density,
        start: Values,
        conditions: Conditions,
        inspect: Callable[[Visit, bool], None] | None = None,
    ) -> None:
        self._jump, self._density, self._inspect = jump, density, inspect
        self._rule: Rule = conditions.rule
        self._warming_up = conditions.warmup_steps > 0
        self.move_to(start)

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return {name: value.to(dtype, copy=True) for name, value in self._here.values.items()}

    def move_to(self, values: Values) -> None:
        self._here = visit_at(self._density, values)

    def step(self) -> Report:
        if self._inspect:
            self._inspect(self._here, self._warming_up)
        uniforms = next(iter(self._here.terms.values())).new_empty(UNIFORMS).uniform_()
        there, log_ratio, failure = self._propose(uniforms)
        report = decide(log_ratio, uniforms.new_tensor(failure), uniforms[0], self._rule)
        if report["accepted"]:
            self._here = there
        return {name: float(value) for name, value in report.items()} | {"exact values": 1}

    def leap(self, most: int) -> None:
        return None

    def end_warmup(self) -> None:
        self._warming_up = False

    def step_size(self) -> None:
        return None

    def diagnostics(self) -> dict[str, Any]:
        return {"path": "eager", "fallback reason": REASON, "callbacks": []}

    def snapshot(self) -> Snapshot:
        return {"values": plain(self.values()), "warming_up": self._warming_up}

    def restore(self, saved: Snapshot) -> None:
        self._warming_up = saved["warming_up"]
        self.move_to(tensors(saved["values"], next(iter(self._here.terms.values()))))

    def _propose(self, uniforms: Tensor) -> tuple[Visit, Tensor, int]:
        try:
            there, log_ratio = self._jump(self._density, self._here, uniforms[1:])
        except Abort as error:
            return self._here, uniforms[0], error.code
        except torch.linalg.LinAlgError:
            return self._here, uniforms[0], Failure.LINEAR_ALGEBRA
        return (
            there,
            log_ratio,
            Failure.OUTSIDE_SUPPORT if log_ratio == -torch.inf else Failure.NONE,
        )
