"""The chain of one sampler: a state, a move with its accept step, and a warm-up."""

import logging
from typing import Any

import torch
from torch import Tensor

from ..moves.mass import Scale
from ..native import copy_tree, tree_map
from ..posterior.auxiliary import Scored
from ..posterior.layout import Layout, Packed, Values, quoted
from ..posterior.state import Failure
from ..snapshots import saved_as
from ..tuning.tuner import Info
from .batches import BatchedTransition
from .chain import Chain, ChainSettings, Draws, InvalidStart
from .counts import with_costs
from .noise import NoiseSource
from .samplers import Sampler
from .sweep import Part
from .transition import Kept, Transition

logger = logging.getLogger(__name__)


class MetropolisChain(Chain):
    _saved = saved_as(state="state", tuner="tuner", noise="noise", _tuning_steps="tuning_steps")

    def __init__(self, sampler: Sampler, start: Values, settings: ChainSettings) -> None:
        self.sampler, self._tuning_steps = sampler, settings.warmup_steps
        potential, self.density = sampler.potential, sampler.potential.density
        self.state = copy_tree(sampler.move.prepare(potential.state_at(start)))
        self._require_valid_state()
        self.tuner = sampler.tuner(settings.warmup_steps, self.state)
        normals = potential.layout.size if sampler.normals is None else sampler.normals
        self._source = NoiseSource(self.state.values, normals, sampler.uniforms, sampler.refresh)
        self.noise = self._source.noise
        self.noise.normal.normal_()
        arguments = (self.state, self.tuner.tuning, self.noise)
        self.transition = Transition(potential, sampler.move, arguments, settings)
        self._batched: BatchedTransition | None = None

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        return self.density.layout.unpack(self.state.values.to(dtype, copy=True))

    def move_to(self, values: Values) -> None:
        self.transition.restart(self.density.layout.pack(values).detach())
        self._require_valid_state()

    def packed(self) -> Packed:
        return Packed(self.density.layout, self.state.values.clone())

    def move_to_packed(self, packed: Packed) -> None:
        if str(packed.layout) != str(self.density.layout):
            packed = Packed(self.density.layout, self.density.layout.pack(packed.values()))
        self.transition.restart(packed.flat)
        self._require_valid_state()

    def move_to_position(self, position: Tensor) -> None:
        state = self.transition.evaluate(position, self.state.values.clone())
        tree_map(Tensor.copy_, self.state, self.sampler.move.prepare(state))
        self._require_valid_state()

    def step(self) -> Info:
        if self.sampler.inspect:
            self.sampler.inspect(self._scored, self._tuning_steps > 0)
        self._source.refill()
        info = with_costs(self.transition.advance(), self.sampler.potential)
        if self._tuning_steps:
            self._tuning_steps -= 1
            self.tuner.update(self.state, info)
            self._has_warmed(Kept(*(x[None] for x in Kept.of(self.state))))
        return info

    def step_many(self, most: int) -> Draws | None:
        return None if self._needs_python() else self._batches().advance(most)

    def warm_up_many(self, most: int) -> Draws | None:
        most = min(most, self._tuning_steps, self.tuner.held_for())
        if most < 2 or self.sampler.inspect or self.sampler.refresh:
            return None
        if draws := (batches := self._batches()).advance(most):
            columns = (column.tolist() for column in draws.infos.values())
            infos = [dict(zip(draws.infos, x, strict=True)) for x in zip(*columns, strict=True)]
            rows = Kept(*(x[: len(infos)] for x in batches.rows))
            self._tuning_steps -= len(infos)
            self.tuner.update_many(rows.position, rows.gradient, infos)
            self._has_warmed(rows)
        return draws

    def in_sweep(self) -> Part | None:
        return (
            None if self._needs_python() or self.transition.work is None else Part(self.transition)
        )

    def end_warmup(self) -> None:
        self._tuning_steps = 0

    def reset_tuning(self, sd: Values) -> None:
        layout = self.sampler.potential.layout
        is_known = all(name in sd and sd[name].shape == x for name, x in layout.shapes.items())
        self.tuner.reset(layout.pack(sd) if is_known else None)

    def log_tuning(self) -> None:
        if tuning := self.tuner.describe():
            sites = quoted(list(self.sampler.potential.layout.shapes))
            logger.info("Warm-up ends for site %s with %s.", sites, tuning)

    def has_collapsed(self) -> bool:
        return self.tuner.has_collapsed()

    def step_size(self) -> float | None:
        return self.tuner.summary().get("step size")

    def scales(self) -> list[tuple[Layout, Scale]]:
        scale = getattr(getattr(self.tuner.tuning, "inner", self.tuner.tuning), "scale", None)
        return [] if scale is None else [(self.sampler.potential.layout, scale)]

    def diagnostics(self) -> dict[str, Any]:
        return self.tuner.summary() | self.transition.diagnostics()

    def _has_warmed(self, rows: Kept) -> None:
        """Follows each draw of warm-up, or each batch of them, once the tuner has seen it."""

    def _batches(self) -> BatchedTransition:
        if self._batched is None or self._batched.program is not self.transition.program:
            self._batched = BatchedTransition(self.transition)
        return self._batched

    def _needs_python(self) -> bool:
        return bool(self._tuning_steps or self.sampler.inspect or self.sampler.refresh)

    def _scored(self) -> Scored:
        values = self.density.values(self.state.values)
        return Scored(values, -self.state.potential, self.density.supports)

    def _require_valid_state(self) -> None:
        if self.state.failure:
            cause = Failure(int(self.state.failure)).name.lower().replace("_", " ")
            subject = self.sampler.potential.subject
            raise InvalidStart(f"The chain cannot start here, where {subject} fails: {cause}.")
