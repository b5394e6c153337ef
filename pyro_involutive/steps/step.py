"""The one interface of all kernels: a pure function from a state and noise to the next state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from ..moves.accept import Noise, Sizes
from ..posterior.probes import probes
from ..posterior.transform import IDENTITY, Transform
from ..snapshots import Snapshot
from ..tuning.adapter import Adapter, Turn
from .noise import NoiseRows

if TYPE_CHECKING:
    from .metropolis import Metropolis

Params = tuple[Any, ...]
Turns = tuple[Turn, ...]
Diagnostics = dict[str, Any]


class InvalidStart(ValueError):
    """The density cannot be evaluated at the values that a chain was given."""


class Reached(NamedTuple):
    """The trace or the state of a step that has nothing to keep but its values."""

    values: Any
    failure: Any = 0.0


class Step(ABC):
    """A Markov kernel as a pure function, which torch can run and the compiler can trace.

    A step's state is a tree of float64 tensors with two attributes. `values` holds all the latent
    sites in one vector, and `failure` is not zero if the step cannot start from them. Whatever
    warm-up tunes is passed in as `params`, so one program serves for all of a run.

    Steps form a tree through their `parts`. Both the params and the reported turns are tuples with
    an entry for the step itself, followed by those of each part.
    """

    parts: Sequence["Step"] = ()
    adapter: Adapter | None = None
    is_entry_pure = True  # whether `enter` depends on its arguments alone, and so may be compiled

    state: Any  # the tensors in which a runner keeps the current state
    params: Params  # the tensors in which the adapters keep the current tuning
    sizes: Sizes
    idle: Turns  # what it reports of a draw in which it did not run

    @abstractmethod
    def __call__(self, state: Any, params: Params, noise: Noise) -> tuple[Any, Turns]:
        """Make one draw, and return the next state with a report of what happened."""

    @abstractmethod
    def enter(self, values: Any, old: Any) -> Any:
        """Return the state at these values, with nothing cached from the `old` state."""

    @abstractmethod
    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        """Describe the step and its parts, whose `counts` come in the order of their turns."""

    def shown(self, values: Any) -> Any:
        """Map the values of a state, or rows of them, to the form in which `enter` takes them."""
        return values

    def assemble(self) -> None:
        """Bring `state`, `params`, `sizes` and `idle` up to date with the current parts."""
        for part in self.parts:
            part.assemble()

    @property
    def core(self) -> "Step":
        """The step that does the work, which is this one unless it only wraps another."""
        return self

    def walk(self) -> Iterator["Step"]:
        """Yield this step and all that lie within it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    def leaves(self) -> list["Metropolis"]:
        """Return the steps within it that make the moves."""
        return [leaf for part in self.parts for leaf in part.leaves()]

    def adapters(self) -> Iterator[tuple[int, Adapter]]:
        """Yield each adapter in the tree, with the index of the turn that it learns from."""
        index = 0
        for step in self.walk():
            if step.adapter:
                yield index, step.adapter
            index += step.core is step

    def is_due(self) -> bool:
        return any(adapter.is_due() for _, adapter in self.adapters())

    def learn(self, values: Tensor) -> Tensor:
        """Let the first adapter that is due do a piece of its work, and return what it returns."""
        return next(part for part in self.parts if part.is_due()).learn(values)

    def save_adapters(self) -> list[Snapshot]:
        return [adapter.snapshot() for _, adapter in self.adapters()]

    def restore_adapters(self, saved: Sequence[Snapshot]) -> None:
        """Restore each adapter, from the outside in, since one may rebuild the steps within it."""
        for (_, adapter), own in zip(self.adapters(), saved, strict=True):
            adapter.restore(own)

    # A runner calls the remaining methods, and only for the core of the outermost step.

    def probe(self) -> tuple[Any, Params, Noise]:
        """Return arguments for comparing compiled and eager code: a short move from the current
        state, which is sure to be accepted, so that rounding errors cannot grow."""
        normal, uniform = map(self.state.values.new_zeros, self.sizes)
        params = tuple(own and own.shortened() for own in self.params)
        return self.state, params, Noise(probes(normal)[0], uniform)

    def draw_noise(self, rows: NoiseRows, count: int) -> int:
        """Fill up to `count` rows with random numbers, and return how many were filled."""
        rows.fill(count, self.sizes)
        return count

    def supervise(self, run: Callable[[], None]) -> None:
        """Call `run`, which makes a batch of draws."""
        run()


class Transformed(Step):
    """A step whose `inner` step works on other values, such as a Gaussian site's white noise.

    The inner step has been built on the density of those values, so the transform only translates.
    An adapter may replace both the inner step and the transform during warm-up. This step has no
    state, params or turn of its own, so it adds nothing to the work of a draw.
    """

    def __init__(
        self, inner: Step, transform: Transform = IDENTITY, adapter: Adapter | None = None
    ) -> None:
        self.adapter = adapter
        self.install(inner, transform)

    def install(self, inner: Step, transform: Transform = IDENTITY) -> None:
        self.inner, self.transform, self.parts = inner, transform, [inner]

    @property
    def core(self) -> Step:
        return self.inner.core

    def assemble(self) -> None:
        super().assemble()
        inner = self.inner
        self.state, self.params = inner.state, inner.params
        self.sizes, self.idle = inner.sizes, inner.idle

    def __call__(self, state: Any, params: Params, noise: Noise) -> tuple[Any, Turns]:
        return self.inner(state, params, noise)

    def enter(self, values: Tensor, old: Any) -> Any:
        return self.inner.enter(self.transform.inverse(values, values)[0], old)

    def shown(self, values: Tensor) -> Tensor:
        return self.transform.forward(values := self.inner.shown(values), values)[0]

    def learn(self, values: Tensor) -> Tensor:
        if self.adapter and self.adapter.is_due():
            return self.adapter.learn(values)
        found = self.inner.learn(inner := self.transform.inverse(values, values)[0])
        return values if found is inner else self.transform.forward(found, found)[0]

    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        return self.inner.diagnostics(counts) | (self.adapter.summary() if self.adapter else {})
