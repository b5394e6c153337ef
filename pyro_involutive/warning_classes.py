"""The classes of this package's warnings, by which users can filter them."""

import warnings
from collections.abc import Callable

Warn = Callable[[str, type[Warning]], None]


class PyroInvolutiveWarning(UserWarning):
    """The base class of every warning that this package gives.

    It is a `UserWarning`. Filter on it to treat all of the package's warnings alike, or on one of
    its four subclasses to pick a kind.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", pi.PyroInvolutiveWarning)  # Raise each as an exception.
    """


class ConvergenceWarning(PyroInvolutiveWarning):
    """A warning that the draws may not represent the posterior.

    Estimates from them may be wrong. It is given for divergences, a high R-hat, a low effective
    sample size and a chain that never moved, among other signs. The message says what to try. A run
    without this warning may still have missed a mode.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", pi.ConvergenceWarning)  # Let a doubtful run fail.
    """


class ModelWarning(PyroInvolutiveWarning):
    """A warning that the model or its data are probably not what their author meant.

    It is given, for example, if broadcasting counts each observation several times, or if the
    likelihood depends on no latent site. The run goes on with the model as it is written.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("error", pi.ModelWarning)  # Stop before such a model is sampled.
    """


class PerformanceWarning(PyroInvolutiveWarning):
    """A warning that the run is slower than it could be.

    It is given, for example, if the model cannot be compiled, or if a learned surrogate does not
    pay and is dropped. The posterior is the same, so the warning is safe to ignore.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("ignore", pi.PerformanceWarning)
    """


class ResultsWarning(PyroInvolutiveWarning):
    """A warning that the results are incomplete or at risk.

    They may lack something that was asked for, as after an interruption. They may be rounded too
    coarsely, as float32 draws of a very narrow posterior are. Or they could be lost, as when a
    checkpoint's folder cannot be locked.

    Examples:
        >>> import warnings
        >>> warnings.simplefilter("always", pi.ResultsWarning)  # Show it again for every run.
    """


class WarnOnce:
    """Gives each message once, however many chains or segments of a run come across it."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def __call__(self, message: str, category: type[Warning]) -> None:
        if message not in self._given:
            self._given.add(message)
            warnings.warn(message, category, stacklevel=2)
