"""NumPy functions inside a model."""

import copy
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..native import Abort, is_comparing, opaque
from ..signatures import checks_keywords
from .probes import probes
from .state import Failure
from .umbridge import UMBridge, is_umbridge

REMEMBERED = 8
DIFFERENCE_STEPS = (1e-5, 1e-3, 1e-7)
VJP_TOLERANCE = 1e-2


class SolverFailure(Exception):
    """The exception to raise in a `black_box` that has no solution for its inputs.

    The kernel rejects the proposal and counts it under `"solver"` in the failures of its
    diagnostics, so the posterior is zero wherever the solver fails. If your solver already raises
    an exception of its own, list that in the `failures` of `black_box` instead.

    Examples:
        >>> def solve(x):
        ...     if x < -1:
        ...         raise pi.SolverFailure("there is no real root")
        ...     return np.sqrt(1 + x)
        >>> root = pi.black_box(solve)
        >>> def model():
        ...     x = pyro.sample("x", dist.Normal(0.0, 1.0))
        ...     pyro.sample("y", dist.Normal(root(x), 0.5), obs=torch.tensor(1.0))
        >>> mcmc = pyro.infer.MCMC(pi.RandomWalk(model), num_samples=2000, warmup_steps=200)
        >>> mcmc.run()
        >>> bool((mcmc.get_samples()["x"] >= -1).all())
        True
    """


@dataclass(frozen=True)
class Batched:
    """A function that takes many inputs at once, made callable on one."""

    fn: Callable[..., Any]

    def __call__(self, *arrays: np.ndarray) -> Any:
        return self.on_rows([arrays])[0]

    def on_rows(self, rows: Sequence[Sequence[np.ndarray]]) -> list[Any]:
        """Return the result for each row of arguments, from one call."""
        result = self.fn(*map(np.stack, zip(*rows, strict=True)))
        parts = [np.asanyarray(x) for x in (result if isinstance(result, tuple) else [result])]
        if wrong := [x.shape for x in parts if x.shape[:1] != (len(rows),)]:
            raise WrongBlackBox(
                f"With batched=True, {getattr(self.fn, '__name__', 'the function')} must return a "
                f"row for each of its {len(rows)} input(s), but it returned shape {wrong[0]}."
            )
        return list(zip(*parts, strict=True) if isinstance(result, tuple) else parts[0])


