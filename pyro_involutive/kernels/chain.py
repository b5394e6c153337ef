"""One Markov chain: its state, its warm-up and its counts."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..moves.accept import Noise, Rule
from ..native import copy_tree
from ..target.layout import Values
from ..target.potential import Potential
from ..target.state import Failure, State
from ..tuning.tuner import Report, Tuner, Untuned
from .engine import CompileMode, Engine, Move


@dataclass(frozen=True)
class Sampler:
    """What a kernel is made of."""

    potential: Potential
    move: Move
    tuner: Callable[[State], Tuner] = lambda state: Untuned()
    inspect: Callable[[Values, int], None] | None = None  # sees the values before each transition


class Tally:
    """Counts over the current stage, warm-up or sampling."""

    def __init__(self) -> None:
        self.draws = self.accepted = self.steps = 0.0
        self.failures: Counter[float] = Counter()
        self.divergences: list[int] = []

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / max(self.draws, 1)

    def add(self, report: Report) -> None:
        if failure := report["failure"]:
            self.failures[failure] += 1
            if failure == Failure.DIVERGENCE:
                self.divergences.append(int(self.draws))
        self.draws += 1
        self.accepted += report["accepted"]
        self.steps += report.get("steps", 0)

    def summary(self) -> dict[str, Any]:
        return {
            "divergences": list(self.divergences),
            "acceptance rate": self.acceptance_rate,
            "failures": {cause.name.lower(): self.failures[cause] for cause in Failure if cause},
            "steps": int(self.steps),
        }


class Chain:
    def __init__(
        self,
        sampler: Sampler,
        start: Values,
        warmup_steps: int,
        rule: Rule,
        mode: CompileMode,
        warn: Callable[[str], None],
    ) -> None:
        self.sampler, self.warmup_steps, self.time = sampler, warmup_steps, 0
        potential, self.layout = sampler.potential, sampler.potential.density.layout
        values = self.layout.pack(start)
        self.state = copy_tree(
            sampler.move.prepare(potential(potential.position_of(values), values))
        )
        self._require_valid_state()
        self.tuner, self.tally = sampler.tuner(self.state), Tally()
        self.noise = Noise(values.new_zeros(potential.layout.size), values.new_zeros(3))
        arguments = (self.state, self.tuner.tuning, self.noise)
        self.engine = Engine(potential, sampler.move, rule, arguments, mode, warn)

    @property
    def values(self) -> Tensor:
        return self.state.values

    def move_to(self, values: Values) -> None:
        self.engine.restart(self.layout.pack(values).detach())
        self._require_valid_state()

    def step(self) -> None:
        if self.sampler.inspect:
            self.sampler.inspect(self.sampler.potential.density.values(self.values), self.time)
        self.noise.normal.normal_()
        self.noise.uniform.uniform_()
        report = self.engine.advance()
        self.tally.add(report)
        self.time += 1
        if self.time <= self.warmup_steps:
            self.tuner.update(self.state, report)
        if self.time == self.warmup_steps:
            self.tally = Tally()
            self._end_warmup()

    def progress(self) -> dict[str, str]:
        step_size = self.tuner.summary().get("step_size")
        acceptance = {"acc. prob": f"{self.tally.acceptance_rate:.3f}"}
        return acceptance if step_size is None else {"step size": f"{step_size:.2e}"} | acceptance

    def diagnostics(self) -> dict[str, Any]:
        engine = self.engine
        path = {
            "path": engine.path,
            "fallback reason": engine.reason,
            "callbacks": engine.callbacks,
        }
        tuned = {name.replace("_", " "): value for name, value in self.tuner.summary().items()}
        return self.tally.summary() | tuned | path

    def _end_warmup(self) -> None:
        path = self.engine.path
        self.engine.verify()
        if self.engine.path != path:
            self.engine.restart(self.values.clone())

    def _require_valid_state(self) -> None:
        if self.state.failure:
            cause = Failure(int(self.state.failure)).name.lower().replace("_", " ")
            raise ValueError(f"The chain cannot start from these values: {cause}.")
