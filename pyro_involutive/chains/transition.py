"""A transition as one call: compiled where that is possible and provably the same, else eager."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..moves.accept import Evaluate, Move, Noise, accept
from ..native import Program, Unsupported, compiled_if_possible, copy_tree, leaves, select, tree_map
from ..posterior.potential import Potential
from ..posterior.probes import probes
from ..posterior.state import State
from .chain import ChainSettings, CompileMode


class Transition:
    """Advances `state` in place, reading `tuning` and `noise` as they are at each call."""

    def __init__(
        self,
        potential: Potential,
        move: Move,
        arguments: tuple[State, Any, Noise],
        settings: ChainSettings,
    ) -> None:
        self.potential, self.move, self.settings = potential, move, settings
        self.arguments, self.state = arguments, arguments[0]
        self.statistics: list[str] = []
        self._keeps_momentum = False
        self._restart: Callable[[Tensor], State] | None = None
        self.reason: str | None = "compile=False"
        self._info = self.state.potential
        self._use_eager(potential)
        if settings.compile:
            self.compile(settings.compile)

    @property
    def path(self) -> str:
        """Which code runs: "mixed" is an eager transition around a compiled model."""
        if self._compiled is not None:
            return "native"
        return "mixed" if isinstance(self.evaluate, Program) else "eager"

    @property
    def callbacks(self) -> list[str]:
        program = self._compiled or self.evaluate
        return program.callbacks if isinstance(program, Program) else []

    def diagnostics(self) -> dict[str, Any]:
        return {"path": self.path, "fallback reason": self.reason, "callbacks": self.callbacks}

    def advance(self) -> dict[str, float]:
        self._advance()
        return dict(zip(self.statistics, self._info.tolist(), strict=True))

    @property
    def work(self) -> int | None:
        """The multiplications in one step, roughly, if transitions can follow one another without
        Python in between."""
        if self._compiled is None or self._keeps_momentum or self.callbacks:
            return None
        return self._compiled.work

    def bind_many(self, noise: Noise, infos: Tensor, values: Tensor) -> Callable[[int], None]:
        """A function that makes n transitions, each with its own row of the three arguments."""
        assert self._compiled is not None
        return self._compiled.bind_many(
            (*self.arguments[:2], noise), (self.state, infos, (), values)
        )

    def restart(self, values: Tensor) -> None:
        """Move to `values` and recompute all that is cached."""
        if self._restart is None:
            self._restart = self._state_at
            if self._compiled is not None:
                self._restart = compiled_if_possible(self._state_at, values)
        tree_map(Tensor.copy_, self.state, self._restart(values))

    def verify(self) -> None:
        """Compare compiled and eager code near the current state, and fall back if they differ."""
        if not isinstance(self.evaluate, Program):
            return
        state, tuning, noise = self.arguments
        nudge = probes(state.position)[0]
        if not _agree(self.evaluate, self.potential, state.position + 1e-3 * nudge, state.values):
            self._fall_back("The model", "compiled and eager code give different densities")
            self._use_eager(self.potential)
        elif (compiled := self._compiled) is not None:
            probe = Noise(probes(noise.normal)[0], torch.zeros_like(noise.uniform))
            tuning = tuning and tuning.shortened()

            def outcome(transition: Callable[..., Any], normal: Tensor) -> State:
                return transition(state, tuning, probe._replace(normal=normal))[0]

            if not _agree(
                lambda x: outcome(compiled, x), lambda x: outcome(self._run, x), probe.normal
            ):
                self._fall_back("The transition", "compiled and eager proposals differ")
                self._use_eager(self.evaluate)

    def _run(
        self, state: State, tuning: Any, noise: Noise
    ) -> tuple[State, Tensor, tuple[Tensor, ...], Tensor]:
        """It returns the values again at the end, so that a batch can keep a row for each call."""
        with torch.no_grad():
            proposal = self.move(self.evaluate, state, tuning, noise)
            state, info = accept(state, proposal, noise.uniform[0], self.settings.rule)
        self.statistics, self._keeps_momentum = list(info), bool(proposal.momenta)
        kept = (select(info["accepted"], *proposal.momenta),) if proposal.momenta else ()
        numbers = torch.stack([value.to(torch.float64) for value in info.values()])
        return state, numbers, kept, state.values

    def _state_at(self, values: Tensor) -> State:
        with torch.no_grad():
            return self.move.prepare(self.evaluate(self.potential.position_of(values), values))

    def _advance_eagerly(self) -> None:
        state, self._info, kept, _ = self._run(*self.arguments)
        tree_map(Tensor.copy_, (self.state, self._kept()), copy_tree((state, kept)))

    def _kept(self) -> tuple[Tensor, ...]:
        """A momentum that outlives the transition is left in the noise, to be refreshed there."""
        return (self.arguments[2].normal,) if self._keeps_momentum else ()

    def _use_eager(self, evaluate: Evaluate) -> None:
        self.evaluate = evaluate
        self._compiled: Program | None = None
        self._restart = None
        self._advance: Callable[[], None] = self._advance_eagerly

    def compile(self, mode: CompileMode) -> None:
        """Compile the model and the transition that calls it, both at the same time."""
        self.settings, self._restart = self.settings._replace(compile=mode), None
        try:
            self.evaluate = model = Program(self.potential, self.state.position, self.state.values)
            try:
                self._compiled = Program(self._run, *self.arguments)
            except Unsupported as error:
                self._fall_back("The transition", str(error))
            model.load()
            if self._compiled is not None:
                self._info = self.state.potential.new_zeros(len(self.statistics))
                self._advance = self._compiled.bind(
                    self.arguments, (self.state, self._info, self._kept(), self.state.values)
                )
                self.reason = None
        except Unsupported as error:
            self._fall_back("The model", str(error))
            self._use_eager(self.potential)
        self.verify()

    def _fall_back(self, subject: str, reason: str) -> None:
        self.reason = reason
        report_fallback(subject, reason, self.settings)


def report_fallback(subject: str, reason: str, settings: ChainSettings) -> None:
    if settings.compile is True:
        raise RuntimeError(f'{subject} cannot be compiled: {reason}. Pass compile="auto".')
    settings.warn(
        f"{subject} runs eagerly, which is slower: {reason}. compile=False silences this."
    )


def _agree(
    compiled: Callable[..., State], eager: Callable[..., State], x: Tensor, *rest: Tensor
) -> bool:
    """Whether two results differ by no more than a rounding error in `x` would explain."""

    def result(fn: Callable[..., State], x: Tensor) -> State:
        with torch.random.fork_rng(devices=[]):
            return fn(x, *rest)

    def distances(a: State, b: State) -> list[float]:
        if a.failure or b.failure:
            return [0.0 if a.failure and b.failure else math.inf]
        pairs = zip(leaves(a), leaves(b), strict=True)
        return [float((p - q).norm() / (1 + q.norm())) for p, q in pairs]

    expected = result(eager, x)
    error = max(distances(result(compiled, x), expected))
    return error < 1e-7 or error < 100 * max(distances(result(eager, x * (1 + 1e-9)), expected))
