"""How a kernel becomes a ladder: it runs alone until it has learned all that it will."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..posterior.density import Density
from ..posterior.extension import Extension
from ..posterior.layout import Values
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..steps.block import Block
from ..steps.settings import ChainSettings
from ..steps.step import Step, Transformed
from ..tuning.adapter import FOREVER, Adapter, Turn
from .adaptation import STARTS, Adaptation
from .ladder import CAPACITY
from .modes import ModeFitter
from .path import Path
from .scan import Scan

MakeStep = Callable[[Density, Values, ChainSettings], Step]


class Pilot(Adapter):
    """Runs the kernel's step on the posterior, and then installs a `Scan` of that step.

    The pilot run gives the kernel's own adapters the draws from which they learn coordinates or a
    surrogate, which all the rungs then share. It costs as much as one rung, so its draws come on
    top of those of warm-up.
    """

    _saved = saved_as(path="path", _time="time")

    def __init__(
        self,
        make: MakeStep,
        blocks: Sequence[Block],
        rungs: int | None,
        density: Density,
        start: Values,
        settings: ChainSettings,
    ) -> None:
        self.path = path = Path(density, start, blocks)
        self._rungs, self._settings, self._time, self._sd = rungs, settings, 0, Values()
        owners = ([b for b in blocks if b.updates(name)] for name in path.charts)
        self._has_gradient = all(any(block.needs_gradient for block in own) for own in owners)
        self._inner = make(path.tempered, path.completed(start), settings)
        self._slot = Transformed(self._inner, adapter=self)
        extension = Extension(density.layout, path.density.layout, path.completed)
        self.step = Transformed(self._slot, extension)

    def has_plans(self) -> bool:
        return self._slot.inner is self._inner

    def finished_adapters(self) -> list[Adapter]:
        """Return the kernel's own adapters once the ladder has taken their place, or else none."""
        return [] if self.has_plans() else [adapter for _, adapter in self._inner.adapters()]

    def held_for(self) -> int:
        return self._settings.warmup_steps - self._time if self.has_plans() else FOREVER

    def adapt(self, turns: Turn) -> None:
        self._time += len(turns.info.accepted)

    def is_due(self) -> bool:
        if not self.has_plans() or self._inner.is_due():
            return False
        return not (self.held_for() and any(x.has_plans() for _, x in self._inner.adapters()))

    def learn(self, values: Tensor) -> Tensor:
        for _, adapter in self._inner.adapters():
            adapter.end_warmup()
        self.path.widen(self.path.density.layout.unpack(values))
        self._install(values).begin(values, self._sd)
        return values

    def reset(self, sd: Values) -> None:
        self._sd = sd

    def snapshot(self) -> Snapshot:
        inner = None if self.has_plans() else (self._inner.save_adapters(), self._origin)
        return super().snapshot() | plain({"sd": self._sd, "inner": inner})

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        self._sd = tensors(saved["sd"], self.path.target)
        if saved["inner"] and self.has_plans():
            self._inner.restore_adapters(saved["inner"][0])
            self._install(tensors(saved["inner"][1], self.path.target))

    def _install(self, values: Tensor) -> Adaptation:
        self._origin, path, inner = values, self.path, self._inner
        inner.assemble()
        is_compiled = all(leaf.compilation.path != "eager" for leaf in inner.leaves())
        settings = self._settings._replace(compile=is_compiled)
        scan = Scan(path, inner, values, max(self._rungs or CAPACITY, STARTS), settings)
        fitter = ModeFitter(path, path.density.layout.unpack(values), self._has_gradient, settings)
        scan.adapter = adaptation = Adaptation(scan, fitter, settings.warmup_steps, self._rungs)
        self._slot.install(scan)
        return adaptation
