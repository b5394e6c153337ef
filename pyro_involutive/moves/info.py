"""What a step did, for tuning and for the diagnostics."""

import math
from typing import Any, Generic, NamedTuple, TypeVar

from ..native import select
from ..posterior.state import Failure

T = TypeVar("T")


class Info(NamedTuple, Generic[T]):
    """The statistics of a step.

    Within a step each field is a float64 scalar. For a batch of draws each is an array with an
    entry per draw. The last five are NaN for a kernel that has no such statistic.
    """

    had_turn: T  # 1, or 0 if the step did not run, as when a mixture chose another one
    accepted: T  # the share of its proposals that were accepted
    steps: T  # the number of steps of the integrator
    exact_values: T  # the number of evaluations of the exact density
    exact_gradients: T  # how many of those came with a gradient
    surrogate_calls: T
    failure: T  # a `Failure`, which says why a proposal was void or a trajectory ended early
    log_ratio: T  # the logarithm of the acceptance ratio
    step_error: T  # the part of the energy error that a smaller step would remove
    energy: T  # the Hamiltonian
    tree_depth: T
    potential: T  # minus the log density afterwards, in the model's unconstrained coordinates

    @property
    def solves(self) -> Any:
        """The exact evaluations, with each gradient counted as one more."""
        return self.exact_values + self.exact_gradients  # type: ignore[operator]


COSTS = ("steps", "exact_values", "exact_gradients", "surrogate_calls")


def no_turn(zero: T) -> Info[T]:
    """Return the info of a step that did not run, with numbers of the same type as `zero`."""
    nan: Any = zero + math.nan  # type: ignore[operator]
    return Info(zero, zero, zero, zero, zero, zero, zero, nan, nan, nan, nan, nan)


def combined(total: Info[Any], info: Info[Any], share: Any) -> Info[Any]:
    """Add one more step to the `total` of a draw that consists of several.

    Costs add up, and `share` is the step's weight in the acceptance rate. Of two failures a
    divergence is kept, since users are warned of those.
    """
    is_worse = (info.failure > total.failure) | (info.failure == Failure.DIVERGENCE)
    is_worse = is_worse & (total.failure != Failure.DIVERGENCE)
    return total._replace(
        had_turn=select(info.had_turn != 0, info.had_turn, total.had_turn),
        accepted=total.accepted + share * info.accepted,
        failure=select(is_worse, info.failure, total.failure),
        **{cost: getattr(total, cost) + getattr(info, cost) for cost in COSTS},
    )
