"""Checks of the arguments of `sample` and `predict`."""

from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

from ..posterior.layout import Values


def require_counts(least: int, **counts: Any) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < least:
            raise ValueError(f"{name} must be an integer of at least {least}, not {count!r}.")


def require_positive(**limits: Any) -> None:
    """Raise unless each limit is a positive number, or None for no limit."""
    for name, limit in limits.items():
        if limit is not None and not (isinstance(limit, Real) and float(limit) > 0):
            raise ValueError(f"{name} must be a positive number, not {limit!r}.")


def as_names(argument: str, names: Collection[str] | None) -> list[str] | None:
    """Return the names of some sites as a list. A string is one name."""
    if names is None:
        return None
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{argument} must be a list of the names of sites, not {names!r}.")
    return list(map(str, listed))


def per_chain(params: Values | None, num_chains: int) -> list[Values | None]:
    """Split `initial_params` among the chains. For several chains they have a first axis."""
    if params is None or num_chains == 1:
        return [params] * num_chains
    for name, value in params.items():
        if value.shape[:1] != (num_chains,):
            raise ValueError(
                f'initial_params["{name}"] has shape {tuple(value.shape)}, but needs a first axis '
                f"of {num_chains}, one entry for each chain."
            )
    return [{name: value[chain] for name, value in params.items()} for chain in range(num_chains)]
