"""Following either the exact gradient or a surrogate, and letting the exact density decide."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..native import when
from ..posterior.state import Failure, State
from .accept import Evaluate

Field = Callable[[State], Tensor]  # reads the position, and the values of the sites that are held


def with_field(state: State, surrogate: Field | None) -> State:
    """The state with the surrogate, if there is one, in place of its gradient."""
    if surrogate is None:
        return state
    gradient = surrogate(state)
    finite = gradient.sum().isfinite()
    failure = torch.where(finite, state.failure, Failure.NOT_FINITE)
    return state._replace(gradient=torch.where(finite, gradient, 0), failure=failure)


def advance(evaluate: Evaluate, state: State, position: Tensor, surrogate: Field | None) -> State:
    """The state at the next point of a trajectory. Under a surrogate its potential is stale."""
    if surrogate is None:
        return evaluate(position, state.values)
    return with_field(state._replace(position=position), surrogate)


def evaluate_end(evaluate: Evaluate, state: State, surrogate: Field | None) -> State:
    """The end of a trajectory with its exact potential: a surrogate's one exact evaluation."""
    if surrogate is None:
        return state
    return when(
        state.failure == 0,
        lambda: evaluate(state.position, state.values)._replace(gradient=state.gradient),
        state,
    )


def costs(steps: Tensor, end: State, surrogate: Field | None) -> dict[str, Tensor]:
    """What a trajectory spent. Without a surrogate each step is an exact evaluation."""
    if surrogate is None:
        return {"steps": steps, "exact_values": steps}
    counts = {"steps": steps, "exact_values": end.failure == 0}
    return counts if surrogate is no_field else counts | {"surrogate_calls": steps}


def no_field(state: State) -> Tensor:
    return torch.zeros_like(state.position)
