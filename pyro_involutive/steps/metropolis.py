"""The step at every leaf of a kernel: one move, followed by the accept step."""

from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ..moves.accept import Move, Noise, accept
from ..moves.info import no_turn
from ..native import Checked, copy_tree, select, tree_map
from ..posterior.layout import Layout, Values
from ..posterior.potential import Potential
from ..posterior.state import Failure, State
from ..posterior.transform import Transform
from ..tuning.adapter import Tuner, Turn
from ..tuning.schedule import Schedule
from .compilation import Compilation
from .settings import ChainSettings
from .step import Diagnostics, InvalidStart, Params, Step, Turns
from .target import Target

MakeTuner = Callable[[Schedule, Layout, State], Tuner]


class Particle(NamedTuple):
    """The state of a `Metropolis` step."""

    point: State
    momentum: Tensor  # on which the last draw ended. It is empty unless the move has persistence.

    @property
    def values(self) -> Tensor:
        return self.point.values

    @property
    def failure(self) -> Tensor:
        return self.point.failure


class Trace(NamedTuple):
    """Where a `Metropolis` step ended and where it began, for its tuner."""

    values: Tensor
    position: Tensor
    gradient: Tensor
    position_before: Tensor
    gradient_before: Tensor


class Metropolis(Step):
    """Proposes by a move on a potential, and accepts or rejects.

    It compiles its own transition, which calls the model's program. A composite kernel calls that
    in turn, so one step that cannot be compiled does not slow down the others.
    """

    adapter: Tuner
    state: Particle

    def __init__(
        self,
        potential: Potential,
        move: Move,
        start: Values,
        settings: ChainSettings,
        tuner: MakeTuner = Tuner,
    ) -> None:
        point = copy_tree(move.prepare(potential.state_at(start)))
        require_valid(point, potential.subject)
        self.potential, self.move, self._rule = potential, move, settings.rule
        self.target, self._make_tuner = Target(potential, point), tuner
        self.sizes = move.sizes(potential.layout.size)
        momentum = point.position.new_empty(self.sizes.normals if move.persistence else 0)
        self.state = Particle(point, momentum.normal_())
        self.adapter = self.new_tuner(Schedule(settings.warmup_steps))
        self.params = (self.adapter.params,)
        trace = tree_map(torch.zeros_like, _trace(point, point))
        self.idle = (Turn(no_turn(torch.zeros_like(point.potential)), trace),)
        self.checked = Checked(self._transition, self.probe(), itemgetter(0))
        self.compilation = Compilation(self.target, self.checked, self.probe, settings)
        if settings.compile:
            self.compilation.start(settings.compile)
            self.compilation.finish(waits=settings.compile is True)

    def __call__(self, state: Particle, params: Params, noise: Noise) -> tuple[Particle, Turns]:
        return self.checked.nested("a transition", state, params, noise)

    @torch.no_grad()
    def _transition(self, state: Particle, params: Params, noise: Noise) -> tuple[Particle, Turns]:
        noise = noise._replace(normal=self.move.momentum(state.momentum, noise.normal))
        proposal = self.move(self.target, state.point, params[0], noise)
        point, info = accept(state.point, proposal, noise.uniform[0], self._rule)
        info = info._replace(
            exact_gradients=info.exact_values * self.potential.has_gradient,
            potential=point.potential + point.log_jacobian,
        )
        kept = select(info.accepted != 0, *proposal.momenta) if proposal.momenta else state.momentum
        return Particle(point, kept), (Turn(info, _trace(state.point, point)),)

    @torch.no_grad()
    def enter(self, values: Tensor, old: Particle) -> Particle:
        position = self.target.position_of(values, old.point)
        return old._replace(point=self.move.prepare(self.target(position, values)))

    def leaves(self) -> list["Metropolis"]:
        return [self]

    def new_tuner(self, schedule: Schedule) -> Tuner:
        """Make an untuned tuner for this move. Each rung of a ladder has its own."""
        return self._make_tuner(schedule, self.potential.layout, self.state.point)

    @torch.no_grad()
    def place(self, position: Tensor) -> None:
        """Move the current state to a flat position, with the other sites where they are."""
        values = self.state.values.clone()
        position = self.target.transform.inverse(position, values)[0].clone()
        point = self.move.prepare(self.target(position, values))
        require_valid(point, self.potential.subject)
        tree_map(Tensor.copy_, self.state.point, point)

    @torch.no_grad()
    def use(self, transform: Transform, at: tuple[Tensor, Tensor] | None = None) -> bool:
        """Go on in the coordinates of a transform, and return whether that is possible.

        The state stays where it is, or moves to the flat position and the values `at`. Only the
        transform is compiled. It is declined if it fails there, or would run eagerly beside
        compiled code.
        """
        target, compiler, old = self.target, self.compilation.settings.compiler, self.state.point
        flat, values = at or (target.transform.forward(old.position, old.values)[0], old.values)
        arguments = transform.inverse(flat, values)[0].clone(), values.clone()
        outer = target.through(transform, *arguments)
        if outer is not target.model and (self.compilation.program or target.model.program):
            compiler.start(outer)
            outer.finish()
            if outer.program is None:
                return False
        if (point := self.move.prepare(outer(*arguments))).failure:
            return False
        tree_map(Tensor.copy_, old, point)
        before, target.outer, target.transform = target.outer, outer, transform
        compiler.relink(self.checked, before, outer)
        self.checked.finish(self.probe())
        return True

    def diagnostics(self, counts: Iterator[Diagnostics]) -> Diagnostics:
        return next(counts) | self.adapter.summary() | self.compilation.diagnostics()


def require_valid(state: State | Particle, subject: str = "the model") -> None:
    if state.failure:
        cause = Failure(int(state.failure)).name.lower().replace("_", " ")
        raise InvalidStart(f"The chain cannot start here, where {subject} fails: {cause}.")


def _trace(before: State, after: State) -> Trace:
    return Trace(after.values, after.position, after.gradient, before.position, before.gradient)
