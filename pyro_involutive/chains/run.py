"""A chain on its way through warm-up and sampling, with the counts of what it did."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from ..posterior.black_box import SolverLog
from ..posterior.density import Density
from ..posterior.layout import Values
from ..snapshots import Snapshot, Stateful, saved_as
from ..tuning.tuner import Info
from .chain import Chain
from .counts import Counts


@dataclass
class ChainRun(Stateful):
    """Both drivers go through it, so that the chain's own log sees every call of a black box."""

    chain: Chain
    density: Density
    start: Values
    names: list[str]  # of the sites in a draw
    solver_log: SolverLog
    warmup_left: int

    _saved = saved_as(
        chain="chain", counts="counts", warmup_left="warmup_left", _warmup_calls="warmup_calls"
    )

    def __post_init__(self) -> None:
        self.counts = Counts()
        self._warmup_calls: dict[str, int] = {}
        if not self.warmup_left:
            self._end_warmup()

    def learn(self) -> bool:
        with self.solver_log:
            return self.chain.learn()

    def move_to(self, values: Values) -> None:
        with self.solver_log:
            self.chain.move_to(values)

    def step(self) -> Info:
        with self.solver_log:
            info = self.chain.step()
        self.counts.add(info)
        if self.warmup_left:
            self.warmup_left -= 1
            if not self.warmup_left:
                self._end_warmup()
        return info

    def logging(self) -> dict[str, str]:
        step_size, acceptance = self.chain.step_size(), f"{self.counts.acceptance_rate:.3f}"
        if step_size is None:
            return {"acc. prob": acceptance}
        return {"step size": f"{step_size:.2e}", "acc. prob": acceptance}

    def diagnostics(self) -> dict[str, Any]:
        diagnostics = self.counts.summary() | self.chain.diagnostics()
        for kind in ("solver calls", "adjoint calls"):
            diagnostics[kind] = self.solver_log.calls[kind]
            diagnostics[f"warm-up {kind}"] = self._warmup_calls.get(kind, 0)
        return diagnostics

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"calls": dict(self.solver_log.calls)}

    def restore(self, saved: Snapshot) -> None:
        with self.solver_log:
            if self.warmup_left and not saved["warmup_left"]:
                # Ending warm-up checks the compiled code, which must happen at the saved state.
                super().restore(saved)
                self.chain.end_warmup()
            super().restore(saved)
        self.solver_log.calls = Counter(saved["calls"])

    def _end_warmup(self) -> None:
        with self.solver_log:
            self.chain.end_warmup()
        self.counts, self._warmup_calls = Counts(), dict(self.solver_log.calls)
        self.solver_log.calls = Counter()
