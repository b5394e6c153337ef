"""Comparisons of a running chain's compiled code with torch, in a small share of its time."""

import time

from ..native import DIFFERS
from ..posterior.potential import Potential
from ..steps.settings import ChainSettings

TIME_SHARE = 0.01
FIRST_DELAY = 1.0  # seconds; compiling has just compared everything


class SpotChecks:
    """They use no random numbers and no solves, so their timing cannot change the draws."""

    def __init__(self, settings: ChainSettings) -> None:
        self._settings, self.compiler = settings, settings.compiler
        self._due, self._agreed_at = time.perf_counter() + FIRST_DELAY, 0

    def check_if_due(self, draws: int | None) -> None:
        if time.perf_counter() >= self._due:
            self.check(draws)

    def check(self, draws: int | None) -> None:
        """`draws` counts the transitions since warm-up, and is None before its end."""
        start = time.perf_counter()
        if not self.compiler.agrees():
            if draws is not None:
                raise RuntimeError(
                    f"Compiled and eager code give different results at draw {draws}. They last "
                    f"agreed at draw {self._agreed_at}, so draws {self._agreed_at + 1} to {draws} "
                    "are in doubt, and earlier ones may be. If the model's data changed during the "
                    "run, call kernel.clear_cache() after each change. If not, pass compile=False."
                )
            self.fall_back(DIFFERS)
        self._agreed_at = draws or 0
        self._due = start + (time.perf_counter() - start) / TIME_SHARE

    def fall_back(self, reason: str) -> None:
        self.compiler.fall_back(reason)
        self._settings.report_fallback("The model", reason)

    def follow_data(self) -> None:
        """Compiled code holds a copy of the data, which a caller may have changed in place."""
        models = [x for x in self.compiler.programs() if isinstance(x.fn, Potential)][:1]
        if not all(model.agrees(model.example) for model in models):
            self.compiler.recompile()
            if self.compiler.reason or not all(model.agrees(model.example) for model in models):
                self.fall_back(self.compiler.reason or DIFFERS)
