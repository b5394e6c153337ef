"""A continuous kernel on whichever structure the chain is in."""

import logging
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..caching import cached
from ..posterior.density import Density
from ..posterior.layout import Packed, Values
from ..posterior.potential import Potential
from ..posterior.structures import fixed_at, scored_trace_at, tracing_obstacle
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.shared import SharedTuning, StructureTuner
from ..tuning.trajectory import TuningSettings
from ..tuning.tuner import Info, in_words
from .block import Block
from .chain import Chain, ChainSettings
from .metropolis import MetropolisChain
from .samplers import Sampler

logger = logging.getLogger(__name__)

MAX_STRUCTURES = 128
# Eager evaluations of one structure, which take about as long as tracing it, and then compiling it.
TRACE_AFTER, LOAD_AFTER = 50, 120

Entry = tuple[Values, MetropolisChain | None]  # values of a structure, and its chain if it has one


class PerStructureChain(Chain):
    """Keeps a chain for each recent structure, and compiles it once that should pay.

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
        self._constants: OrderedDict[Any, tuple[list[str], Tensor]] = OrderedDict()
        self._paths: dict[str, int] = dict.fromkeys(("native", "mixed", "eager"), 0)
        self._chain: MetropolisChain | None
        self._entered: Packed
        if settings.compile:
            logger.info(
                "The model may change its structure, so each structure runs eagerly for its first "
                "%d evaluations, and is compiled then if it can be.",
                LOAD_AFTER,
            )
        self.move_to(start)

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return self.packed().values(dtype)

    def move_to(self, values: Values) -> None:
        self.move_to_packed(Packed.of(values))

    def packed(self) -> Packed:
        return self._entered if self._chain is None else self._chain.packed()

    def move_to_packed(self, packed: Packed) -> None:
        if not self._enter(packed) and self._chain is not None:
            self._chain.move_to_packed(packed)

    def step(self) -> Info:
        chain = self._chain
        if chain is None:  # Nothing here is this kernel's to move.
            return {"accepted": 1.0, "failure": 0.0}
        assert isinstance(chain.tuner, StructureTuner)
        chain.tuner.refresh()
        self._paths[chain.transition.path] += 1
        info, before = chain.step(), chain.tuner.evaluations
        if before < LOAD_AFTER:
            chain.tuner.evaluations += 1 + int(info["exact values"])
            self._compile(chain, before)
        return info

    def end_warmup(self) -> None:
        self._shared.is_frozen = True
        self._paths = dict.fromkeys(self._paths, 0)
        if self._chain is not None:
            self._chain.end_warmup()

    def log_tuning(self) -> None:
        tuning = in_words(self._shared.trajectory.summary(), "one scale for each site")
        logger.info("Warm-up ends for all the structures of the model with %s.", tuning)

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
        return super().snapshot() | {"cache": cache, "values": plain(self._entered.values())}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        like = self._entered.flat
        for example, state in saved["cache"]:
            self._enter(Packed.of(tensors(example, like)))
            if (chain := self._chain) is not None:
                assert isinstance(chain.tuner, StructureTuner)
                before = chain.tuner.evaluations
                chain.restore(state)
                self._compile(chain, before)
        self._entered = Packed.of(tensors(saved["values"], like))

    def _compile(self, chain: MetropolisChain, before: int) -> None:
        """Take the steps that have become due since the chain had made so many evaluations."""
        assert isinstance(chain.tuner, StructureTuner)
        if self._settings.compile and before < TRACE_AFTER <= chain.tuner.evaluations:
            chain.transition.start_compiling(self._settings.compile)
        if self._settings.compile and before < LOAD_AFTER <= chain.tuner.evaluations:
            chain.transition.finish_compiling()

    def _enter(self, packed: Packed) -> bool:
        """Take up the chain for the structure of some values, and say whether it is a new one."""
        shapes, find_constants = str(packed.layout), partial(self._find_constants, packed)
        constants, places = cached(self._constants, shapes, find_constants, MAX_STRUCTURES)
        key = (shapes, *packed.flat[places].tolist())
        self._entered, is_new = packed, key not in self._chains
        make = partial(self._new_chain, packed, constants)
        _, self._chain = cached(self._chains, key, make, MAX_STRUCTURES)
        return is_new

    def _find_constants(self, packed: Packed) -> tuple[list[str], Tensor]:
        """The deciding sites, and where their values are."""
        names = self._deciding_sites(packed.values())
        places = packed.layout.unpack(torch.arange(len(packed.flat), device=packed.flat.device))
        return names, Packed.of({name: places[name] for name in names}).flat.long()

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

    def _new_chain(self, packed: Packed, constants: list[str]) -> Entry:
        values = packed.values()
        density = fixed_at(self._density, scored_trace_at(self._density, values), constants)
        if not any(values[name].numel() for name in self._block.continuous_sites(density)):
            return values, None
        sampler = self._sampler(values, self._block.potential(density, values))
        tuner = partial(StructureTuner, self._shared, sampler.potential.layout)
        settings = self._settings._replace(compile=False)
        return values, MetropolisChain(replace(sampler, tuner=tuner), values, settings)
