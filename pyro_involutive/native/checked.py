"""The one way from a function to compiled code, which is used only while it agrees with torch."""

import math
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .active import active_tracer
from .control import opaque
from .errors import OtherPath, Unsupported, status_of
from .program import Program
from .trees import copy_tree, leaves, tree_map, with_leaves

TOLERANCE, NUDGE = 1e-7, 1e-9
COARSENESS = 200  # Both are so many times larger for a program that computes in float32.
DIFFERS = "compiled and eager code give different densities or results"
ELSEWHERE = "on another path"

Arguments = tuple[Any, ...]
Outcome = list[Tensor] | str  # the tensors of a result, or the kind of failure

_is_comparing = ContextVar("is comparing", default=False)
is_comparing = _is_comparing.get  # An expensive callback may use a cheap stand-in meanwhile.


class Checked:
    """Calls `fn`, through its `program` if it has one. Otherwise `reason` says why not.

    `compared` picks what must agree from a result, or gives None for one that means nothing.
    `recent` gives the arguments for the next comparison, which by default are the last ones.
    """

    def __init__(
        self, fn: Callable[..., Any], args: Arguments, compared: Callable[[Any], Any] = leaves
    ) -> None:
        self.fn, self.example, self._compared = fn, copy_tree(args), compared
        self.program: Program | None = None
        self.reason: str | None = "compile=False"
        self.recent: Callable[[], Arguments] | None = None
        self._postponed: Program | None = None

    @property
    def is_postponed(self) -> bool:
        return self._postponed is not None

    def __call__(self, *args: Any) -> Any:
        if self.program is None:
            return self.fn(*args)
        self.recent = self.recent if active_tracer() else lambda: args
        return self.program(*args)

    def nested(self, name: str, *args: Any) -> Any:
        """Call it from a function that may be traced. If it has no program, compiled code calls
        back into Python for it, and lists that call under `name`."""
        if self.program is not None or active_tracer() is None:
            return self(*args)
        return opaque(lambda *x: self.fn(*with_leaves(self.example, x)), *leaves(args), name=name)

    def on_rows(self, *args: Tensor) -> Any:
        """A call for each row of the float64 arguments, with the float64 results stacked."""
        if self.program is None:
            return tree_map(lambda *rows: torch.stack(rows), *map(self.fn, *args))
        results = tree_map(lambda x: x.new_empty(len(args[0]), *x.shape), self.program.example)
        self.program.bind_many([x.contiguous() for x in args], results)(len(args[0]))
        self.recent = lambda: tuple(x[-1] for x in args)
        return results

    def start(self, args: Arguments | None = None) -> None:
        """Trace, and leave the C compiler running. No failure of either is fatal."""
        self.example = self.example if args is None else copy_tree(args)
        self.program = self.reason = None
        try:
            self.program = self._traced()
        except Exception as error:
            self._give_up(error)

    def postpone(self) -> None:
        """Run eagerly until `finish`, and so do not wait for the compiler."""
        self._postponed, self.program = self.program, None

    def finish(self, *cases: Arguments) -> None:
        """Wait for the compiler, and compare on `cases`. By default they are the example with its
        first argument changed a little, which shows whether the trace has frozen a value."""
        self.program, self._postponed = self.program or self._postponed, None
        if self.program is None:
            return
        first, *others = cases or [self.nearby()]
        expected = self._outcome(self.fn, first)  # The C compiler is still running.
        try:
            self.program.load()
        except Exception as error:
            self._give_up(error)
        if not (self.agrees(first, expected) and all(map(self.agrees, others))):
            self.fall_back(DIFFERS)

    def fall_back(self, reason: str) -> None:
        self.program, self._postponed, self.reason = None, None, reason

    def nearby(self) -> Arguments:
        x, *rest = self.example
        signs = torch.arange(1, x.numel() + 1).view_as(x).to(x).sin()
        return x + 1e-3 * signs * (x != x.round()) * x.abs().clamp(max=1), *rest

    def agrees(self, args: Arguments, expected: Outcome | None = None) -> bool:
        """A difference counts only if it shows nearby too, since rounding may tip a decision."""
        if self.program is None or self._agrees_at(args, expected):
            return True
        return all(self._agrees_at(_nudged(args, NUDGE * k)) for k in (-3, -2, 2, 3))

    def _traced(self) -> Program:
        return Program(self.fn, *self.example)

    def _agrees_at(self, args: Arguments, expected: Outcome | None = None) -> bool:
        """Results may differ by as much as a small change of the arguments would explain."""
        assert self.program is not None
        if (found := self._outcome(self.program.as_in_a_batch, args)) is ELSEWHERE:
            return True
        expected = self._outcome(self.fn, args) if expected is None else expected
        errors = _distances(found, expected)
        factor = COARSENESS if self.program.is_single else 1
        tolerance = factor * TOLERANCE
        if max(errors, default=0) < tolerance:
            return True
        if max(_distances(self._outcome(self.fn, args), expected), default=0) >= tolerance:
            return False  # It draws random numbers outside torch, which the trace has frozen.
        # Where terms cancel, a result moves in coarse steps, and one nudge may leave it as it is.
        for nudge in (factor * NUDGE * k for k in (1, -1, 1.5, -1.5, 2, -2)):
            changes = _distances(self._outcome(self.fn, _nudged(args, nudge)), expected)
            if len(changes) != len(errors) or math.inf in errors:
                return math.inf in changes  # A failure is excused only at the edge of a region.
            errors = [0 if e <= 100 * c else e for e, c in zip(errors, changes, strict=True)]
            if max(errors) < tolerance:
                return True
        return False

    def _outcome(self, fn: Callable[..., Any], args: Arguments) -> Outcome:
        token = _is_comparing.set(True)
        try:
            with torch.random.fork_rng(devices=[]):
                compared = self._compared(fn(*copy_tree(args)))
        except OtherPath:
            return ELSEWHERE
        except Exception as error:
            return "rejected" if status_of(error) > 0 else "raised"
        finally:
            _is_comparing.reset(token)
        return "rejected" if compared is None else leaves(compared)

    def _give_up(self, error: Exception) -> None:
        is_known = isinstance(error, Unsupported)
        self.fall_back(str(error) if is_known else f"the compiler raised {error!r}")


