"""From a kernel's arguments and a model's data to a running chain."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from ..native import Compiler
from ..posterior.binding import bind, model_of_potential
from ..posterior.black_box import SolverLog
from ..posterior.density import Density
from ..posterior.initialization import InitStrategy, Requirements
from ..posterior.layout import Values, quoted
from ..posterior.pyro_program import Model, PyroProgram
from ..posterior.structures import replay, tracing_obstacle
from ..steps.block import Block, matches
from ..steps.combinators import Stay
from ..steps.dispatch import DispatchRunner
from ..steps.runner import Runner
from ..steps.settings import ChainSettings
from ..steps.step import Step
from ..warning_classes import ResultsWarning
from ..workers import Workers
from .padding import Padding, Shapes, padded_shapes, structure_varies, trial_draws
from .run import ChainRun

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Specification:
    """All that a kernel says about its chains. It keeps nothing of those that it starts."""

    model: Model | None
    potential_fn: Callable[[Values], Tensor] | None
    blocks: Sequence[Block]
    step: Callable[[Density, Values, ChainSettings], Step]
    settings: ChainSettings
    init_strategy: InitStrategy | None
    transforms: Mapping[str, Any]
    max_plate_nesting: int | None
    max_shapes: Mapping[str, Sequence[int]]
    is_composite: bool = False  # A lone kernel may leave sites fixed, and a composite may not.

    def start(
        self,
        warmup_steps: int,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        initial_params: Values | None = None,
        workers: Workers | None = None,
        room: Shapes | None = None,
        chains: int = 1,
        only_cpu: bool = False,
    ) -> ChainRun:
        """Bind the model to its data, and return a run that stands at the first finite point.

        The driver of a new run then calls `find_start`. That is a step of its own, so that a
        resumed run builds the very chain that it left. A checkpoint gives the padded shapes of its
        draws as `room`.
        """
        is_given = self.init_strategy is not None or initial_params is not None
        settings = self.settings._replace(
            warmup_steps=warmup_steps,
            workers=workers,
            compiler=Compiler(),
            is_start_given=is_given,
            chains=chains,
        )
        if not settings.compile:
            logger.info("The model is not compiled, since the kernel has compile=False.")
        with SolverLog() as solver_log:
            program = self.program(args, kwargs, initial_params)
            density, start = self.bind(program, initial_params, only_cpu)
            if not start:
                if density.summed:
                    settings.warn(
                        "All sites are summed out, so nothing is drawn. Use DiscreteMH.",
                        ResultsWarning,
                    )
                chain = Runner(Stay(), density.layout, settings)
                return ChainRun(chain, density, start, [], solver_log, settings, self.blocks)
            shapes = self._shapes_for_jumps(density, start, warmup_steps, room)
            density = replace(density, has_jumps=shapes is not None)
            names = sorted(shapes or density.names)
            self._check_sites(density, names)
            chain = self._chain(density, start, settings)
        block, padding = self.blocks[0], Padding(shapes) if shapes else None
        is_joint = not (self.is_composite or block.sites or block.whitens or block.discrete)
        return ChainRun(
            chain, density, start, names, solver_log, settings, self.blocks, is_joint, padding
        )

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Runner:
        kind = DispatchRunner if density.has_jumps else Runner
        return kind(self.step(density, start, settings), density.layout, settings)

    def bind(
        self, program: PyroProgram, params: Values | None = None, only_cpu: bool = False
    ) -> tuple[Density, Values]:
        def is_held(name: str) -> bool:
            if self.is_composite:
                return self._updates(name, is_discrete=True)
            return self.blocks[0].discrete

        requirements = Requirements(
            self.init_strategy,
            params,
            self.transforms if self.model is not None else None,
            self.max_plate_nesting,
            is_held,
            lambda name: any(b.needs_gradient and b.updates(name) for b in self.blocks),
            lambda name: any(b.whitens and b.updates(name) for b in self.blocks),
            only_cpu,
        )
        return bind(program, requirements)

    def program(self, args: Any, kwargs: Any, initial_params: Values | None) -> PyroProgram:
        if self.model is not None:
            return PyroProgram(self.model, args, kwargs)
        if initial_params is None:
            raise ValueError("A potential_fn needs initial_params={name: tensor} for the run.")
        assert self.potential_fn is not None
        return PyroProgram(partial(model_of_potential, self.potential_fn, initial_params))

    def _updates(self, name: str, is_discrete: bool) -> bool:
        return any(block.updates(name, is_discrete) for block in self.blocks)

    def _check_sites(self, density: Density, names: Collection[str]) -> None:
        patterns = (pattern for block in self.blocks for pattern in block.sites or ())
        unmatched = [p for p in patterns if not any(matches(name, p) for name in names)]
        require_sites("sites", unmatched, names)
        idle = [n for n in density.names if not self._updates(n, density.sites[n].is_discrete)]
        if idle and self.is_composite:
            raise ValueError(
                f"No kernel of this Gibbs or Mixture updates site {quoted(idle)}. Add it to a "
                "kernel's sites=, or fix its value with pyro.condition."
            )

    def _shapes_for_jumps(
        self, density: Density, start: Values, steps: int, room: Shapes | None
    ) -> Shapes | None:
        """Return the padded shapes of the draws, if the chain may change the model's structure."""
        may_jump = any(b.discrete for b in self.blocks) and all(b.allows_jumps for b in self.blocks)
        if not may_jump or density.summed or density.whitened:
            return None
        if (obstacle := tracing_obstacle(density, start)) is None:
            return None
        if room is not None:
            nodes = replay(density, start).nodes
            latent = (name for name in room if not nodes.get(name, {}).get("is_observed"))
            return {
                name: tuple(x)
                for name, x in ({n: room[n] for n in latent} | dict(self.max_shapes)).items()
            }

        def trial_chain(steps: int) -> Runner:
            start, settings = self.bind(density.program)[1], self.settings._replace(compile=False)
            jumping = replace(density, has_jumps=True)
            return self._chain(jumping, start, settings._replace(warmup_steps=steps))

        draws = trial_draws(density.program, trial_chain, steps)
        if self.settings.compile and not structure_varies(draws):
            # Real jumps always run eagerly, but a model of one structure is expected to compile.
            self.settings.report_fallback("The model", obstacle)
        return padded_shapes(draws, self.max_shapes)


def require_sites(argument: str, wanted: Collection[str] | None, names: Collection[str]) -> None:
    if unknown := sorted(set(wanted or ()) - set(names)):
        raise ValueError(
            f"{argument} names {quoted(unknown)}, but this kernel's latent sites are "
            f"{quoted(list(names))}."
        )
