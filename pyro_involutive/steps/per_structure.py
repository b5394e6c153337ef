"""A continuous kernel on whichever structure the chain is in."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..caching import cached
from ..moves.accept import Noise
from ..moves.info import Info
from ..posterior.density import Density
from ..posterior.layout import Packed, Values
from ..posterior.potential import Potential
from ..posterior.structures import fixed_at, scored_trace_at, tracing_obstacle
from ..snapshots import Snapshot, plain, saved_as, tensors
from ..tuning.adapter import Turn, in_words
from ..tuning.shared import SharedTuning, StructureTuner
from ..tuning.trajectory import TuningSettings
from .block import Block
from .dispatch import Dispatcher
from .metropolis import Metropolis
from .runner import Runner
from .samplers import Sampler
from .settings import ChainSettings
from .step import Diagnostics, Params, Reached, Turns

logger = logging.getLogger(__name__)

MAX_STRUCTURES = 128
# Eager evaluations of one structure, which take about as long as tracing it, and then compiling it.
TRACE_AFTER, LOAD_AFTER = 50, 120


@dataclass
class Structure:
    """The chain of one structure. It has no runner if it has no site for the kernel to move."""

    example: Values
    runner: Runner | None
    evaluations: int = 0  # which are counted until it is compiled


class PerStructure(Dispatcher):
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
        super().__init__(start)
        self._block, self._sampler = block, sampler
        self._density, self._settings = density, settings
        self._shared = SharedTuning(tuning, settings.warmup_steps, next(iter(start.values())))
        self._structures: OrderedDict[Any, Structure] = OrderedDict()
        self._constants: OrderedDict[Any, tuple[list[str], Tensor]] = OrderedDict()
        self._paths: dict[str, int] = dict.fromkeys(("native", "mixed", "eager"), 0)
        if settings.compile:
            logger.info(
                "The model may change its structure, so each structure runs eagerly for its first "
                "%d evaluations, and is compiled then if it can be.",
                LOAD_AFTER,
            )
        self._select(self.state.values)

    def __call__(self, state: Reached, params: Params, noise: Noise) -> tuple[Reached, Turns]:
        structure, (info, trace) = self._current, self.idle[0]
        if (runner := structure.runner) is None:
            return state, (Turn(info._replace(had_turn=1.0, accepted=1.0), trace),)
        (leaf,) = runner.leaves
        assert isinstance(leaf.adapter, StructureTuner)
        leaf.adapter.refresh()
        self._paths[leaf.compilation.path] += 1
        runner.is_warm = self._shared.is_frozen
        info = Info._make(runner.run(1).table[0, :, 0].tolist())
        if structure.evaluations < LOAD_AFTER:
            self._count(structure, structure.evaluations + 1 + int(info.exact_values))
        return Reached(Packed(runner.layout, runner.flat.clone())), (Turn(info, trace),)

    def enter(self, values: Packed, old: Reached) -> Reached:
        if not self._select(values) and (runner := self._current.runner):
            is_alike = str(values.layout) == str(runner.layout)  # It may lack an empty site.
            runner.enter(values.flat if is_alike else runner.layout.pack(values.values()))
        return Reached(values)

    def end_warmup(self) -> None:
        self._shared.is_frozen = True
        self._paths = dict.fromkeys(self._paths, 0)

    def describe(self) -> list[str]:
        tuning = in_words(self._shared.trajectory.summary(), "one scale for each site")
        return [f"all the structures of the model with {tuning}"]

    def step_size(self) -> float:
        return self._shared.trajectory.summary()["step size"]

    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        chains = [x.runner.diagnostics() for x in self._structures.values() if x.runner]
        usual = max(self._paths, key=self._paths.__getitem__)
        reasons = (chain["fallback reason"] for chain in chains if chain["path"] == usual)
        own = {
            "path": usual,
            "draws by path": dict(self._paths),
            "cached structures": len(self._structures),
            "fallback reason": next(reasons, None),
            "callbacks": sorted({name for chain in chains for name in chain["callbacks"]}),
        }
        return next(counts) | self._shared.trajectory.summary() | own

    def snapshot(self) -> Snapshot:
        """Return the state, with the cache, which decides when compiled code takes over."""
        cache = [(x.example, x.runner, x.evaluations) for x in self._structures.values()]
        return super().snapshot() | {"cache": plain(cache)}

    def restore(self, saved: Snapshot) -> None:
        super().restore(saved)
        for example, state, evaluations in saved["cache"]:  # The current structure is the last.
            self._select(Packed.of(tensors(example, self.state.values.flat)))
            if runner := self._current.runner:
                runner.restore(state)
                self._count(self._current, evaluations)

    def _count(self, structure: Structure, evaluations: int) -> None:
        """Set the count of evaluations, and take the steps of compiling that it has passed."""
        assert structure.runner is not None
        (leaf,), mode = structure.runner.leaves, self._settings.compile
        if mode and structure.evaluations < TRACE_AFTER <= evaluations:
            leaf.compilation.start(mode)
        if mode and structure.evaluations < LOAD_AFTER <= evaluations:
            leaf.compilation.finish()
        structure.evaluations = evaluations

    def _select(self, packed: Packed) -> bool:
        """Take up the structure of some values, and return whether it is a new one."""
        shapes, find_constants = str(packed.layout), partial(self._find_constants, packed)
        constants, places = cached(self._constants, shapes, find_constants, MAX_STRUCTURES)
        key = (shapes, *packed.flat[places].tolist())
        is_new, make = key not in self._structures, partial(self._new_structure, packed, constants)
        self._current = cached(self._structures, key, make, MAX_STRUCTURES)
        return is_new

    def _find_constants(self, packed: Packed) -> tuple[list[str], Tensor]:
        """Return the deciding sites, and where their values are."""
        names = self._deciding_sites(packed.values())
        places = packed.layout.unpack(torch.arange(len(packed.flat), device=packed.flat.device))
        return names, Packed.of({name: places[name] for name in names}).flat.long()

    def _deciding_sites(self, values: Values) -> list[str]:
        """Return the fewest discrete sites that must be constants for the model to be traced."""
        if not self._settings.compile:
            return []
        there = scored_trace_at(self._density, values)
        discrete = sorted(values.keys() - there.scored.supports.keys())
        scalars = [name for name in discrete if values[name].numel() == 1]
        for names in ([], scalars, discrete):
            if not tracing_obstacle(fixed_at(self._density, there, names), values):
                return names
        return []

    def _new_structure(self, packed: Packed, constants: list[str]) -> Structure:
        values = packed.values()
        density = fixed_at(self._density, scored_trace_at(self._density, values), constants)
        if not any(values[name].numel() for name in self._block.continuous_sites(density)):
            return Structure(values, None)
        sampler = self._sampler(values, self._block.potential(density, values))
        tuner, eager = partial(StructureTuner, self._shared), self._settings._replace(compile=False)
        leaf = Metropolis(sampler.potential, sampler.move, values, eager, tuner)
        return Structure(values, Runner(leaf, density.layout, self._settings, room=1))
