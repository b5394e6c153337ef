"""A chain on its way through warm-up and sampling, with the counts of what it did."""

from collections import Counter
from typing import Any, Protocol

from ..snapshots import Snapshot, Stateful
from ..target.black_box import Ledger
from ..target.density import Density
from ..target.layout import Values
from ..tuning.tuner import Report
from .chain import Markov
from .tally import Tally


class Pupil(Protocol):
    """A part of a chain that learns a surrogate, which is long work between two draws."""

    is_learning: bool

    def work(self) -> bool:
        """Do a piece of what must come before the next draw. False if nothing must."""


class Course(Stateful):
    _saved = ("chain", "tally", "warmup_left", "_warmup_calls")

    def __init__(
        self,
        chain: Markov,
        density: Density,
        start: Values,
        names: list[str],
        ledger: Ledger,
        pupils: list[Pupil],
        warmup_steps: int,
    ) -> None:
        self.chain, self.density, self.start, self.names = chain, density, start, names
        self.ledger, self._pupils, self.warmup_left = ledger, pupils, warmup_steps
        self.tally = Tally()
        self._warmup_calls: dict[str, int] = {}
        if not warmup_steps:
            self._end_warmup()

    @property
    def is_learning(self) -> bool:
        return any(pupil.is_learning for pupil in self._pupils)

    def work(self) -> bool:
        with self.ledger:
            return any(pupil.work() for pupil in self._pupils)

    def move_to(self, values: Values) -> None:
        with self.ledger:
            self.chain.move_to(values)

    def step(self) -> Report:
        with self.ledger:
            report = self.chain.step()
        self.tally.add(report)
        if self.warmup_left:
            self.warmup_left -= 1
            if not self.warmup_left:
                self._end_warmup()
        return report

    def logging(self) -> dict[str, str]:
        step_size, acceptance = self.chain.step_size(), f"{self.tally.acceptance_rate:.3f}"
        if step_size is None:
            return {"acc. prob": acceptance}
        return {"step size": f"{step_size:.2e}", "acc. prob": acceptance}

    def diagnostics(self) -> dict[str, Any]:
        diagnostics = self.tally.summary() | self.chain.diagnostics()
        for kind in ("solver calls", "adjoint calls"):
            diagnostics[kind] = self.ledger.calls[kind]
            diagnostics[f"warm-up {kind}"] = self._warmup_calls.get(kind, 0)
        return diagnostics

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"calls": dict(self.ledger.calls)}

    def restore(self, saved: Snapshot) -> None:
        with self.ledger:
            if self.warmup_left and not saved["warmup_left"]:
                super().restore(saved)  # Compiled code is checked where warm-up ends.
                self.chain.end_warmup()
            super().restore(saved)
        self.ledger.calls = Counter(saved["calls"])

    def _end_warmup(self) -> None:
        with self.ledger:
            self.chain.end_warmup()
        self.tally, self._warmup_calls = Tally(), dict(self.ledger.calls)
        self.ledger.calls = Counter()
