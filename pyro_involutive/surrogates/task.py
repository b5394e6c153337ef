"""What every stage of learning a surrogate needs to know."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..native import Checked, Compiler
from ..steps.settings import ChainSettings
from .approximation import ModelSplit
from .factory import SamplerFactory
from .settings import TrainingSettings


class Task(NamedTuple):
    factory: SamplerFactory
    split: ModelSplit
    training: TrainingSettings
    settings: ChainSettings
    has_slopes: bool  # whether an example has the exact gradient too

    def compiled(self, fn: Callable[..., Any], *args: Any) -> Checked:
        """No draw depends on its being right, so it stays out of the checks during a run."""
        return self.settings._replace(compiler=Compiler()).compiled(fn, *args)
