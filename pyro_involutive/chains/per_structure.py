"""A continuous kernel on whichever structure the chain is in."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from ..caching import cached
from ..posterior.density import Density
from ..posterior.layout import Values, copied
from ..posterior.potential import Potential
from ..posterior.structures import fixed_at, scored_trace_at, tracing_obstacle
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.shared import SharedTuning, StructureTuner
from ..tuning.trajectory import TuningSettings
from ..tuning.tuner import Info
from .block import Block
from .chain import Chain, ChainSettings
from .metropolis import MetropolisChain
from .samplers import Sampler

MAX_STRUCTURES = 128

Entry = tuple[Values, MetropolisChain | None]  # values of a structure, and its chain if it has one


class PerStructureChain(Chain):
    """Keeps a chain for each recent structure, and compiles it on its second use.

    All of them share one tuning, so that it does not matter which ones are in the cache.
    """

    _saved = saved_as(_shared="shared", _paths="paths")

    def __init__(
        self,
        block: Block,
        sampler: Callable[[Values, Potential], Sampler],
        tuning: TuningSettings,
        density: Density,
        start: Values,
        settings: ChainSettings,
    ) -> None:
        self._block, self._sampler = block, sampler
        self._density, self._settings = density, settings
        self._shared = SharedTuning(tuning, settings.warmup_steps, next(iter(start.values())))
        self._chains: OrderedDict[Any, Entry] = OrderedDict()
        self._constants: OrderedDict[Any, list[str]] = OrderedDict()
        self._paths: dict[str, int] = dict.fromkeys(("native", "mixed", "eager"), 0)
        self._chain: MetropolisChain | None
        self._values: Values
        self.move_to(start)

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return copied(self._values, dtype) if self._chain is None else self._chain.values(dtype)

    def move_to(self, values: Values) -> None:
        if not self._enter(values) and self._chain is not None:
            self._chain.move_to(values)

    def step(self) -> Info:
        chain = self._chain
        if chain is None:  # Nothing here is this kernel's to move.
            return {"accepted": 1.0, "failure": 0.0}
        assert isinstance(chain.tuner, StructureTuner)
        if chain.tuner.uses == 1 and self._settings.compile:
            chain.transition.compile(self._settings.compile)
        chain.tuner.refresh()
        self._paths[chain.transition.path] += 1
        return chain.step()

    def end_warmup(self) -> None:
        self._shared.is_frozen = True
        self._paths = dict.fromkeys(self._paths, 0)
        if self._chain is not None:
            self._chain.end_warmup()

    def step_size(self) -> float:
        return self._shared.trajectory.summary()["step size"]

    def diagnostics(self) -> dict[str, Any]:
        chains = [chain.diagnostics() for _, chain in self._chains.values() if chain]
        usual = max(self._paths, key=self._paths.__getitem__)
        reasons = (chain["fallback reason"] for chain in chains if chain["path"] == usual)
        return self._shared.trajectory.summary() | {
            "path": usual,
            "draws by path": dict(self._paths),
            "cached structures": len(self._chains),
            "fallback reason": next(reasons, None),
            "callbacks": sorted({name for chain in chains for name in chain["callbacks"]}),
        }

    def snapshot(self) -> Snapshot:
        """It includes the cache, which decides when compiled code and its rounding take over."""
        cache = plain(list(self._chains.values()))
        return super().snapshot() | {"cache": cache, "values": plain(self._values)}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        like = next(iter(self._values.values()))
        for example, state in saved["cache"]:
            self._enter(tensors(example, like))
            if (chain := self._chain) is not None:
                chain.restore(state)
                is_due = state["tuner"]["uses"] > 1 and self._settings.compile
                if is_due and not chain.transition.settings.compile:
                    chain.transition.compile(self._settings.compile)
        self._values = tensors(saved["values"], like)

    def _enter(self, values: Values) -> bool:
        """Take up the chain for the structure of `values`, and say whether it is a new one."""
        shapes = tuple(sorted((name, value.shape) for name, value in values.items()))
        find_constants = partial(self._deciding_sites, values)
        constants = cached(self._constants, shapes, find_constants, MAX_STRUCTURES)
        key = (shapes, *(tuple(values[name].flatten().tolist()) for name in constants))
        self._values, is_new = values, key not in self._chains
        make = partial(self._new_chain, values, constants)
        _, self._chain = cached(self._chains, key, make, MAX_STRUCTURES)
        return is_new

    def _deciding_sites(self, values: Values) -> list[str]:
        """The fewest discrete sites that must be constants for the model to be traced."""
        if not self._settings.compile:
            return []
        there = scored_trace_at(self._density, values)
        discrete = sorted(values.keys() - there.scored.supports.keys())
        scalars = [name for name in discrete if values[name].numel() == 1]
        for names in ([], scalars, discrete):
            if not tracing_obstacle(fixed_at(self._density, there, names), values):
                return names
        return []

    def _new_chain(self, values: Values, constants: list[str]) -> Entry:
        density = fixed_at(self._density, scored_trace_at(self._density, values), constants)
        if not any(values[name].numel() for name in self._block.continuous_sites(density)):
            return values, None
        sampler = self._sampler(values, self._block.potential(density, values))
        tuner = partial(StructureTuner, self._shared, sampler.potential.layout)
        settings = self._settings._replace(compile=False)
        return values, MetropolisChain(replace(sampler, tuner=tuner), values, settings)
