"""Groups of arguments that several kernels take."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ..posterior.layout import Values
from ..steps.block import Block
from ..steps.rationed import Rationed
from ..steps.settings import ChainSettings
from ..steps.step import Step
from ..surrogates.approximation import Cheaper
from ..surrogates.factory import SamplerFactory
from ..surrogates.learning import SETUP, SurrogateLearner
from ..surrogates.network import Architecture
from ..surrogates.sampling import surrogate_step
from ..surrogates.settings import TrainingSettings
from ..surrogates.surrogate import Surrogate
from ..tuning.trajectory import TuningSettings
from .kernel import Kernel

ONE_STEP = {"why": "It takes one step, so it has no trajectory to set."}
NO_GRADIENT = {"why": "Coordinates are learned from gradients, and it takes none."}
NO_MASS = {"why": "It has no mass matrix."}


@dataclass(eq=False, kw_only=True)
class TunedKernel(Kernel):
    """A kernel that takes steps of a tuned size.

    Args:
        step_size: The step size from which tuning starts. With `adapt_step_size=False` it is the
            step size of all the draws.
        trajectory_length: The mean integration time of a trajectory, which warm-up chooses by
            default. The time varies at random from draw to draw, unless the step size is fixed.
        num_steps: As in Pyro, another way to set `trajectory_length`, to `step_size * num_steps`.
        adapt_step_size: Whether warm-up tunes the step size.
        adapt_mass_matrix: Whether warm-up estimates a mass matrix.
        full_mass: `True` asks for a dense mass matrix, and `False` for a diagonal one. By default
            it is dense up to 100 dimensions, and diagonal plus low rank above that.
        target_accept_prob: The mean acceptance probability for which warm-up tunes the step size. A
            higher value gives smaller steps.
        min_stepsize: The smallest step size that tuning may choose.
        max_stepsize: The largest step size that tuning may choose.
    """

    step_size: float | None = None
    trajectory_length: float | None = None
    num_steps: int | None = None
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    full_mass: bool | None = None
    target_accept_prob: float = 0.8
    min_stepsize: float = 1e-10
    max_stepsize: float = 1e10

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_steps is not None and self.num_steps < 1:
            raise ValueError(f"num_steps must be at least 1, not {self.num_steps}.")
        step_size, length = self.step_size, self.trajectory_length
        if length is None and self.num_steps is not None:
            length = (step_size or 1.0) * self.num_steps
        self._tuning = TuningSettings(
            self.target_accept_prob,
            1.0 if step_size is None and not self.adapt_step_size else step_size,
            length,
            self.adapt_step_size,
            self.adapt_mass_matrix,
            self.full_mass,
            self.min_stepsize,
            self.max_stepsize,
        )


@dataclass(eq=False, kw_only=True)
class SteeredKernel(TunedKernel):
    """A kernel that a surrogate may steer.

    A plain field replaces the gradient within the kernel's own move. Any other surrogate has a
    potential, and is sampled by delayed acceptance.

    Args:
        cheaper: A cheaper Pyro model that serves as the surrogate, such as one on a coarser mesh or
            on a subset of the data. It must have the same arguments and latent sites as `model`.
            With `surrogate="learn"`, a network learns to correct it. It may also be a list of such
            models from the coarsest to the finest, whose errors are then learned.
        max_solves: The most evaluations of the exact model, adjoint ones included, that all of
            warm-up may spend when there is a surrogate. Under `sample` the chains share this
            budget.
        network: A function `(inputs, outputs) -> nn.Module` that builds the network of a learned
            surrogate, as for `train_surrogate`.
        max_points: The most exact evaluations on which a learned surrogate is trained.
        fall_back: Whether an exact kernel takes over, with a warning, if a learned surrogate turns
            out not to pay.
    """

    surrogate: Surrogate | Callable[..., Any] | str | None = None
    cheaper: Cheaper = None
    network: Architecture | None = None
    max_points: int | None = None
    max_solves: int | None = None
    fall_back: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        given, has_levels = self.surrogate, isinstance(self.cheaper, list | tuple)
        self._learns = given == "learn" or (given is None and has_levels)
        if not (given is None or callable(given) or self._learns):
            raise TypeError(
                f'surrogate must be a callable, a trained surrogate or "learn", not {given!r}.'
            )
        self._field = given if callable(given) and not isinstance(given, Surrogate) else None
        if self.cheaper is not None and self._field is not None:
            raise TypeError("cheaper must be a Pyro model, and cannot go with a field of your own.")
        self._is_steered = given is not None or self.cheaper is not None
        self._has_potential = self._is_steered and self._field is None
        if self.max_solves is not None and not self._has_potential:
            raise TypeError('max_solves needs surrogate="learn", a trained surrogate or cheaper=.')
        self._training = TrainingSettings(
            self.network, self.cheaper, self.max_points, self.max_solves
        )
        self.surrogate = None if self._learns else given

    def _steered(self, block: Block) -> Block:
        if not self._is_steered:
            return block
        block = replace(block, needs_gradient=False, allows_jumps=False, learns=self._learns)
        has_start = self._learns or self.max_solves or isinstance(self.surrogate, Surrogate)
        return replace(block, needs_start=not has_start)

    def _delayed(self, factory: SamplerFactory, start: Values, settings: ChainSettings) -> Step:
        """Build the step for a surrogate with a potential. A learned one becomes `surrogate`."""
        training = self._training.fitted_to(factory.exact, start)
        trained = (
            self.surrogate if isinstance(self.surrogate, Surrogate) and not self._learns else None
        )
        if self._learns or (trained is None and training is not self._training):
            keep = lambda learned: setattr(self, "surrogate", learned)  # noqa: E731
            return SurrogateLearner(factory, training, start, settings, self.fall_back, keep).step
        if self.max_solves is None:
            return surrogate_step(factory, trained, training.cheaper, start, settings)
        share = max(self.max_solves // settings.chains - SETUP, 0)
        own = settings._replace(warmup_steps=min(settings.warmup_steps, share))
        step = surrogate_step(factory, trained, training.cheaper, start, own)
        return Rationed(step, settings.warmup_steps, own.warmup_steps, share)


def split_step(step_size: float | tuple[float, float] | None) -> tuple[float | None, float | None]:
    """δ₂ and the ratio δ₁ / δ₂, from δ₂ or from the pair (δ₁, δ₂)."""
    if not isinstance(step_size, tuple | list):
        return step_size, None
    kick, drift = step_size
    if not (kick > 0 and drift > 0):
        raise ValueError(f"Both step sizes must be positive, not {kick} and {drift}.")
    return drift, kick / drift


def check_persistence(persistence: float) -> None:
    if not 0 <= persistence < 1:
        raise ValueError(f"persistence must lie in [0, 1), not {persistence}.")


def check_reparam(reparam: Any) -> None:
    if reparam is not False and reparam != "auto":
        raise ValueError(f'reparam must be "auto" or False, not {reparam!r}.')
