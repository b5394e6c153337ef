"""One run of a Pyro program with its latent values supplied from outside."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyro
import torch
from pyro import distributions, poutine
from pyro.distributions import constraints
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..native import Abort, active_tracer, require
from .precision import Promotion
from .state import Failure
from .supports import is_discrete, support_of, within_bounds

Model = Callable[..., Any]
Message = Any  # Pyro's record of one `sample` statement
Supply = Callable[[Message], None]


@dataclass(frozen=True)
class PyroProgram:
    """A Pyro model or auxiliary program together with its arguments."""

    fn: Model
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    detach_numpy: bool = False
    promotes: bool = True  # Promoting to float64 doubles the time of an eager run.

    def run(self, supply: Supply) -> poutine.Trace:
        """Run it. `supply` sees each latent site's message and may set its value."""
        with poutine.block(), poutine.trace() as recorder, Supplier(supply), self.numerics():
            self.fn(*self.args, **self.kwargs)
        return recorder.trace

    @contextmanager
    def numerics(self) -> Iterator[None]:
        """Float64 promotion without Pyro's validation. Where a distribution insists on validating,
        a parameter outside its range counts as a failure."""
        needs_mode = self.promotes or self.detach_numpy or active_tracer()
        mode = _TracedValidation(self.detach_numpy) if needs_mode else nullcontext()
        try:
            with _without_validation(), mode:
                yield
        except ValueError as error:
            if "Expected parameter" in str(error) or "Expected value argument" in str(error):
                raise Abort(Failure.OUTSIDE_SUPPORT, str(error).splitlines()[0]) from error
            raise


def _without_validation() -> AbstractContextManager[None]:
    return (
        pyro.validation_enabled(False) if distributions.is_validation_enabled() else nullcontext()
    )


class _TracedValidation(Promotion):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is torch._is_all_true and active_tracer():  # how torch's validation asks
            require(args[0], Failure.OUTSIDE_SUPPORT, "validation failed")
            return True
        return super().__torch_function__(func, types, args, kwargs)


_replaced_data: ContextVar[dict[str, Tensor] | None] = ContextVar("data", default=None)


@contextmanager
def observing(data: dict[str, Tensor]) -> Iterator[None]:
    """Let observed sites of these names see these values in place of their own."""
    token = _replaced_data.set(data)
    try:
        yield
    finally:
        _replaced_data.reset(token)


class Supplier(Messenger):
    def __init__(self, supply: Supply) -> None:
        super().__init__()
        self.supply = supply

    def _pyro_sample(self, site: Message) -> None:
        if site_is_subsample(site):
            _refuse_subsample(site)
        elif not site["is_observed"]:
            self.supply(site)
        elif site["name"] in (replaced := _replaced_data.get() or {}):
            is_index = getattr(site["value"], "dtype", None) == torch.long
            site["value"] = replaced[site["name"]].to(torch.long if is_index else torch.float64)
        elif isinstance(site["value"], np.ndarray | np.generic | float | int | list):
            site["value"] = torch.tensor(np.array(site["value"]))


def _refuse_subsample(site: Message) -> None:
    plate = site["fn"]
    size = plate.subsample_size if site["value"] is None else None
    if size is not None and size < plate.size:
        raise ValueError(
            f'Plate "{site["name"]}" draws a random subsample of {size} from {plate.size}, '
            "so the posterior would not be exact. Remove subsample_size."
        )


def scored_sites(trace: poutine.Trace) -> Iterator[Message]:
    for site in trace.nodes.values():
        is_sample = site["type"] == "sample" and not site_is_subsample(site)
        if is_sample and not site["infer"].get("_deterministic"):
            yield site


def latent_sites(trace: poutine.Trace) -> dict[str, Message]:
    return {site["name"]: site for site in scored_sites(trace) if not site["is_observed"]}


def require_support(name: str, fn: Any, value: Tensor) -> None:
    message = f'site "{name}" is outside its support'
    require(fn.support.check(value), Failure.OUTSIDE_SUPPORT, message)


def check_observation(site: Message) -> None:
    """Give integer data the type that its distribution needs, and enforce its bounds."""
    fn, value = site["fn"], site["value"]
    if not isinstance(value, Tensor):
        return
    if not value.is_floating_point() and _wants_floats(fn):
        site["value"] = value = value.to(torch.float64)
    inside = within_bounds(fn, value)
    if inside is not None and site["mask"] is not False:
        inside = inside | ~site["mask"] if isinstance(site["mask"], Tensor) else inside
        message = f'the observed value of site "{site["name"]}" is NaN or outside its support'
        require(inside, Failure.OUTSIDE_SUPPORT, message)


def _wants_floats(fn: Any) -> bool:
    """Categories may be used as indices, so they stay as they are."""
    try:
        support = support_of(fn)
        counts = hasattr(fn, "total_count") or not isinstance(support, constraints.integer_interval)
        return support is not None and (counts or not is_discrete(fn))
    except (NotImplementedError, AttributeError):
        return False


def log_prob(site: Message) -> Tensor:
    """The site's term of the log density."""
    return pointwise_log_prob(site).sum(dtype=torch.float64)


def pointwise_log_prob(site: Message) -> Tensor:
    if site["is_observed"]:
        check_observation(site)
    terms = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    return scale_and_mask(terms, site["scale"], site["mask"])
