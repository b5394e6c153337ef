"""A potential as a step evaluates it: compiled if possible, and in the step's own coordinates."""

import math
from functools import partial

import torch
from torch import Tensor

from ..moves.accept import Evaluate
from ..native import Checked, attempt, require
from ..posterior.potential import Potential, gradient_of
from ..posterior.state import Failure, State
from ..posterior.transform import IDENTITY, Transform


class Target:
    """`model` takes the potential's own, flat coordinates, and `outer` those of `transform`.

    Each is a program of its own, so a new transform does not compile the model again.
    """

    def __init__(self, potential: Potential, state: State) -> None:
        self.potential = potential
        self.model = Checked(potential, (state.position, state.values), _if_valid)
        self.outer = self.model
        self.transform: Transform = IDENTITY

    def __call__(self, position: Tensor, values: Tensor) -> State:
        return self.outer.nested("the model", position, values)

    def through(self, transform: Transform, position: Tensor, values: Tensor) -> Checked:
        """Return the potential in the coordinates of a transform, as yet uncompiled."""
        if transform is IDENTITY:
            return self.model
        model = partial(self.model.nested, "the model")
        return Checked(partial(state_through, transform, model), (position, values), _if_valid)

    def position_of(self, values: Tensor, old: State) -> Tensor:
        """Return the position of `values`. Those that round to the edge of their support keep the
        coordinates that they have in the `old` state."""
        flat = old._replace(position=self.transform.forward(old.position, old.values)[0])
        return self.transform.inverse(self.potential.position_near(values, flat), values)[0]


def state_through(transform: Transform, model: Evaluate, position: Tensor, values: Tensor) -> State:
    """Evaluate a `model` at a position in other coordinates, with their Jacobian in the potential
    and the chain rule in the gradient."""

    def evaluate() -> State:
        with torch.enable_grad():
            tracked = position.detach().requires_grad_()
            flat, log_jacobian = transform.forward(tracked, values)
            require(log_jacobian.isfinite(), Failure.NOT_FINITE, "the map's Jacobian is not finite")
            with torch.no_grad():
                state = model(flat.detach(), values)
            gradient = gradient_of(flat @ state.gradient - log_jacobian, tracked)
        log_jacobian, gradient = log_jacobian.detach(), gradient.where(gradient.isfinite(), 0)
        potential = state.potential - log_jacobian
        return State(position, potential, gradient, state.values, state.failure, log_jacobian)

    zero = values.new_zeros(())
    blank = State(position, zero + math.inf, torch.zeros_like(position), values, zero, zero)
    failure, state = attempt(evaluate, blank)
    return state._replace(position=position, failure=torch.maximum(failure, state.failure))


def _if_valid(state: State) -> State | None:
    return None if state.failure else state
