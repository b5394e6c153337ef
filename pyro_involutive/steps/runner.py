"""The one runner of all steps, which does their noise, batches, compiling and snapshots."""

import logging
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..moves.info import Info
from ..native import Checked, copy_tree, tree_map
from ..posterior.layout import Layout, Values
from ..snapshots import Snapshot, Stateful, plain, refilled
from .batches import MAX_DRAWS, Batch, Batches
from .counts import Counts
from .metropolis import Metropolis, require_valid
from .settings import ChainSettings
from .step import Diagnostics, InvalidStart, Step

logger = logging.getLogger(__name__)


class Draws(NamedTuple):
    """Consecutive draws, along the first axis of each tensor."""

    values: Values
    batch: Batch


class Runner(Stateful):
    """A Markov chain: a step with its current state, on values that have the given `layout`.

    A driver calls `learn` until that returns False, then `advance`, and then `count` for the draws
    that it keeps. `room` limits the draws in one batch.
    """

    def __init__(
        self, step: Step, layout: Layout, settings: ChainSettings, room: int = MAX_DRAWS
    ) -> None:
        self.step, self.layout, self.settings, self._room = step, layout, settings, room
        self.is_warm, self._structure = False, list[Any]()
        self._fallen_back = settings.compiler.reason
        self.assemble()

    def assemble(self) -> None:
        """Notice if an adapter has replaced a step or its coordinates, and if so start anew."""
        structure = [*self.step.walk(), *(leaf.target.outer for leaf in self.step.leaves())]
        if structure == self._structure:
            return
        self.step.assemble()
        self._structure, self.leaves = structure, self.step.leaves()
        self.adapters = list(self.step.adapters())
        self._counts = [Counts() for _ in self.step.idle[1:]]  # The driver counts the outermost.
        self._checked: Checked | None = None
        self._batches: Batches | None = None
        self._entry: Checked | None = None
        self._bound_entry: tuple[Any, Tensor, Callable[[], None]] | None = None

    @property
    def flat(self) -> Tensor:
        """The current values, which the next draw may overwrite."""
        return self.step.shown(self.step.state.values)

    def values(self, dtype: torch.dtype = torch.float64) -> Values:
        """Return the current values in new tensors."""
        return self.layout.unpack(self.flat.to(dtype, copy=True))

    def move_to(self, values: Values, compiles: bool = True) -> None:
        """Go on from other values. Only a caller that will do so often `compiles` the way there."""
        self.enter(self.layout.pack(values).detach(), compiles)

    def enter(self, values: Tensor, compiles: bool = True) -> None:
        """Do the same for flat values."""
        step, compiles = self.step, compiles and self.step.core.is_entry_pure
        if compiles and self._entry is None and self._wait_for_leaves():
            self._entry = self.settings.compiler.compile(step.enter, self.flat, step.state)
        if compiles and self._entry and (program := self._entry.program):
            if self._bound_entry is None or self._bound_entry[0] is not program:
                given = values.clone()
                self._bound_entry = program, given, program.bind((given, step.state), step.state)
            self._bound_entry[1].copy_(values)
            self._bound_entry[2]()
            self._entry.recent = lambda: (values, step.state)
        else:
            tree_map(Tensor.copy_, step.state, copy_tree(step.enter(values, step.state)))
        require_valid(step.state)

    def is_due(self) -> bool:
        """Return whether an adapter has work to do before the next draw."""
        return not self.is_warm and any(adapter.is_due() for _, adapter in self.adapters)

    def learn(self) -> bool:
        """Do a piece of the work that is due, and return whether there was any.

        Training a surrogate can take hours, so a driver may save the chain between the pieces.
        """
        if not self.is_due():
            return False
        found = self.step.learn(values := self.flat.clone())
        self.assemble()
        if found is not values:
            self.enter(found, compiles=False)
        return True

    def advance(self, most: int) -> Draws:
        """Make between one and `most` draws. In warm-up the adapters learn from them."""
        batch = self.run(most)
        values = self.step.shown(batch.traces[0].values[: batch.size])
        return Draws(self.layout.unpack_rows(values.clone()), batch)

    def run(self, most: int) -> Batch:
        """Do the same without unpacking the draws."""
        if not self.is_warm:
            most = min([most, *(adapter.held_for() for _, adapter in self.adapters)])
        batch = self._batch(most)
        if not batch.table[0, 0].all():
            raise InvalidStart(
                "The chain cannot go on from its values: the model fails there, or the weights of "
                "a Mixture are not valid."
            )
        for index, adapter in () if self.is_warm else self.adapters:
            if turns := batch.turns(index):
                adapter.adapt(turns)
        return batch

    def stay(self) -> Draws:
        """Return the current values as a draw in which no step had a turn."""
        table = np.zeros((len(self.step.idle), len(Info._fields), 1))
        values = self.layout.unpack_rows(self.flat[None].clone())
        return Draws(values, Batch(table, (None,) * len(table)))

    def warm_up(self, steps: int) -> None:
        """Make so many draws of warm-up, and keep none of them."""
        while steps:
            if not self.learn():
                steps -= self.run(steps).size

    def count(self, batch: Batch) -> None:
        """Add draws that the driver has kept to the diagnostics."""
        for counts, table in zip(self._counts, batch.table[1:], strict=True):
            counts.add(table)
        for index, adapter in self.adapters:
            if adapter.watches and (turns := batch.turns(index)):
                adapter.watch(turns, self.is_warm)

    def end_warmup(self) -> None:
        while self.learn():
            pass
        for _, adapter in self.step.adapters():
            adapter.end_warmup()
        self.assemble()
        self.is_warm, self._counts = True, [Counts() for _ in self._counts]

    def diagnostics(self, counts: Counts | None = None) -> Diagnostics:
        """Describe the step and its parts. `counts` are the driver's, of the step as a whole."""
        found = self.step.diagnostics(x.summary() for x in (counts or Counts(), *self._counts))
        if found["path"] == "native" and self._checked and not self._checked.program:
            found |= {"path": "mixed", "fallback reason": self._checked.reason}
        return found

    def snapshot(self) -> Snapshot:
        own = {"is_warm": self.is_warm, "counts": self._counts, "state": self._saved_state()}
        return plain(own) | {"adapters": self.step.save_adapters()}

    def restore(self, saved: Snapshot) -> None:
        self.step.restore_adapters(saved["adapters"])
        self.assemble()
        self.is_warm = saved["is_warm"]
        for counts, own in zip(self._counts, saved["counts"], strict=True):
            counts.restore(own)
        self._restore_state(saved["state"])

    def _saved_state(self) -> Any:
        return self.step.state

    def _restore_state(self, saved: Any) -> None:
        """Restore the step's state, and place a leaf anew if it has lost the stored values.

        On another machine a learned map may come out differently.
        """
        refilled(self.step.state, saved)
        for leaf in self.leaves:
            point, target = leaf.state.point, leaf.target
            if point.log_jacobian and not point.failure:
                found = target(point.position, point.values).values
                if not torch.allclose(found, point.values):
                    leaf.place(leaf.potential.position_of(point.values))

    def _wait_for_leaves(self) -> bool:
        """Let each leaf finish its program, and return whether all their models are compiled."""
        paths = [leaf.compilation.path for leaf in self.leaves]
        return bool(paths) and "eager" not in paths

    def _batch(self, most: int) -> Batch:
        if self._fallen_back != self.settings.compiler.reason:  # What is cached may be wrong.
            self._fallen_back = self.settings.compiler.reason
            self.enter(self.flat.clone(), compiles=False)
        checked = self._checked = self._checked or self._compiled()
        if self._batches is None or self._batches.program is not checked.program:
            self._batches = Batches(self.step.core, checked, self._room)
        for leaf in self.leaves:  # So the next comparison with eager code covers each of them.
            leaf.checked.recent = leaf.probe
        return self._batches.advance(most)

    def _compiled(self) -> Checked:
        """Return the whole step as one program, which calls those of its leaves."""
        core, is_possible = self.step.core, self._wait_for_leaves()
        if isinstance(core, Metropolis):
            return core.checked
        checked = Checked(torch.no_grad()(core), core.probe(), itemgetter(0))
        if is_possible:
            self.settings.compiler.start(checked)
            checked.finish(core.probe())
            if checked.reason:
                logger.info("The parts of the kernel are joined in Python: %s.", checked.reason)
        return checked
