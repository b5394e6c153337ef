"""One run of a Pyro program with its latent values supplied from outside."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import pyro
import torch
from pyro import distributions, poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..native import Abort, active_tracer, require
from .corrections import corrected
from .gaussian_gradient import has_closed_form, log_prob_with_closed_form
from .lazy_covariances import exact_linear_algebra
from .observations import (
    Message,
    check_observation,
    convert_observation,
    innermost,
    unused_entries_term,
)
from .precision import NumpyRule, Promotion
from .state import Failure

Model = Callable[..., Any]
Supply = Callable[[Message], None]

UNUSED = " (unused entries)"  # ends the name of a factor that the model itself does not have


@dataclass(frozen=True)
class PyroProgram:
    """A Pyro model or auxiliary program together with its arguments."""

    fn: Model
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    numpy: NumpyRule = "allow"
    promotes: bool = True  # Promoting to float64 slows an eager run down.
    promotes_scores: bool = True  # Within `log_prob`, torch's own rules often do the same.
    # Discrete values keep the model's type, so that its comparisons come out as they do in Python.
    # If that is float32, log densities must be widened to float64 explicitly.
    widens: bool = False
    copies: bool = True  # whether it may have tensors from `torch.inference_mode`
    seeds_generator: bool = False  # whether it calls `torch.manual_seed`
    corrects: bool = True  # whether its distributions are `corrected`, as in all but old runs

    def run(self, supply: Supply) -> poutine.Trace:
        """Run it. `supply` sees each latent site's message and may set its value."""
        streams = _own_generator(supply) if self.seeds_generator else nullcontext(supply)
        with streams as supply, poutine.block(), poutine.trace() as recorder:
            with Supplier(supply, self.corrects), self.numerics(is_scoring=False):
                self.fn(*self.args, **self.kwargs)
            self._add_unused_entries(recorder.trace)
        return recorder.trace

    def _add_unused_entries(self, trace: poutine.Trace) -> None:
        for name in [name for name in trace.nodes if name.endswith("_unobserved")]:
            site, twin = (
                trace.nodes[name],
                trace.nodes.get(name.replace("_unobserved", "_observed")),
            )
            if twin and isinstance(twin["mask"], Tensor) and not site["infer"].get("enumerate"):
                with self.numerics():
                    pyro.factor(name + UNUSED, unused_entries_term(twin, site))

    @contextmanager
    def numerics(self, is_scoring: bool = True, is_plain: bool = False) -> Iterator[None]:
        """Float64 promotion without Pyro's validation. Where a distribution insists on validating,
        a parameter outside its range counts as a failure. `is_plain` means that no more is
        done than to add up the sites' terms."""
        promotes = self.promotes and (self.promotes_scores or not is_plain)
        needs_mode = promotes or self.numpy != "allow" or active_tracer()
        kind = _TracedValidation if active_tracer() else Promotion
        mode = (
            kind(self.numpy, self.widens and is_scoring, self.copies)
            if needs_mode
            else nullcontext()
        )
        try:
            with _without_validation(), exact_linear_algebra(), mode:
                yield
        except ValueError as error:
            if "Expected parameter" in str(error) or "Expected value argument" in str(error):
                raise Abort(Failure.OUTSIDE_SUPPORT, str(error).splitlines()[0]) from error
            raise


@contextmanager
def _own_generator(supply: Supply) -> Iterator[Supply]:
    """Keep a model's seeds from the chain, whose random numbers only `supply` goes on using."""
    chains = torch.get_rng_state()

    def with_chains_numbers(site: Message) -> None:
        nonlocal chains
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(chains)
            supply(site)
            chains = torch.get_rng_state()

    try:
        yield with_chains_numbers
    finally:
        torch.set_rng_state(chains)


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
    """Corrects each site's distribution, has `supply` set the latent values, and converts data."""

    def __init__(self, supply: Supply, corrects: bool = False) -> None:
        super().__init__()
        self.supply, self.corrects = supply, corrects

    def _pyro_sample(self, site: Message) -> None:
        if self.corrects:
            site["fn"] = corrected(site["fn"], is_latent=not site["is_observed"])
        if site_is_subsample(site):
            _refuse_subsample(site)
        elif not site["is_observed"]:
            self.supply(site)
        elif site["name"] in (replaced := _replaced_data.get() or {}):
            is_index = getattr(site["value"], "dtype", None) == torch.long
            site["value"] = replaced[site["name"]].to(torch.long if is_index else torch.float64)
        elif not isinstance(site["value"], Tensor):
            convert_observation(site)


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


def is_computed(site: Any) -> bool:
    """Whether a site is deterministic, or one that `reparam` has put others in the place of."""
    if site["type"] != "sample" or not site["is_observed"]:
        return False
    is_replaced = getattr(site["fn"], "_mask", None) is False and isinstance(
        innermost(site["fn"]), distributions.Delta
    )
    return bool(site["infer"].get("_deterministic")) or is_replaced


def is_weighted(site: Message) -> bool:
    """Whether `poutine.scale` or `poutine.mask` may change the site's term."""
    is_scaled = isinstance(site["scale"], Tensor) or site["scale"] != 1
    return is_scaled or not (site["mask"] is None or site["mask"] is True)


def require_support(name: str, fn: Any, value: Tensor) -> None:
    message = f'site "{name}" is outside its support'
    require(fn.support.check(value), Failure.OUTSIDE_SUPPORT, message)


def log_prob(site: Message) -> Tensor:
    """The site's term of the log density."""
    return pointwise_log_prob(site).sum(dtype=torch.float64)


def pointwise_log_prob(site: Message) -> Tensor:
    if site["is_observed"]:
        check_observation(site)
    fn, value = site["fn"], site["value"]
    if has_closed_form(fn, value):
        terms = log_prob_with_closed_form(fn, value)
    else:
        terms = fn.log_prob(value, *site["args"], **site["kwargs"])
    return scale_and_mask(terms, site["scale"], site["mask"])
