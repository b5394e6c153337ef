"""Jumps between structures. Those that it proposes often are compiled."""

from collections import Counter
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..moves.accept import Noise, decide
from ..moves.jumps import UNIFORMS, Jump
from ..native import Abort, Specialised, status_of
from ..posterior.auxiliary import Scored
from ..posterior.density import Density
from ..posterior.layout import Layout, Packed, Values
from ..posterior.state import Failure
from ..posterior.structures import ScoredTrace, scored_trace_at
from ..snapshots import Snapshot, plain
from ..tuning.adapter import Turn
from .dispatch import Dispatcher
from .settings import ChainSettings
from .step import Diagnostics, Params, Reached, Turns

RARE = "each jump has been too rare to be worth compiling"
STATISTICS = ("accepted", "log_ratio", "failure")

# Called before each step, with a way to score the current values and whether warm-up is over.
Inspect = Callable[[Callable[[], Scored], bool], None]


class ReversibleJump(Dispatcher):
    """Proposes a jump, and accepts or rejects it. Eagerly it keeps the trace of the current values,
    so that it runs the model once per proposal."""

    def __init__(
        self,
        jump: Jump,
        density: Density,
        start: Values,
        settings: ChainSettings,
        inspect: Inspect | None = None,
    ) -> None:
        self._jump, self._density, self._inspect = jump, density, inspect
        self._settings, self._is_warm = settings, False
        self._compiled = Specialised(self._from_flat, settings.compiler)
        self._paths = Counter({"native": 0, "eager": 0})
        self._at: Packed
        self._trace: ScoredTrace | None
        self._keep(trace := scored_trace_at(density, start))
        super().__init__(trace.values)

    def __call__(self, state: Reached, params: Params, noise: Noise) -> tuple[Reached, Turns]:
        if state.values is not self._at:
            self._at, self._trace = state.values, None
        if self._inspect:
            self._inspect(lambda: self._here().scored, self._is_warm)
        uniforms = self._at.flat.new_empty(UNIFORMS).uniform_()
        numbers = self._step_natively(uniforms) if self._settings.compile else None
        self._paths["native" if numbers else "eager"] += 1
        found = dict(zip(STATISTICS, numbers or self._step_eagerly(uniforms), strict=True))
        info, trace = self.idle[0]
        return Reached(self._at), (
            Turn(info._replace(had_turn=1.0, exact_values=1.0, **found), trace),
        )

    def enter(self, values: Packed, old: Reached) -> Reached:
        return Reached(Packed(*values))  # As a new object it matches no trace that has been kept.

    def end_warmup(self) -> None:
        self._is_warm, self._paths = True, Counter(dict.fromkeys(self._paths, 0))

    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        is_native = self._paths["native"] > self._paths["eager"]
        reason = self._settings.compiler.reason or self._compiled.reason or RARE
        reason = reason if self._settings.compile else "compile=False"
        return next(counts) | {
            "path": "native" if is_native else "eager",
            "draws by path": dict(self._paths),
            "fallback reason": None if is_native else reason,
            "callbacks": sorted(self._compiled.callbacks),
        }

    def snapshot(self) -> Snapshot:
        own = {"is_warm": self._is_warm, "paths": dict(self._paths)}
        return plain(own | {"compiled": self._compiled.snapshot()})

    def restore(self, saved: Snapshot) -> None:
        self._is_warm, self._paths = saved["is_warm"], Counter(saved["paths"])
        self._compiled.restore(saved["compiled"])

    def _here(self) -> ScoredTrace:
        self._trace = self._trace or scored_trace_at(self._density, self._at.values())
        return self._trace

    def _keep(self, trace: ScoredTrace) -> None:
        self._at, self._trace = Packed.of(trace.values), trace

    def _step_natively(self, uniforms: Tensor) -> list[float] | None:
        try:
            found = self._compiled(self._at.layout, torch.cat([uniforms, self._at.flat]))
        except (Abort, torch.linalg.LinAlgError) as error:
            return _rejection(error)
        if found is None:
            return None
        if (numbers := found[1][: len(STATISTICS)].tolist())[0]:
            self._at, self._trace = Packed(found[0], found[1][len(STATISTICS) :]), None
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
        return there, torch.stack([getattr(info, name) for name in STATISTICS])


def _rejection(error: Exception) -> list[float]:
    return [0.0, -torch.inf, float(status_of(error))]
