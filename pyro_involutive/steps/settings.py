"""How a chain is to be run, whatever its kernel."""

import logging
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from ..moves.accept import Rule, metropolis
from ..native import Checked, Compiler
from ..warning_classes import PerformanceWarning, Warn
from ..workers import Workers

logger = logging.getLogger(__name__)

CompileMode = bool | Literal["auto"]


class ChainSettings(NamedTuple):
    """What the driver and the kernel's common arguments say about one chain."""

    warmup_steps: int
    warn: Warn
    compiler: Compiler
    compile: CompileMode = "auto"
    rule: Rule = metropolis
    workers: Workers | None = None  # for the solves that train a surrogate
    is_start_given: bool = False
    chains: int = 1  # that share what this one learns

    def compiled(self, fn: Callable[..., Any], *args: Any) -> Checked:
        """Compile a function other than a transition, whose falling back needs no warning."""
        return self.compiler.compile(fn, *args) if self.compile else Checked(fn, args)

    def report_fallback(self, subject: str, reason: str, log_level: int = logging.INFO) -> None:
        """Warn that something runs eagerly, or raise an error under `compile=True`."""
        logger.log(log_level, "%s is not compiled: %s.", subject, reason)
        if self.compile is True:
            raise RuntimeError(f'{subject} cannot be compiled: {reason}. Pass compile="auto".')
        self.warn(
            f"{subject} runs eagerly, which is slower: {reason}. compile=False silences this.",
            PerformanceWarning,
        )
