"""Samplers for Gaussian priors whose mixing does not decay as the mesh is refined."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Literal

from torch import Tensor

from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..chains.gibbs import GibbsChain, RepeatedChain
from ..chains.metropolis import MetropolisChain
from ..chains.samplers import PCN_TUNING, Sampler, kick_rotate
from ..chains.standardising import StandardisingChain
from ..chains.whitened import WhitenedChain, with_white_noise
from ..fields.predictor import find_roles, moves_supports
from ..fields.standardised import StandardisedDensity
from ..moves.function_space import KickRotate, gradient_free, local_geometry
from ..posterior.curvature import CurvedPotential, gauss_newton
from ..posterior.density import Density
from ..posterior.gaussian_field import GaussianField, gaussian_sites, not_gaussian
from ..posterior.layout import Values, quoted
from ..posterior.user_function import UserFunction
from ..signatures import checks_keywords
from ..surrogates.factory import function_space_factory
from ..tuning.function_space import MAX_RANK
from ..warning_classes import ModelWarning
from .arguments import NO_MASS, ONE_STEP, SteeredKernel, TunedKernel, check_reparam, split_step
from .hamiltonian import HMC, RandomWalk

MIN_WARMUP = 20  # in which coordinates are learned
MAX_REPEATS = 8  # A random walk on d hyperparameters takes about d steps for each of the fields.
NEEDS_MODEL = {"why": "It reads its Gaussian prior from a model."}


@dataclass(eq=False, kw_only=True)
class FunctionSpaceKernel(TunedKernel):
    """Kicks and rotates the whitened Gaussian sites, and moves the others in a second block.

    Args:
        reparam: Where the model has hyperparameters, "auto" lets warm-up learn coordinates for the
            fields that account for the data. False keeps the prior's white noise.
    """

    step_size: float | tuple[float, float] | None = None  # type: ignore[assignment]
    max_stepsize: float = math.pi / 2
    reparam: Literal["auto", False] = "auto"
    potential_fn: None = field(default=None, init=False, metadata=NEEDS_MODEL)
    adapt_mass_matrix: bool = field(default=True, init=False, metadata=NO_MASS)
    full_mass: None = field(default=None, init=False, metadata=NO_MASS)

    def __post_init__(self) -> None:
        check_reparam(self.reparam)
        self.step_size, kick_ratio = split_step(self.step_size)
        if self.step_size is not None and self.step_size > math.pi / 2:
            raise ValueError(f"step_size is an angle of at most π/2, not {self.step_size}.")
        super().__post_init__()
        self._move = KickRotate(kick_ratio=kick_ratio)

    def _blocks(self) -> list[Block]:
        return [Block(self.sites, needs_gradient=True, whitens=True)]

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        (block,) = self._blocks()
        names = block.continuous_sites(density)
        gaussian = gaussian_sites(density, start, names)
        others = [name for name in names if name not in gaussian]
        if not gaussian or (others and self.sites is not None):
            reason = not_gaussian(density, others, can_split=bool(gaussian or self.sites))
            raise ValueError(f"{type(self).__name__} needs a Gaussian prior, but {reason}")
        whitened, noisy = density.whitening(gaussian), with_white_noise(density, gaussian, start)
        if not GaussianField(whitened, gaussian, noisy, False).affects_likelihood():
            settings.warn(
                f"The likelihood does not depend on site {quoted(gaussian)}, so its "
                "posterior is its prior.",
                ModelWarning,
            )
        elif self._standardises(settings) and (others or len(gaussian) > 1):
            roles = find_roles(whitened, noisy, gaussian)
            rest = [*others, *roles.hyperparameters]
            if rest and not moves_supports(whitened, noisy, roles.predictor.fields, rest):
                return StandardisingChain(self._in_turn, density, gaussian, roles, start, settings)
        chain = self._in_turn(whitened, gaussian, noisy, settings)
        completed = partial(with_white_noise, density, gaussian)
        return WhitenedChain(chain, density.layout, whitened.layout, completed, settings)

    def _standardises(self, settings: ChainSettings) -> bool:
        has_time = settings.warmup_steps >= MIN_WARMUP and settings.learns_coordinates
        return bool(self.reparam and self.adapt_step_size and has_time and settings.version >= 3)

    def _in_turn(
        self, density: Density, fields: list[str], start: Values, settings: ChainSettings
    ) -> Chain:
        """The chain of the fields, and after each of its steps one of the other sites."""
        (block,) = self._blocks()
        field = GaussianField(density, fields, start, block.needs_gradient)
        chain = self._field_chain(field, settings)
        others = [name for name in block.continuous_sites(density) if name not in fields]
        if not others:
            return chain
        rest: HMC = RandomWalk(self.model, sites=others)
        if block.needs_gradient:
            is_plain = self.reparam and not isinstance(density, StandardisedDensity)
            rest = HMC(self.model, sites=others, reparam="auto" if is_plain else False)
        second, size = rest._chain(density, start, settings), sum(start[n].numel() for n in others)
        if isinstance(density, StandardisedDensity) and not block.needs_gradient and size > 1:
            second = RepeatedChain(second, min(size - 1, MAX_REPEATS))
        return GibbsChain([chain, second], start, settings)

    def _field_chain(self, field: GaussianField, settings: ChainSettings) -> Chain:
        return MetropolisChain(self._sampler(field), field.start, settings)

    @abstractmethod
    def _sampler(self, field: GaussianField) -> Sampler: ...


@checks_keywords
@dataclass(eq=False, kw_only=True)
class PCN(FunctionSpaceKernel):
    """Preconditioned Crank-Nicolson: one rotation towards a draw from the prior. No gradient.

    Args:
        step_size: The angle of the rotation, whose sine is the usual β.
        learn_reference: Rotate around a Gaussian fitted to the warm-up draws along the prior's
            widest directions, in place of the prior.
    """

    learn_reference: bool = False
    target_accept_prob: float = PCN_TUNING.target_accept_prob
    trajectory_length: None = field(default=None, init=False, metadata=ONE_STEP)
    num_steps: None = field(default=None, init=False, metadata=ONE_STEP)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tuning = replace(self._tuning, single_step=True)

    def _blocks(self) -> list[Block]:
        return [Block(self.sites, whitens=True)]

    def _sampler(self, field: GaussianField) -> Sampler:
        move = replace(self._move, geometry=gradient_free)
        directions = field.widest_directions() if self.learn_reference else 0
        return kick_rotate(move, self._tuning, directions, field.potential)


@checks_keywords
@dataclass(eq=False)
class InfHMC(FunctionSpaceKernel, SteeredKernel):
    """Function-space HMC: kicks by the likelihood between exact rotations of the prior.

    Args:
        surrogate: A callable or `nn.Module` from the flat values of the Gaussian sites, in the
            order of their names, to an approximation of DΦ, minus the gradient of the log
            likelihood. Each draw then costs one exact density and no exact gradient. Or
            "learn", to learn one in warm-up on the directions that the data inform.
        step_size: The angle δ₂, or the pair (δ₁, δ₂). By default δ₁ = tan(δ₂/2).
    """

    surrogate: Callable[[Tensor], Tensor] | str | None = None

    def _blocks(self) -> list[Block]:
        return [self._steered(*super()._blocks())]

    def _standardises(self, settings: ChainSettings) -> bool:
        return super()._standardises(settings) and not self._is_steered

    def _field_chain(self, field: GaussianField, settings: ChainSettings) -> Chain:
        if not self._has_potential:
            return super()._field_chain(field, settings)
        hamiltonian = partial(kick_rotate, self._move, self._tuning, MAX_RANK)
        return self._delayed(function_space_factory(field, hamiltonian), field.start, settings)

    def _sampler(self, field: GaussianField) -> Sampler:
        move, flat = self._move, field.layout.pack(field.start)
        if self._field is not None:
            surrogate = UserFunction("The surrogate", self._field, flat.shape, flat)
            move = replace(move, surrogate=partial(field.pull_back, surrogate))
        return kick_rotate(move, self._tuning, 0, field.potential)


@checks_keywords
@dataclass(eq=False, kw_only=True)
class InfMALA(InfHMC):
    """Function-space MALA, which is one step of `InfHMC`."""

    target_accept_prob: float = 0.574
    trajectory_length: None = field(default=None, init=False, metadata=ONE_STEP)
    num_steps: None = field(default=None, init=False, metadata=ONE_STEP)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tuning = replace(self._tuning, single_step=True)


@checks_keywords
@dataclass(eq=False)
class GeometricInfHMC(FunctionSpaceKernel):
    """Function-space HMC whose velocity covariance K is a low-rank update of the prior's.

    Args:
        curvature: "learn" fixes K in warm-up. "gauss-newton" makes it follow the position, at a
            backward pass per rank. So does a callable from the flat values of the Gaussian sites
            to a matrix B, for K⁻¹ = C⁻¹ + Bᵀ B.
        num_steps: With 1, this is the geometric MALA.
        target_accept_prob: By default 0.8, or 0.574 for one step.
    """

    curvature: Literal["learn", "gauss-newton"] | Callable[[Tensor], Tensor] = "learn"
    _: KW_ONLY
    target_accept_prob: float | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if not (callable(self.curvature) or self.curvature in ("learn", "gauss-newton")):
            raise ValueError(
                f'curvature must be "learn", "gauss-newton" or a callable, not {self.curvature!r}.'
            )
        if self.num_steps == 1 and self.trajectory_length is not None:
            raise TypeError("With num_steps=1 there is no trajectory_length to set.")
        self.target_accept_prob = self.target_accept_prob or (0.574 if self.num_steps == 1 else 0.8)
        super().__post_init__()
        if self.num_steps == 1:
            self._tuning = replace(self._tuning, single_step=True, trajectory_length=None)

    def _standardises(self, settings: ChainSettings) -> bool:
        return super()._standardises(settings) and self.curvature == "learn"

    def _sampler(self, field: GaussianField) -> Sampler:
        if self.curvature == "learn":
            return kick_rotate(self._move, self._tuning, MAX_RANK, field.potential)
        residuals, flat, plain = gauss_newton, field.layout.pack(field.start), field.potential
        if callable(self.curvature):
            rows = UserFunction("curvature", self.curvature, (-1, len(flat)), flat)
            residuals = partial(field.residuals, rows)
        potential = CurvedPotential(plain.density, plain.charts, field.start, residuals)
        return kick_rotate(replace(self._move, geometry=local_geometry), self._tuning, 0, potential)
