"""A transition as one call, which is compiled for as long as that gives what torch gives."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..coordinates.fitting import Coordinates
from ..moves.accept import Move, Noise, accept
from ..native import MAX_OPERATIONS, TOO_LONG, Checked, Program, copy_tree, opaque, select, tree_map
from ..posterior.layout import quoted
from ..posterior.potential import Potential
from ..posterior.probes import probes
from ..posterior.state import State
from ..posterior.structures import with_other_discrete_values
from ..warning_classes import PerformanceWarning
from .chain import ChainSettings, CompileMode

logger = logging.getLogger(__name__)

MAX_EAGER_INSIDE = 5000  # operations of an eager model; beside more the transition costs nothing


class Kept(NamedTuple):
    """What a batch keeps of each state."""

    position: Tensor
    gradient: Tensor
    values: Tensor

    @staticmethod
    def of(state: State) -> "Kept":
        return Kept(state.position, state.gradient, state.values)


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
        self.evaluate = Checked(potential, (self.state.position, self.state.values), _if_valid)
        self.coordinates: Coordinates | None = None
        self._outer = self.evaluate  # the potential in the coordinates of the state
        self._step = Checked(self._run, arguments, lambda result: result[0])
        self._restart: Checked | None = None
        self._restart_from: tuple[Any, Tensor, Callable[[], None]] | None = None
        self._keeps_momentum, self._info = False, self.state.potential
        self._programs: tuple[Program | None, ...] = (None, None)  # those that `_advance` runs
        self._advance: Callable[[], None] = self._advance_eagerly
        self._is_waiting = False  # for the C compiler to finish the transition
        if settings.compile:
            self.start_compiling(settings.compile, with_restart=False)
            self.finish_compiling(waits=settings.compile is True)

    @property
    def program(self) -> Program | None:
        if self._is_waiting:
            self._finish_step()
        return self._step.program

    @property
    def path(self) -> str:
        """Which code runs: "mixed" is an eager transition around a compiled model."""
        return "eager" if not self.evaluate.program else "native" if self.program else "mixed"

    @property
    def callbacks(self) -> list[str]:
        program = self.evaluate.program and (self.program or self.evaluate.program)
        return program.callbacks if program else []

    @property
    def work(self) -> int | None:
        """The multiplications in one step, roughly, if transitions can follow one another without
        Python in between."""
        if self.program is None or self._keeps_momentum or self.program.callbacks:
            return None
        return self.program.work

    def diagnostics(self) -> dict[str, Any]:
        path, reason = self.path, self.evaluate.reason or self._step.reason
        return {"path": path, "fallback reason": reason, "callbacks": self.callbacks}

    def advance(self) -> dict[str, float]:
        self.prepare()
        self._advance()
        return dict(zip(self.statistics, self._info.tolist(), strict=True))

    def prepare(self) -> None:
        """Call before each step, or batch of steps. The state and the tuning change in place, so
        the next comparison with eager code is made wherever the chain then is."""
        if self._programs != (self.evaluate.program, self.program):
            self._bind()
            with torch.no_grad():
                state = self.move.prepare(self._outer(self.state.position, self.state.values))
            tree_map(Tensor.copy_, self.state, state)
        self._step.recent = self._probe

    def traced(self, state: State, tuning: Any, noise: Noise) -> tuple[State, Tensor]:
        """The next state and the `statistics`, as a part of a larger compiled program."""
        return self._step(state, tuning, noise)[:2]

    def bind_many(self, noise: Noise, infos: Tensor, rows: Kept) -> Callable[[int], None]:
        """A function that makes n transitions, each with its own row of the three arguments."""
        assert self.program is not None
        return self.program.bind_many((*self.arguments[:2], noise), (self.state, infos, (), rows))

    @property
    def restarter(self) -> Checked:
        """From values and the old state to the state at those values."""
        if self._restart is None:
            settings = self.settings._replace(compile=self.path == "native")
            self._restart = settings.compiled(self._state_at, self.state.values, self.state)
        return self._restart

    def restart(self, values: Tensor) -> None:
        """Move to `values` and recompute all that is cached."""
        if (program := (restarter := self.restarter).program) is None:
            tree_map(Tensor.copy_, self.state, restarter(values, self.state))
            return
        if self._restart_from is None or self._restart_from[0] is not program:
            given = values.clone()
            self._restart_from = program, given, program.bind((given, self.state), self.state)
        self._restart_from[1].copy_(values)
        self._restart_from[2]()
        restarter.recent = lambda: (values, self.state)

    def use(self, coordinates: Coordinates | None, position: Tensor) -> bool:
        """Go on from `position` in these coordinates, or in the flat ones. Only the map is
        compiled, and it is declined if it fails or would run eagerly beside compiled code."""
        compiler, outer = self.settings.compiler, self.evaluate
        is_compiled = self.program or self.evaluate.program
        arguments = position, self.state.values
        if coordinates is not None:
            model = partial(coordinates.state_at, partial(_called, self.evaluate))
            outer = Checked(model, arguments, _if_valid)
            if is_compiled:
                compiler.start(outer)
                outer.finish()
                if outer.program is None:
                    return False
        with torch.no_grad():
            if (state := self.move.prepare(outer(*arguments))).failure:
                return False
        tree_map(Tensor.copy_, self.state, state)
        old, self._outer, self.coordinates, self._restart = self._outer, outer, coordinates, None
        compiler.relink(self._step, old, outer)
        self._step.finish(self._probe())
        self._bind()
        return True

    def start_compiling(self, mode: CompileMode, with_restart: bool = True) -> None:
        """Trace, and go on eagerly while the C compiler runs."""
        self.settings, self._restart = self.settings._replace(compile=mode), None
        compiler, model, state = self.settings.compiler, self.evaluate, self.state
        if self.potential.operations > MAX_OPERATIONS:  # A trace takes long to find that out.
            model.fall_back(TOO_LONG)
            return
        compiler.start(model, (state.position, state.values))
        if model.program is not None:
            compiler.start(self._step, self.arguments)
            if with_restart:
                self._restart = Checked(self._state_at, (state.values, state))
                compiler.start(self._restart)
            for checked in filter(None, (model, self._step, self._restart)):
                checked.postpone()

    def finish_compiling(self, waits: bool = True) -> None:
        """Unless it `waits`, the search for a start can use the model while the C compiler is still
        at the transition."""
        compiler, model, state = self.settings.compiler, self.evaluate, self.state
        if model.is_postponed:
            position = state.position + 1e-3 * probes(state.position)[0]
            others = with_other_discrete_values(self.potential.density, state.values)
            compiler.finish(model, *((position, values) for values in (state.values, *others)))
        if model.reason:
            self._restart = None
            self._step.fall_back(model.reason)
            subject = self.potential.subject.capitalize()
            report_fallback(subject, model.reason, self.settings, self._log_level)
            is_quick = self.potential.operations < MAX_EAGER_INSIDE
            is_only_structure = self.potential.density.constants is None
            if is_quick and is_only_structure:
                compiler.start(self._step, self.arguments)
                self._step.finish(self._probe())
            self._bind()
        elif waits:
            self._finish_step()
        else:
            self._is_waiting = True

    def _finish_step(self) -> None:
        self._is_waiting = False
        if reason := self.settings.compiler.reason:
            self._step.fall_back(reason)
        self._step.finish(self._probe())
        if self._restart:
            self._restart.finish()
        if self._step.reason and not reason:
            report_fallback("The transition", self._step.reason, self.settings, self._log_level)
        elif program := self._step.program:
            sites = quoted(list(self.potential.layout.shapes))
            logger.log(
                self._log_level,
                "%s and the transition%s are compiled to machine code%s.",
                self.potential.subject.capitalize(),
                f" of site {sites}" if sites else "",
                f", apart from calls of {quoted(program.callbacks)}" if program.callbacks else "",
            )
        self._bind()

    @property
    def _log_level(self) -> int:
        """A model that changes its structure is compiled once for each, which is frequent."""
        return logging.INFO if self.potential.density.constants is None else logging.DEBUG

    def _probe(self) -> tuple[State, Any, Noise]:
        """Arguments for one short step from the current state, which is sure to be accepted."""
        state, tuning, noise = self.arguments
        fixed = Noise(probes(noise.normal)[0], torch.zeros_like(noise.uniform))
        return state, tuning and tuning.shortened(), fixed

    def _bind(self) -> None:
        self._programs, self._advance = (self.evaluate.program, self.program), self._advance_eagerly
        if self.program is not None:
            self._info = self.state.potential.new_zeros(len(self.statistics))
            results = self.state, self._info, self._kept(), Kept.of(self.state)
            self._advance = self.program.bind(self.arguments, results)

    def _run(
        self, state: State, tuning: Any, noise: Noise
    ) -> tuple[State, Tensor, tuple[Tensor, ...], Kept]:
        """It returns parts of the state again, so that a batch can keep them from each call."""
        with torch.no_grad():
            proposal = self.move(partial(_called, self._outer), state, tuning, noise)
            state, info = accept(state, proposal, noise.uniform[0], self.settings.rule)
        info["potential"] = state.potential + state.log_jacobian  # in the flat coordinates
        self.statistics, self._keeps_momentum = list(info), bool(proposal.momenta)
        kept = (select(info["accepted"], *proposal.momenta),) if proposal.momenta else ()
        numbers = torch.stack([value.to(torch.float64) for value in info.values()])
        return state, numbers, kept, Kept.of(state)

    def _state_at(self, values: Tensor, old: State) -> State:
        with torch.no_grad():
            if self.coordinates is None:
                position = self.potential.position_near(values, old)
            else:
                flat = self.coordinates.to_flat(old.position, old.values)[0]
                flat = self.potential.position_near(values, old._replace(position=flat))
                position = self.coordinates.from_flat(flat, values)[0]
            return self.move.prepare(self._outer(position, values))

    def _advance_eagerly(self) -> None:
        state, self._info, kept, _ = self._run(*self.arguments)
        tree_map(Tensor.copy_, (self.state, self._kept()), copy_tree((state, kept)))

    def _kept(self) -> tuple[Tensor, ...]:
        """A momentum that outlives the transition is left in the noise, to be refreshed there."""
        return (self.arguments[2].normal,) if self._keeps_momentum else ()


def _called(model: Checked, position: Tensor, values: Tensor) -> State:
    """A model that runs eagerly is still called from a compiled transition."""
    if model.program is not None:
        return model(position, values)
    return opaque(model.fn, position, values, name="the model")


def _if_valid(state: State) -> State | None:
    return None if state.failure else state


def report_fallback(
    subject: str, reason: str, settings: ChainSettings, log_level: int = logging.INFO
) -> None:
    logger.log(log_level, "%s is not compiled: %s.", subject, reason)
    if settings.compile is True:
        raise RuntimeError(f'{subject} cannot be compiled: {reason}. Pass compile="auto".')
    settings.warn(
        f"{subject} runs eagerly, which is slower: {reason}. compile=False silences this.",
        PerformanceWarning,
    )
