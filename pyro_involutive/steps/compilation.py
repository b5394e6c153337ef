"""Compiling a model and the transition that calls it, in stages so that nothing waits idly."""

import logging
from collections.abc import Callable
from typing import Any

from ..native import MAX_OPERATIONS, TOO_LONG, Checked, Program
from ..posterior.layout import quoted
from ..posterior.probes import probes
from ..posterior.structures import with_other_discrete_values
from .settings import ChainSettings, CompileMode
from .step import Diagnostics
from .target import Target

logger = logging.getLogger(__name__)

MAX_EAGER_INSIDE = 5000  # operations of an eager model; beside more the transition costs nothing


class Compilation:
    """The programs of one move. `probe` gives the transition's arguments for a comparison."""

    def __init__(
        self, target: Target, transition: Checked, probe: Callable[[], Any], settings: ChainSettings
    ) -> None:
        self._potential, self._model, self._transition = target.potential, target.model, transition
        self._probe, self.settings = probe, settings
        self._is_waiting = False  # for the C compiler to finish the transition
        # A model that changes its structure is compiled once for each, which is frequent.
        is_only_structure = self._potential.density.constants is None
        self._log_level = logging.INFO if is_only_structure else logging.DEBUG

    @property
    def program(self) -> Program | None:
        """The compiled transition, if there is one. It waits for the C compiler."""
        if self._is_waiting:
            self._finish_transition()
        return self._transition.program

    @property
    def path(self) -> str:
        """Which code runs. "mixed" is an eager transition around a compiled model."""
        return "eager" if not self._model.program else "native" if self.program else "mixed"

    def diagnostics(self) -> Diagnostics:
        program = self._model.program and (self.program or self._model.program)
        return {
            "path": self.path,
            "fallback reason": self._model.reason or self._transition.reason,
            "callbacks": program.callbacks if program else [],
        }

    def start(self, mode: CompileMode) -> None:
        """Trace both, and go on eagerly while the C compiler runs."""
        self.settings = self.settings._replace(compile=mode)
        compiler, arguments = self.settings.compiler, self._probe()
        if self._potential.operations > MAX_OPERATIONS:  # A trace takes long to find that out.
            self._model.fall_back(TOO_LONG)
            return
        compiler.start(self._model, (arguments[0].point.position, arguments[0].values))
        if self._model.program is not None:
            compiler.start(self._transition, arguments)
            self._model.postpone()
            self._transition.postpone()

    def finish(self, waits: bool = True) -> None:
        """Compare the programs with torch, and put them to use. Unless it `waits`, the search for a
        start can use the model while the C compiler is still at the transition."""
        compiler, model, point = self.settings.compiler, self._model, self._probe()[0].point
        if model.is_postponed:
            position = point.position + 1e-3 * probes(point.position)[0]
            others = with_other_discrete_values(self._potential.density, point.values)
            compiler.finish(model, *((position, values) for values in (point.values, *others)))
        if model.reason:
            self._transition.fall_back(model.reason)
            subject = self._potential.subject.capitalize()
            self.settings.report_fallback(subject, model.reason, self._log_level)
            is_quick = self._potential.operations < MAX_EAGER_INSIDE
            if is_quick and self._potential.density.constants is None:
                compiler.start(self._transition, self._probe())
                self._transition.finish(self._probe())
        elif waits:
            self._finish_transition()
        else:
            self._is_waiting = True

    def _finish_transition(self) -> None:
        self._is_waiting, transition = False, self._transition
        if reason := self.settings.compiler.reason:
            transition.fall_back(reason)
        transition.finish(self._probe())
        if transition.reason and not reason:
            self.settings.report_fallback("The transition", transition.reason, self._log_level)
        elif program := transition.program:
            sites = quoted(list(self._potential.layout.shapes))
            logger.log(
                self._log_level,
                "%s and the transition%s are compiled to machine code%s.",
                self._potential.subject.capitalize(),
                f" of site {sites}" if sites else "",
                f", apart from calls of {quoted(program.callbacks)}" if program.callbacks else "",
            )
