"""What every running chain can do, and the settings under which it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from ..moves.accept import Rule, metropolis
from ..moves.mass import Scale
from ..native import Checked, Compiler
from ..posterior.layout import Layout, Packed, Values
from ..snapshots import VERSION, Stateful, saved_as
from ..tuning.tuner import Info
from ..warning_classes import Warn
from ..workers import Workers

CompileMode = bool | Literal["auto"]
Infos = dict[str, np.ndarray]  # an `Info` with one entry for each of several draws


class InvalidStart(ValueError):
    """The density cannot be evaluated at the values that a chain was given."""


class ChainSettings(NamedTuple):
    """How a chain is to be run, whatever its kind."""

    warmup_steps: int
    warn: Warn
    compiler: Compiler
    compile: CompileMode = "auto"
    rule: Rule = metropolis
    workers: Workers | None = None  # for the solves that train a surrogate
    is_start_given: bool = False
    chains: int = 1  # that share what this one learns
    learns_coordinates: bool = True  # The rungs of a ladder must all have the same ones.
    version: int = VERSION  # A run that began under an older format keeps the defaults of then.

    def compiled(self, fn: Callable[..., Any], *args: Any) -> Checked:
        """For work outside the transition, whose falling back needs no warning."""
        return self.compiler.compile(fn, *args) if self.compile else Checked(fn, args)


class Draws(NamedTuple):
    """Consecutive draws, along the first axis of each tensor and array."""

    values: Values
    infos: Infos


class Chain(Stateful, ABC):
    """A Markov chain on the model's own, constrained values."""

    @abstractmethod
    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        """The current values, in new tensors."""

    @abstractmethod
    def move_to(self, values: Values) -> None: ...

    @abstractmethod
    def step(self) -> Info: ...

    @abstractmethod
    def end_warmup(self) -> None:
        """Stop all tuning."""

    @abstractmethod
    def diagnostics(self) -> dict[str, Any]: ...

    def packed(self) -> Packed:
        """The values as blocks hand them on. A chain that keeps them flat does that quicker."""
        return Packed.of(self.values())

    def move_to_packed(self, packed: Packed) -> None:
        self.move_to(packed.values())

    def step_many(self, most: int) -> Draws | None:
        """After warm-up, take up to `most` steps in one call of compiled code, if possible."""
        return None

    def warm_up_many(self, most: int) -> Draws | None:
        """The same in warm-up, as far as the tuning stays the same."""
        return None

    def count(self, infos: Infos) -> None:
        """Take note of some draws from `step_many` that the driver has kept."""
        for part in self.parts():
            part.count(infos)

    def in_sweep(self) -> Any:
        """After warm-up, its `Part` of a compiled sweep, if its steps need no Python."""
        return None

    def parts(self) -> list["Chain"]:
        """The chains that this one is made of. By default they answer the questions below."""
        return []

    def step_size(self) -> float | None:
        return next(filter(None, (part.step_size() for part in self.parts())), None)

    def scales(self) -> list[tuple[Layout, Scale]]:
        """The mass matrices of those parts that have one, each with the sites that it covers."""
        return [pair for part in self.parts() for pair in part.scales()]

    def reset_tuning(self, sd: Values) -> None:
        """Tune afresh, from these scales of the sites' coordinates where it knows them."""
        for part in self.parts():
            part.reset_tuning(sd)

    def log_tuning(self) -> None:
        """Log the step size, trajectory length and mass matrix that warm-up has ended with."""
        for part in self.parts():
            part.log_tuning()

    def has_collapsed(self) -> bool:
        """Whether warm-up has shrunk some move to nothing."""
        return any(part.has_collapsed() for part in self.parts())

    def is_learning(self) -> bool:
        """Whether a surrogate has yet to be learned."""
        return any(part.is_learning() for part in self.parts())

    def progress(self) -> dict[str, str]:
        """How far its learning has come, for a progress bar."""
        return {name: text for part in self.parts() for name, text in part.progress().items()}

    def branch(self, index: int) -> None:
        """Go to the start of the chain with this index, among those that share what it learned."""
        for part in self.parts():
            part.branch(index)

    def learn(self) -> bool:
        """Do a piece of the training that is due before the next step, and say if any was due.

        Training can take hours, so a driver may run it in pieces and save between them.
        """
        return any(part.learn() for part in self.parts())


class DelegatingChain(Chain):
    """A chain that leaves to an inner one whatever it does not override."""

    _saved = saved_as(inner="inner")

    def __init__(self, inner: Chain) -> None:
        self.inner = inner

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return self.inner.values(dtype)

    def move_to(self, values: Values) -> None:
        self.inner.move_to(values)

    def step(self) -> Info:
        return self.inner.step()

    def end_warmup(self) -> None:
        self.inner.end_warmup()

    def diagnostics(self) -> dict[str, Any]:
        return self.inner.diagnostics()

    def parts(self) -> list[Chain]:
        return [self.inner]


class EmptyChain(Chain):
    """The chain of a model with nothing to sample."""

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return {}

    def move_to(self, values: Values) -> None:
        pass

    def step(self) -> Info:
        return {"accepted": 1.0, "failure": 0.0}

    def end_warmup(self) -> None:
        pass

    def diagnostics(self) -> dict[str, Any]:
        return {"path": "eager", "fallback reason": "there is no latent site", "callbacks": []}
