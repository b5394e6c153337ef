"""The arguments of kernels that a surrogate steers."""

from collections.abc import Callable
from typing import Any

from ..surrogates.network import Architecture
from ..surrogates.potentials import Approximate, Split
from ..surrogates.surrogate import Surrogate
from ..target.layout import Values
from .chain import Conditions, Markov
from .delayed import Learning, delayed_chain
from .family import Family
from .learning import Recipe


class Steering:
    """Chooses among a plain field, a trained surrogate, a cheaper model and learning."""

    def __init__(
        self,
        surrogate: Any,
        cheaper: Callable[..., Any] | None = None,
        network: Architecture | None = None,
        max_points: int = Recipe.max_points,
        fall_back: bool = True,
    ) -> None:
        if not (surrogate is None or callable(surrogate) or surrogate == "learn"):
            raise TypeError(
                f'surrogate must be a callable, a trained surrogate or "learn", not {surrogate!r}.'
            )
        self.is_field = callable(surrogate) and not isinstance(surrogate, Surrogate)
        if cheaper is not None and (self.is_field or not callable(cheaper)):
            raise TypeError(
                "cheaper must be a Pyro model, and cannot go with a surrogate of your own."
            )
        self.learns = surrogate == "learn"
        self.surrogate = None if self.learns else surrogate
        self._recipe, self._fall_back = Recipe(network, cheaper, max_points), fall_back

    @staticmethod
    def take_options(options: dict[str, Any]) -> dict[str, Any]:
        return {
            key: options.pop(key)
            for key in ("cheaper", "network", "max_points", "fall_back")
            if key in options
        }

    @property
    def has_potential(self) -> bool:
        return (
            self.learns or self._recipe.cheaper is not None or isinstance(self.surrogate, Surrogate)
        )

    def chain(self, family: Family, start: Values, conditions: Conditions) -> Markov:
        if self.learns:
            return Learning(family, self._recipe, start, conditions, self._fall_back, self._keep)
        split = Split(family.exact, start, self._recipe.cheaper)
        potential = (
            Approximate(split, None) if self.surrogate is None else self.surrogate._attach(split)
        )
        return delayed_chain(
            family, potential, start, conditions, getattr(self.surrogate, "report", None)
        )

    def _keep(self, surrogate: Surrogate) -> None:
        self.surrogate = surrogate
