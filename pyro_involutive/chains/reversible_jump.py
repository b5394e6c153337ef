"""A chain of jumps between structures. It runs eagerly, once through the model per proposal."""

from typing import Any

import torch
from torch import Tensor

from ..moves.accept import decide
from ..moves.discrete import UNIFORMS
from ..moves.jumps import Jump
from ..native import Abort
from ..posterior.density import Density
from ..posterior.layout import Values, copied
from ..posterior.state import Failure
from ..posterior.structures import ScoredTrace, scored_trace_at
from ..snapshots import Snapshot, plain, tensors
from ..tuning.tuner import Info
from .chain import Chain, ChainSettings
from .samplers import Inspect

REASON = "the model's values decide its structure"


class JumpChain(Chain):
    def __init__(
        self,
        jump: Jump,
        density: Density,
        start: Values,
        settings: ChainSettings,
        inspect: Inspect | None = None,
    ) -> None:
        self._jump, self._density, self._inspect = jump, density, inspect
        self._rule, self._warming_up = settings.rule, settings.warmup_steps > 0
        self.move_to(start)

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return copied(self._here.values, dtype)

    def move_to(self, values: Values) -> None:
        self._here = scored_trace_at(self._density, values)

    def step(self) -> Info:
        if self._inspect:
            self._inspect(lambda: self._here.scored, self._warming_up)
        uniforms = next(iter(self._here.terms.values())).new_empty(UNIFORMS).uniform_()
        there, log_ratio, failure = self._propose(uniforms)
        info = decide(log_ratio, uniforms.new_tensor(failure), uniforms[0], self._rule)
        if info["accepted"]:
            self._here = there
        return {name: float(value) for name, value in info.items()} | {"exact values": 1}

    def end_warmup(self) -> None:
        self._warming_up = False

    def diagnostics(self) -> dict[str, Any]:
        return {"path": "eager", "fallback reason": REASON, "callbacks": []}

    def snapshot(self) -> Snapshot:
        return {"values": plain(self.values()), "warming_up": self._warming_up}

    def restore(self, saved: Snapshot) -> None:
        self._warming_up = saved["warming_up"]
        self.move_to(tensors(saved["values"], next(iter(self._here.terms.values()))))

    def _propose(self, uniforms: Tensor) -> tuple[ScoredTrace, Tensor, int]:
        try:
            there, log_ratio = self._jump(self._density, self._here, uniforms[1:])
        except Abort as error:
            return self._here, uniforms[0], error.code
        except torch.linalg.LinAlgError:
            return self._here, uniforms[0], Failure.LINEAR_ALGEBRA
        failure = Failure.OUTSIDE_SUPPORT if log_ratio == -torch.inf else Failure.NONE
        return there, log_ratio, failure
