"""What every stage of learning a surrogate needs to know."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..native import Checked, Compiler
from ..steps.settings import ChainSettings
from .approximation import ModelSplit
from .factory import MAX_INPUTS, SamplerFactory
from .settings import TrainingSettings


class Task(NamedTuple):
    factory: SamplerFactory
    split: ModelSplit
    training: TrainingSettings
    settings: ChainSettings
    has_slopes: bool  # whether an example has the exact gradient too

    @property
    def is_small(self) -> bool:
        """Whether a Gaussian can have a dense covariance over all the coordinates."""
        return len(self.split.position) <= MAX_INPUTS and not self.factory.has_reference

    def compiled(self, fn: Callable[..., Any], *args: Any) -> Checked:
        """No draw depends on its being right, so it stays out of the checks during a run."""
        return self.settings._replace(compiler=Compiler()).compiled(fn, *args)
