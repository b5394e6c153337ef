"""A continuous kernel on whichever structure the chain is in."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from ..snapshots import Snapshot, Stateful, plain, tensors
from ..target.density import Density
from ..target.layout import Values
from ..target.structures import fixed_at, tracing_obstacle, visit_at
from ..tuning.pace import Settings
from ..tuning.ragged import SharedTuning, StructureTuner
from ..tuning.tuner import Report
from .chain import Chain, Conditions, Sampler

MAX_STRUCTURES = 128

Shapes = tuple[tuple[str, torch.Size], ...]


class PerStructure(Stateful):
    """Keeps a chain for each recent structure, and compiles it on its second use.

    All of them share one tuning, so that it does not matter which ones are in the cache.
    """

    _saved = ("_shared", "_paths")

    def __init__(
        self,
        sampler: Callable[[Density, Values], Sampler | None],
        settings: Settings,
        density: Density,
        start: Values,
        conditions: Conditions,
    ) -> None:
        self._sampler, self._density, self._conditions = sampler, density, conditions
        self._shared = SharedTuning(settings, conditions.warmup_steps, next(iter(start.values())))
        self._chains: OrderedDict[Any, tuple[Values, Chain | None]] = OrderedDict()
        self._constants: OrderedDict[Shapes, list[str]] = OrderedDict()
        self._paths: dict[str, int] = dict.fromkeys(("native", "mixed", "eager"), 0)
        self._chain: Chain | None
        self._values: Values
        self.move_to(start)

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        if self._chain is None:
            return {name: value.to(dtype, copy=True) for name, value in self._values.items()}
        return self._chain.values(dtype)

    def move_to(self, values: Values) -> None:
        if not self._enter(values) and self._chain is not None:
            self._chain.move_to(values)

    def step(self) -> Report:
        chain = self._chain
        if chain is None:  # Nothing here is this kernel's to move.
            return {"accepted": 1.0, "failure": 0.0}
        assert isinstance(chain.tuner, StructureTuner)
        if chain.tuner.uses == 1 and self._conditions.compile:
            chain.engine.compile(self._conditions.compile)
        chain.tuner.refresh()
        self._paths[chain.engine.path] += 1
        return chain.step()

    def leap(self, most: int) -> None:
        return None

    def end_warmup(self) -> None:
        self._shared.is_frozen = True
        self._paths = dict.fromkeys(self._paths, 0)
        if self._chain is not None:
            self._chain.end_warmup()

    def step_size(self) -> float:
        return self._shared.pacer.summary()["step size"]

    def diagnostics(self) -> dict[str, Any]:
        chains = [chain.diagnostics() for _, chain in self._chains.values() if chain]
        usual = max(self._paths, key=self._paths.__getitem__)
        reasons = (chain["fallback reason"] for chain in chains if chain["path"] == usual)
        return self._shared.pacer.summary() | {
            "path": usual,
            "draws by path": dict(self._paths),
            "cached structures": len(self._chains),
            "fallback reason": next(reasons, None),
            "callbacks": sorted({name for chain in chains for name in chain["callbacks"]}),
        }

    def snapshot(self) -> Snapshot:
        """The cache is part of it, since compiled and eager code round differently."""
        cache = plain(list(self._chains.values()))
        return super().snapshot() | {"cache": cache, "values": plain(self._values)}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        like = next(iter(self._values.values()))
        for example, state in saved["cache"]:
            self._enter(tensors(example, like))
            if (chain := self._chain) is not None:
                chain.restore(state)
                is_due = state["tuner"]["uses"] > 1 and self._conditions.compile
                if is_due and not chain.engine.mode:
                    chain.engine.compile(self._conditions.compile)
        self._values = tensors(saved["values"], like)

    def _enter(self, values: Values) -> bool:
        """Take up the chain for the structure of `values`, and say whether it is a new one."""
        shapes = tuple(sorted((name, value.shape) for name, value in values.items()))
        constants = _cached(self._constants, shapes, lambda: self._deciding_sites(values))
        key = (shapes, *(tuple(values[name].flatten().tolist()) for name in constants))
        self._values, is_new = values, key not in self._chains
        _, self._chain = _cached(
            self._chains, key, lambda: (values, self._new_chain(values, constants))
        )
        return is_new

    def _deciding_sites(self, values: Values) -> list[str]:
        """The fewest discrete sites that must be constants for the model to be traced."""
        if not self._conditions.compile:
            return []
        there = visit_at(self._density, values)
        discrete = sorted(values.keys() - there.scored.supports.keys())
        scalars = [name for name in discrete if values[name].numel() == 1]
        options: list[list[str]] = [[], scalars, discrete]
        return next(
            (x for x in options if not tracing_obstacle(fixed_at(self._density, there, x), values)),
            [],
        )

    def _new_chain(self, values: Values, constants: list[str]) -> Chain | None:
        sampler = self._sampler(
            fixed_at(self._density, visit_at(self._density, values), constants), values
        )
        if sampler is None:
            return None
        tuner = partial(StructureTuner, self._shared, sampler.potential.layout)
        return Chain(
            replace(sampler, tuner=tuner), values, self._conditions._replace(compile=False)
        )


def _cached(cache: OrderedDict[Any, Any], key: Any, make: Callable[[], Any]) -> Any:
    if key not in cache:
        cache[key] = make()
        if len(cache) > MAX_STRUCTURES:
            cache.popitem(last=False)
    cache.move_to_end(key)
    return cache[key]
