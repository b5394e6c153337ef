"""A chain of jumps between structures. Those that it proposes often are compiled."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from ..moves.accept import decide
from ..moves.jumps import UNIFORMS, Jump
from ..native import Abort, Specialised, status_of
from ..posterior.density import Density
from ..posterior.layout import Layout, Packed, Values
from ..posterior.state import Failure
from ..posterior.structures import ScoredTrace, scored_trace_at
from ..snapshots import Snapshot, plain, tensors
from ..tuning.tuner import Info
from .chain import Chain, ChainSettings
from .samplers import Inspect

RARE = "each jump has been too rare to be worth compiling"
STATISTICS = ("accepted", "log_ratio", "failure")


class JumpChain(Chain):
    """Eagerly it keeps the trace of its values, and runs the model once per proposal."""

    def __init__(
        self,
        jump: Jump,
        density: Density,
        start: Values,
        settings: ChainSettings,
        inspect: Inspect | None = None,
    ) -> None:
        self._jump, self._density, self._inspect = jump, density, inspect
        self._settings, self._warming_up = settings, settings.warmup_steps > 0
        self._compiled = Specialised(self._from_flat, settings.compiler)
        self._paths = Counter({"native": 0, "eager": 0})
        self._trace: ScoredTrace | None
        self._keep(scored_trace_at(density, start))

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return self._at.values(dtype)

    def move_to(self, values: Values) -> None:
        self.move_to_packed(Packed.of(values))

    def packed(self) -> Packed:
        return self._at

    def move_to_packed(self, packed: Packed) -> None:
        self._at, self._trace = packed, None

    def step(self) -> Info:
        if self._inspect:
            self._inspect(lambda: self._here().scored, self._warming_up)
        uniforms = self._at.flat.new_empty(UNIFORMS).uniform_()
        numbers = self._step_natively(uniforms) if self._settings.compile else None
        self._paths["native" if numbers else "eager"] += 1
        return dict(zip(STATISTICS, numbers or self._step_eagerly(uniforms), strict=True)) | {
            "exact values": 1
        }

    def end_warmup(self) -> None:
        self._warming_up, self._paths = False, Counter(dict.fromkeys(self._paths, 0))

    def diagnostics(self) -> dict[str, Any]:
        is_native = self._paths["native"] > self._paths["eager"]
        reason = self._settings.compiler.reason or self._compiled.reason or RARE
        reason = reason if self._settings.compile else "compile=False"
        return {
            "path": "native" if is_native else "eager",
            "draws by path": dict(self._paths),
            "fallback reason": None if is_native else reason,
            "callbacks": sorted(self._compiled.callbacks),
        }

    def snapshot(self) -> Snapshot:
        compiled = self._compiled.snapshot(), dict(self._paths)
        return plain(
            {"values": self.values(), "warming_up": self._warming_up, "compiled": compiled}
        )

    def restore(self, saved: Snapshot) -> None:
        self._warming_up = saved["warming_up"]
        self.move_to(tensors(saved["values"], self._at.flat))
        if saved["compiled"]:
            self._compiled.restore(saved["compiled"][0])
            self._paths = Counter(saved["compiled"][1])

    def _here(self) -> ScoredTrace:
        self._trace = self._trace or scored_trace_at(self._density, self.values())
        return self._trace

    def _keep(self, trace: ScoredTrace) -> None:
        self.move_to(trace.values)
        self._trace = trace

    def _step_natively(self, uniforms: Tensor) -> list[float] | None:
        try:
            found = self._compiled(self._at.layout, torch.cat([uniforms, self._at.flat]))
        except (Abort, torch.linalg.LinAlgError) as error:
            return _rejection(error)
        if found is None:
            return None
        if (numbers := found[1][: len(STATISTICS)].tolist())[0]:
            self.move_to_packed(Packed(found[0], found[1][len(STATISTICS) :]))
        return numbers

    def _step_eagerly(self, uniforms: Tensor) -> list[float]:
        here = self._here()
        try:
            there, numbers = self._propose(here, uniforms)
        except (Abort, torch.linalg.LinAlgError) as error:
            return _rejection(error)
        if numbers[0]:
            self._keep(there)
        return numbers.tolist()

    def _from_flat(self, layout: Layout, flat: Tensor) -> tuple[Layout, Tensor]:
        here = scored_trace_at(self._density, layout.unpack(flat[UNIFORMS:]))
        there, numbers = self._propose(here, flat[:UNIFORMS])
        layout, proposed = Packed.of(there.values)
        return layout, torch.cat([numbers, proposed])

    def _propose(self, here: ScoredTrace, uniforms: Tensor) -> tuple[ScoredTrace, Tensor]:
        there, log_ratio = self._jump(self._density, here, uniforms[1:])
        failure = (log_ratio == -torch.inf).to(uniforms) * Failure.OUTSIDE_SUPPORT
        info = decide(log_ratio, failure, uniforms[0], self._settings.rule)
        return there, torch.stack([info[name].double() for name in STATISTICS])


def _rejection(error: Exception) -> list[float]:
    return [0.0, -torch.inf, float(status_of(error))]