def _original(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Return the user's own function, which stays the same if a model makes its box in each run."""
    return fn.fn if isinstance(fn, Batched) else fn


class Solve(NamedTuple):
    kind: str
    fn: Callable[..., Any]
    arrays: Sequence[np.ndarray]

    @property
    def key(self) -> tuple[Any, ...]:
        return id(_original(self.fn)), *(x.tobytes() for x in self.arrays)


class SolverLog:
    """Counts one chain's calls of black boxes, and remembers the last few results. While there is a
    `defer`, that gets each new solve, which fails."""

    def __init__(self, checks_vjp: bool = True) -> None:
        self.checks_vjp, self.failures = checks_vjp, 0
        self.memory = REMEMBERED
        self.stands_in = False
        self.defer: Callable[[Solve], Any] | None = None
        self.calls: Counter[str] = Counter()
        self.checked: set[Any] = set()
        self._recent: OrderedDict[Any, Any] = OrderedDict()
        self._last: dict[Any, Any] = {}

    def __enter__(self) -> "SolverLog":
        self._token = _solver_log.set(self)
        return self

    def __exit__(self, *error: Any) -> None:
        _solver_log.reset(self._token)

    def call(self, kind: str, fn: Callable[..., Any], arrays: Sequence[np.ndarray]) -> Any:
        original = _original(fn)
        signature = (
            kind,
            getattr(original, "__code__", type(original)),
            *(x.shape for x in arrays),
        )
        if (self.stands_in or is_comparing()) and signature in self._last:
            return _stand_in(self._last[signature], arrays)
        solve = Solve(kind, fn, arrays)
        if solve.key not in self._recent and self.defer:
            self.defer(solve)
            raise Abort(Failure.SOLVER, "the solve has been put off")
        if solve.key not in self._recent:
            self.calls[kind] += 1
            self._keep(solve, fn(*(x.copy() for x in arrays)))
        self._recent.move_to_end(solve.key)
        if isinstance(result := self._recent[solve.key][1], Exception):
            raise result
        self._last[signature] = result
        return result

    def remember(self, solve: Solve, result: Any) -> None:
        """Of a solve that was made elsewhere, or the error that it raised."""
        self.calls[solve.kind] += 1
        self._keep(solve, result)

    def forget(self, but: int) -> None:
        while len(self._recent) > but:
            self._recent.popitem(last=False)

    def _keep(self, solve: Solve, result: Any) -> None:
        """Keeping the function reserves its id."""
        self._recent[solve.key] = (
            solve.fn,
            result if isinstance(result, Exception) else _copied(result),
        )
        self.forget(max(self.memory, REMEMBERED))


def _stand_in(result: Any, arrays: Sequence[np.ndarray]) -> Any:
    """An earlier result, bent by the inputs. Compiled and eager code are compared with it in place
    of a solve, and so must still agree on those inputs."""
    if isinstance(result, tuple):
        return tuple(_stand_in(part, arrays) for part in result)
    inputs = np.arcsinh(np.concatenate([x.ravel() for x in arrays]).astype(float))
    return result * (1 + np.sin(inputs @ np.cos(np.arange(len(inputs)))) / 100)


def _copied(result: Any) -> Any:
    if isinstance(result, np.ma.MaskedArray):  # What the solver has masked, it has not found.
        return np.ma.filled(result.astype(float), np.nan)
    return tuple(map(_copied, result)) if isinstance(result, tuple) else np.array(result)


_solver_log: ContextVar[SolverLog | None] = ContextVar("solver log", default=None)
_interceptor: ContextVar[Callable[..., Tensor] | None] = ContextVar("interceptor", default=None)


def current_log() -> SolverLog:
    return _solver_log.get() or SolverLog()


def count_calls(calls: Counter[str]) -> None:
    """Add calls that were made elsewhere to the current chain's."""
    if log := _solver_log.get():
        log.calls.update(calls)


@contextmanager
def standing_in() -> Iterator[None]:
    """Let black boxes answer from their last results, so that a check costs no solve."""
    log = current_log()
    before, log.stands_in = log.stands_in, True
    try:
        yield
    finally:
        log.stands_in = before


@contextmanager
def intercepting(handler: Callable[..., Tensor]) -> Iterator[None]:
    """Send the model's calls of black boxes to `handler(box, *inputs)`."""
    token = _interceptor.set(handler)
    try:
        yield
    finally:
        _interceptor.reset(token)


class BlackBox:
    def __init__(
        self,
        fn: Callable[..., Any],
        vjp: Callable[..., Any] | None,
        failures: tuple[type[Exception], ...],
        batched: bool = False,
        tolerance: float = 0.0,
    ) -> None:
        self.fn: Callable[..., Any] = Batched(fn) if batched else fn
        self.vjp: Callable[..., Any] | None = Batched(vjp) if batched and vjp else vjp
        self.tolerance = tolerance
        self.failures: tuple[type[Exception], ...] = (SolverFailure, *failures)
        self.name, self.prefix = getattr(fn, "__name__", type(fn).__name__), ""

    def __call__(self, *inputs: Any) -> Tensor:
        return (_interceptor.get() or BlackBox.solve)(self, *map(torch.as_tensor, inputs))

    def uncounted(self) -> "BlackBox":
        """The same box as part of a surrogate, whose calls are not exact evaluations."""
        twin = copy.copy(self)
        twin.prefix = "surrogate "
        return twin

    def solve(self, *inputs: Tensor) -> Tensor:
        return _Solve.apply(self, *inputs)

    def _call(self, kind: str, fn: Callable[..., Any], tensors: Sequence[Tensor]) -> Any:
        arrays = [(x.double() if x.is_floating_point() else x).cpu().numpy() for x in tensors]
        if not all(np.isfinite(x).all() for x in arrays):
            raise Abort(Failure.NOT_FINITE, f"an input of the black box {self.name} is not finite")
        log = current_log()
        try:
            return log.call(self.prefix + kind, fn, arrays)
        except self.failures as error:
            log.failures += 1
            raise Abort(Failure.SOLVER, f"the black box {self.name} failed: {error!r}") from error

    def _forward(self, *inputs: Tensor) -> Tensor:
        result = self._call("solver calls", self.fn, inputs)
        if isinstance(result, tuple) or result.dtype.kind not in "fiub":
            raise TypeError(f"The black box {self.name} must return one array of real numbers.")
        dtype = inputs[0].dtype if inputs[0].is_floating_point() else torch.float64
        return torch.tensor(result, dtype=dtype, device=inputs[0].device)

    def _backward(self, *tensors: Tensor) -> list[Tensor]:
        assert self.vjp is not None
        inputs, result = tensors[:-1], self._call("adjoint calls", self.vjp, tensors)
        parts = result if isinstance(result, tuple) else (result,)
        if [part.shape for part in parts] != [x.shape for x in inputs]:
            raise ValueError(
                f"The vjp of {self.name} must return the shapes of the inputs, "
                f"{[tuple(x.shape) for x in inputs]}, not {[part.shape for part in parts]}."
            )
        return [torch.tensor(part).to(tensors[-1]) for part in parts]

    def _check_vjp(self, wanted: Sequence[bool], *inputs: Tensor) -> None:
        """Compare one random directional derivative with central differences."""
        cotangent = probes(self._forward(*inputs))[0]
        directions = [
            probes(x, 2)[1] * (x.abs() + 1e-3) * on for x, on in zip(inputs, wanted, strict=True)
        ]
        gradients = self._backward(*inputs, cotangent)
        claimed = sum(float((g * d).sum()) for g, d in zip(gradients, directions, strict=True))

        def along(step: float) -> float:
            moved = (
                x + step * d if d.any() else x for x, d in zip(inputs, directions, strict=True)
            )
            return float((cotangent * self._forward(*moved)).sum())

        for step in (*DIFFERENCE_STEPS, *[self.tolerance ** (1 / 3)] * (self.tolerance > 0)):
            measured = (along(step) - along(-step)) / (2 * step)
            if abs(measured - claimed) <= VJP_TOLERANCE * abs(measured) + 1e-12:
                return
        raise WrongBlackBox(
            f"The vjp of {self.name} gives a directional derivative of {claimed:.6g}, but finite "
            f"differences give {measured:.6g}. vjp(x, cotangent) must return cotangent @ Jacobian."
        )


class WrongBlackBox(ValueError):
    """A black box cannot give the gradient that a kernel needs."""


class MissingVjp(WrongBlackBox):
    """A black box has no gradient at all."""


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, box: BlackBox, *inputs: Tensor) -> Tensor:
        ctx.box = box
        ctx.save_for_backward(*inputs)
        return opaque(box._forward, *inputs, name=box.name)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        box, wanted, log = ctx.box, ctx.needs_input_grad[1:], _solver_log.get()
        if box.vjp is None:
            raise MissingVjp(
                f"This kernel needs a gradient, but the black box {box.name} has no vjp. Pass "
                "black_box(fn, vjp=...), or use PCN, RandomWalk or SurrogateHMC, which need none."
            )
        # A model may make its box in every run.
        identity = getattr(_original(box.vjp), "__code__", box.name)
        if log and log.checks_vjp and identity not in log.checked:
            opaque(partial(box._check_vjp, wanted), *ctx.saved_tensors)
            log.checked.add(identity)
        gradients = opaque(box._backward, *ctx.saved_tensors, cotangent, name=f"vjp of {box.name}")
        return None, *(
            gradient if on else None for gradient, on in zip(gradients, wanted, strict=True)
        )


