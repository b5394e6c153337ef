"""One Markov chain: a state, a move and its warm-up."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from ..moves.accept import Move, Rule
from ..native import copy_tree, tree_map
from ..snapshots import Snapshot, Stateful
from ..target.layout import Values
from ..target.potential import Potential
from ..target.state import Failure, State
from ..tuning.tuner import Report, Tuner, Untuned
from ..workers import Workers
from .dice import Dice
from .engine import CompileMode, Engine
from .leaps import Draws, Leaps, with_costs


class InvalidStart(ValueError):
    """The density cannot be evaluated at the values that a chain was given."""


class Markov(Protocol):
    """A running chain. Composite kernels build theirs from those of their parts."""

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        """The current values, in new tensors."""

    def move_to(self, values: Values) -> None: ...

    def step(self) -> Report: ...

    def leap(self, most: int) -> Draws | None:
        """After warm-up, up to `most` steps in one call of compiled code, if that is possible."""

    def end_warmup(self) -> None:
        """Stop all tuning."""

    def step_size(self) -> float | None: ...

    def diagnostics(self) -> dict[str, Any]: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, saved: Snapshot) -> None: ...


class Wrapper(Stateful):
    """A chain that leaves to an inner one whatever it does not override."""

    _saved: ClassVar[tuple[str, ...]] = ("inner",)

    def __init__(self, inner: Markov) -> None:
        self.inner = inner

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return self.inner.values(dtype)

    def move_to(self, values: Values) -> None:
        self.inner.move_to(values)

    def step(self) -> Report:
        return self.inner.step()

    def leap(self, most: int) -> Draws | None:
        return None

    def end_warmup(self) -> None:
        self.inner.end_warmup()

    def step_size(self) -> float | None:
        return self.inner.step_size()

    def diagnostics(self) -> dict[str, Any]:
        return self.inner.diagnostics()


class Conditions(NamedTuple):
    """How a chain is to be run."""

    warmup_steps: int
    rule: Rule
    compile: CompileMode
    warn: Callable[[str], None]
    workers: Workers | None = None  # for the solves that train a surrogate
    enrol: Callable[[Any], None] = lambda pupil: None  # hears of each chain that learns one


@dataclass(frozen=True)
class Sampler:
    """What a simple kernel is made of."""

    potential: Potential
    move: Move
    tuner: Callable[[State], Tuner] = lambda state: Untuned()
    inspect: Callable[[Values, bool], None] | None = None  # sees the values, and if it is warm-up
    refresh: Callable[[Tensor], Any] | None = None  # for a momentum that is not a fresh normal
    normals: int | None = None  # by default as many as the position has
    uniforms: int = 3


class Chain(Stateful):
    _saved = ("state", "tuner", "noise", "_tuning_steps")

    def __init__(self, sampler: Sampler, start: Values, conditions: Conditions) -> None:
        self.sampler, self._tuning_steps = sampler, conditions.warmup_steps
        potential, self.density = sampler.potential, sampler.potential.density
        values = self.density.layout.pack(start)
        state = potential(potential.position_of(values), values)
        self.state = copy_tree(sampler.move.prepare(state))
        self._require_valid_state()
        self.tuner = sampler.tuner(self.state)
        normals = potential.layout.size if sampler.normals is None else sampler.normals
        self._dice = Dice(values, normals, sampler.uniforms, sampler.refresh)
        self.noise = self._dice.noise
        self.noise.normal.normal_()
        arguments = (self.state, self.tuner.tuning, self.noise)
        self.engine = Engine(
            potential, sampler.move, conditions.rule, arguments, conditions.compile, conditions.warn
        )
        self._leaps: Leaps | None = None

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return self.density.layout.unpack(self.state.values.to(dtype, copy=True))

    def move_to(self, values: Values) -> None:
        self.engine.restart(self.density.layout.pack(values).detach())
        self._require_valid_state()

    def jump(self, position: Tensor) -> None:
        state = self.engine.evaluate(position, self.state.values.clone())
        tree_map(Tensor.copy_, self.state, self.sampler.move.prepare(state))
        self._require_valid_state()

    def step(self) -> Report:
        if self.sampler.inspect:
            self.sampler.inspect(self.density.values(self.state.values), self._tuning_steps > 0)
        self._dice.roll()
        report = with_costs(self.engine.advance(), self.sampler.potential)
        if self._tuning_steps:
            self._tuning_steps -= 1
            self.tuner.update(self.state, report)
        return report

    def leap(self, most: int) -> Draws | None:
        needs_python = self._tuning_steps or self.sampler.inspect or self.sampler.refresh
        if self._leaps is None and not needs_python:
            self._leaps = Leaps(self.engine)
        return self._leaps.take(most) if self._leaps else None

    def end_warmup(self) -> None:
        self._tuning_steps, path = 0, self.engine.path
        self.engine.verify()
        if self.engine.path != path:
            self.engine.restart(self.state.values.clone())

    def step_size(self) -> float | None:
        return self.tuner.summary().get("step size")

    def diagnostics(self) -> dict[str, Any]:
        engine = self.engine
        path = {
            "path": engine.path,
            "fallback reason": engine.reason,
            "callbacks": engine.callbacks,
        }
        return self.tuner.summary() | path

    def _require_valid_state(self) -> None:
        if self.state.failure:
            cause = Failure(int(self.state.failure)).name.lower().replace("_", " ")
            subject = self.sampler.potential.subject
            raise InvalidStart(f"The chain cannot start here, where {subject} fails: {cause}.")
