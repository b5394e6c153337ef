"""The arguments of kernels that take steps of a tuned size."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..target.layout import Values
from ..tuning.pace import Settings
from .base import Kernel

Model = Callable[..., Any]


class Stepped(Kernel):
    """`HMC` describes these arguments."""

    _single_step = False

    def __init__(
        self,
        model: Model | None = None,
        potential_fn: Callable[[Values], Tensor] | None = None,
        step_size: float | None = None,
        trajectory_length: float | None = None,
        num_steps: int | None = None,
        adapt_step_size: bool = True,
        adapt_mass_matrix: bool = True,
        full_mass: bool | None = None,
        *,
        target_accept_prob: float = 0.9,
        min_stepsize: float = 1e-10,
        max_stepsize: float = 1e10,
        **options: Any,
    ) -> None:
        super().__init__(model, potential_fn, **options)
        if self._single_step and (num_steps, trajectory_length) != (None, None):
            raise TypeError(
                f"{type(self).__name__} takes one step, so it has no trajectory to set."
            )
        if num_steps is not None and num_steps < 1:
            raise ValueError(f"num_steps must be at least 1, not {num_steps}.")
        if not adapt_step_size and step_size is None:
            step_size = 1.0
        if trajectory_length is None and num_steps is not None:
            trajectory_length = (step_size or 1.0) * num_steps
        self._settings = Settings(
            target_accept_prob,
            step_size,
            trajectory_length,
            single_step=self._single_step,
            adapt_step_size=adapt_step_size,
            adapt_mass_matrix=adapt_mass_matrix,
            full_mass=full_mass,
            min_stepsize=min_stepsize,
            max_stepsize=max_stepsize,
        )


def split_step(step_size: float | tuple[float, float] | None) -> tuple[float | None, float | None]:
    """δ₂ and the ratio δ₁ / δ₂, from δ₂ or from the pair (δ₁, δ₂)."""
    if not isinstance(step_size, tuple | list):
        return step_size, None
    kick, drift = step_size
    if not (kick > 0 and drift > 0):
        raise ValueError(f"Both step sizes must be positive, not {kick} and {drift}.")
    return drift, kick / drift


def checked_persistence(persistence: float) -> float:
    if not 0 <= persistence < 1:
        raise ValueError(f"persistence must lie in [0, 1), not {persistence}.")
    return persistence