@checks_keywords
def black_box(
    fn: Callable[..., Any],
    vjp: Callable[..., Any] | None = None,
    *,
    failures: type[Exception] | tuple[type[Exception], ...] = (),
    batched: bool = False,
    tolerance: float | None = None,
    config: Mapping[str, Any] | None = None,
    timeout: float | None = None,
) -> Callable[..., Tensor]:
    """Make a NumPy function, such as a simulator, usable inside a Pyro model.

    The rest of the model is still compiled, and calls back into Python for the function. The
    diagnostics count those calls, and a learned surrogate emulates their results.

    Use it for code that torch cannot follow. Whatever you can write in torch is faster there, and
    gets its gradient for free. With a `vjp`, a black box gives kernels such as `NUTS` the gradient
    that they need. Without one, choose a kernel that needs no gradient: `SurrogateHMC`, `PCN` or
    `RandomWalk`.

    Args:
        fn: A deterministic function from one or more float64 arrays to one array of fixed shape. It
            may also be a UM-Bridge model, whose gradient serves as the `vjp` if it has one.
        vjp: The vector-Jacobian product of `fn`, also known as its adjoint. The call
            `vjp(*inputs, cotangent)` returns `cotangent @ Jacobian`, or a tuple with one such array
            for each input. It is checked once against finite differences.
        failures: One or several classes of exception that, like `SolverFailure`, mean that the
            proposal is to be rejected. Any other exception at a proposal is raised.
        batched: Whether `fn` and `vjp` take many inputs at once. Each of their arguments and
            results then has a first axis for the cases, and a row of NaN marks one that failed. The
            model still calls the box on one input. A surrogate's training passes up to 32 cases in
            a call, and a chain passes one.
        tolerance: The relative error of the output, such as an ODE solver's `rtol`, or 5e-4 for a
            program that prints four digits. A surrogate's search and training then look for no
            detail that is finer than this.
        config: The configuration with which a UM-Bridge model is called.
        timeout: The seconds that a UM-Bridge server may take for a request, after which
            `TimeoutError` is raised. By default there is no limit.

    Returns:
        A function that takes tensors in place of the arrays, and returns a tensor. Autograd can
            differentiate it if there is a `vjp`.

    Examples:
        >>> square = pi.black_box(np.square, vjp=lambda x, cotangent: 2 * x * cotangent)
        >>> x = torch.tensor([1.0, 3.0], requires_grad=True)
        >>> square(x).sum().backward()
        >>> x.grad
        tensor([2., 6.])
    """
    if not (timeout is None or timeout > 0):
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout}.")
    if not (tolerance is None or (isinstance(tolerance, Real) and 0 <= tolerance < 1)):
        raise ValueError(f"tolerance must be a relative error between 0 and 1, not {tolerance!r}.")
    if is_umbridge(fn):
        if batched:
            raise TypeError("A UM-Bridge model takes one input at a time, so it cannot be batched.")
        fn = UMBridge(fn, config or {}, timeout)
        vjp = vjp or fn.vjp
    elif config is not None or timeout is not None:
        raise TypeError("config and timeout are for a UM-Bridge model, and not for a function.")
    if not callable(fn) or not (vjp is None or callable(vjp)):
        raise TypeError("black_box needs a callable fn, and a callable or None for vjp.")
    failures = failures if isinstance(failures, tuple) else (failures,)
    return BlackBox(fn, vjp, failures, batched, float(tolerance or 0))