class Compiler:
    """Keeps track of the programs of one chain, which share the model's code and its data."""

    def __init__(self) -> None:
        self._members: list[weakref.ref[Checked]] = []
        self.reason: str | None = None  # why nothing is compiled any more

    def compile(self, fn: Callable[..., Any], *args: Any) -> Checked:
        self.start(checked := Checked(fn, args))
        checked.finish()
        return checked

    def start(self, checked: Checked, args: Arguments | None = None) -> None:
        self._put_last(checked)
        checked.start(args) if self.reason is None else checked.fall_back(self.reason)

    def finish(self, checked: Checked, *cases: Arguments) -> None:
        """For one that has been postponed. If it differs from torch, all fall back."""
        if self.reason:
            checked.fall_back(self.reason)
        checked.finish(*cases)
        if checked.reason == DIFFERS:
            self.fall_back(DIFFERS)

    def relink(self, caller: Checked, old: Checked, new: Checked) -> None:
        """Follow a function that now calls `new` in place of `old`, if possible without a trace."""
        if caller.program and old.program and new.program:
            self._put_last(caller)
            caller.program.relink(old.program, new.program)
        elif caller.program:
            self.start(caller)

    def _put_last(self, checked: Checked) -> None:
        others = (ref for ref in self._members if ref() not in (None, checked))
        self._members = [*others, weakref.ref(checked)]

    def programs(self) -> list[Checked]:
        """Those that are compiled. Each comes after all that it calls."""
        return [checked for ref in self._members if (checked := ref()) and checked.program]

    def agrees(self) -> bool:
        """Compare each program that has run since the last time. Callers go first, since their
        eager runs give recent arguments to the programs that only compiled code calls."""
        for checked in reversed(self.programs()):
            recent, checked.recent = checked.recent, None
            if recent and not checked.agrees(recent()):
                return False
        return True

    def fall_back(self, reason: str) -> None:
        self.reason = reason
        for checked in self.programs():
            checked.fall_back(reason)

    def recompile(self) -> None:
        """Trace everything again, to copy data that have changed."""
        for checked in self.programs():
            checked.start()
            if checked.program is None:
                self.fall_back(checked.reason or DIFFERS)
                return


def _nudged(args: Arguments, share: float) -> Arguments:
    """Whole numbers stay as they are, since they may be counts or indices."""
    return tree_map(lambda x: torch.where(x == x.round(), x, x * (1 + share)), args)


def _distances(found: Outcome, expected: Outcome) -> list[float]:
    """The largest relative difference within each tensor."""
    if isinstance(found, str) or isinstance(expected, str):
        return [0.0 if isinstance(found, str) and found == expected else math.inf]
    distances = []
    for p, q in zip(found, expected, strict=True):
        p, q = p.detach().double(), q.detach().double()
        is_same = (p == q) | (p.isnan() & q.isnan())
        gaps = ((p - q).abs() / (1 + q.abs())).nan_to_num(math.inf, math.inf).where(~is_same, 0)
        distances.append(float(gaps.max()) if gaps.numel() else 0.0)
    return distances
