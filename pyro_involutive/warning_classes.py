"""The classes of this package's warnings, by which users can filter them."""

import warnings
from collections.abc import Callable

Warn = Callable[[str, type[Warning]], None]


class PyroInvolutiveWarning(UserWarning):
    """The base of every warning of this package."""


class ConvergenceWarning(PyroInvolutiveWarning):
    """The draws may not represent the posterior, so estimates from them may be wrong."""


class ModelWarning(PyroInvolutiveWarning):
    """The model or its data are probably not what their author meant."""


class PerformanceWarning(PyroInvolutiveWarning):
    """The run is slower than it could be. Its posterior is the same."""


class ResultsWarning(PyroInvolutiveWarning):
    """The results lack something that was asked for, are rounded too coarsely, or could be lost."""


class WarnOnce:
    """Gives each message once, however many chains or segments of a run come across it."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, message: str, category: type[Warning]) -> None:
        if message not in self._given:
            self._given.add(message)
            warnings.warn(message, category, stacklevel=2)
