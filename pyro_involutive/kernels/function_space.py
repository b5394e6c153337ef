"""Samplers for Gaussian priors whose mixing does not decay as the mesh is refined."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Literal

from torch import Tensor

from ..fields.predictor import find_roles, moves_supports
from ..fields.standardised import StandardisedDensity
from ..moves.function_space import KickRotate, gradient_free, local_geometry
from ..posterior.curvature import CurvedPotential, gauss_newton
from ..posterior.density import Density
from ..posterior.extension import with_white_noise
from ..posterior.gaussian_field import GaussianField, gaussian_sites, not_gaussian
from ..posterior.layout import Values, quoted
from ..posterior.user_function import UserFunction
from ..signatures import checks_keywords
from ..steps.block import Block
from ..steps.combinators import InTurn, Repeat
from ..steps.fields import FieldLearner, on_white_noise
from ..steps.samplers import PCN_TUNING, Sampler, kick_rotate
from ..steps.settings import ChainSettings
from ..steps.step import Step, Transformed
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
        step_size: The angle δ₂ of a rotation, which is at most π/2, or the pair (δ₁, δ₂) of kick
            and angle. By default the kick is δ₁ = tan(δ₂/2). Tuning starts from this value, and
            with `adapt_step_size=False` it stays.
        reparam: Where the model has hyperparameters, `"auto"` lets warm-up learn coordinates for
            the fields that account for the data, so that the hyperparameters have room to move.
            `False` keeps the prior's white noise as the coordinates.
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

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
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
                return FieldLearner(self._in_turn, density, gaussian, roles, start, settings).step
        return Transformed(*on_white_noise(self._in_turn, density, gaussian, None, start, settings))

    def _standardises(self, settings: ChainSettings) -> bool:
        return bool(self.reparam and self.adapt_step_size and settings.warmup_steps >= MIN_WARMUP)

    def _in_turn(
        self, density: Density, fields: list[str], start: Values, settings: ChainSettings
    ) -> Step:
        """Build a step of the fields, which is followed by one of the other sites."""
        (block,) = self._blocks()
        field = GaussianField(density, fields, start, block.needs_gradient)
        first = self._field_step(field, settings)
        others = [name for name in block.continuous_sites(density) if name not in fields]
        if not others:
            return first
        rest: HMC = RandomWalk(self.model, sites=others)
        if block.needs_gradient:
            is_plain = self.reparam and not isinstance(density, StandardisedDensity)
            rest = HMC(self.model, sites=others, reparam="auto" if is_plain else False)
        second, size = rest._step(density, start, settings), sum(start[n].numel() for n in others)
        if isinstance(density, StandardisedDensity) and not block.needs_gradient and size > 1:
            second = Repeat(second, min(size - 1, MAX_REPEATS))
        return InTurn([first, second], density.layout.pack(start))

    def _field_step(self, field: GaussianField, settings: ChainSettings) -> Step:
        return self._sampler(field).step(field.start, settings)

    @abstractmethod
    def _sampler(self, field: GaussianField) -> Sampler: ...


@checks_keywords
@dataclass(eq=False, kw_only=True)
class PCN(FunctionSpaceKernel):
    """Preconditioned Crank-Nicolson, for Gaussian priors and likelihoods without a gradient.

    Each proposal rotates the Gaussian sites towards a new draw from their prior. That leaves the
    prior invariant, so acceptance depends on the likelihood alone and does not fall as a mesh is
    refined. A random walk updates any other continuous sites in a second block.

    Choose it for a Gaussian field behind a simulator that has no adjoint. It slows down as the data
    grow more informative, so prefer `InfHMC` or `GeometricInfHMC` if there is a gradient.

    Section 5.2.1 of Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493) derives the method.

    Args:
        step_size: The angle of the rotation, at most π/2, whose sine is the usual β. Tuning starts
            from this value, and with `adapt_step_size=False` it stays.
        learn_reference: Whether to rotate around a Gaussian that is fitted to the warm-up draws
            along the prior's widest directions, in place of the prior. That allows longer steps
            where the data are informative.

    Examples:
        >>> def model(y):
        ...     field = pyro.sample("field", dist.Normal(0.0, 1.0).expand([50]).to_event(1))
        ...     pyro.sample("y", dist.Normal(field.mean(), 0.5), obs=y)
        >>> mcmc = pyro.infer.MCMC(pi.PCN(model), num_samples=500, warmup_steps=200)
        >>> mcmc.run(torch.tensor(0.3))
        >>> mcmc.get_samples()["field"].shape
        torch.Size([500, 50])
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
    """Function-space HMC, for Gaussian priors on meshes of any fineness.

    A trajectory alternates between kicks by the gradient of the likelihood and exact rotations
    under the prior, so its step size does not shrink as the mesh is refined. Any other continuous
    sites are updated in a second block, by `HMC`, or by `RandomWalk` if there is a surrogate.

    Choose it for a Gaussian process or a random field whose data are weak, or spread over very many
    directions. If the data pin down a few directions, use `GeometricInfHMC`. With neither a
    gradient nor a surrogate, use `PCN`.

    The method is the ∞HMC of section 5.2.3 in Glatt-Holtz, Krometis and Mondaini
    (arXiv:2011.04493). Their section 4.2 shows that it stays exact under a surrogate.

    Args:
        surrogate: A cheap approximation of DΦ, which is minus the gradient of the log likelihood.
            It is a callable or `nn.Module` that takes the flat values of the Gaussian sites, in the
            order of their names. Each draw then costs one exact density and no exact gradient. With
            `"learn"`, warm-up learns a surrogate on the directions that the data inform.

    Examples:
        >>> def model(counts):
        ...     covariance = (-pi.StationaryField.distances([32]) / 4).exp()
        ...     field = pyro.sample("field", pi.StationaryField(0.0, covariance))
        ...     pyro.sample("y", dist.Poisson(field[::8].exp()).to_event(1), obs=counts)
        >>> mcmc = pyro.infer.MCMC(pi.InfHMC(model), num_samples=300, warmup_steps=200)
        >>> mcmc.run(torch.tensor([0.0, 2.0, 3.0, 1.0]))
        >>> mcmc.get_samples()["field"].shape
        torch.Size([300, 32])
    """

    surrogate: Callable[[Tensor], Tensor] | str | None = None

    def _blocks(self) -> list[Block]:
        return [self._steered(*super()._blocks())]

    def _standardises(self, settings: ChainSettings) -> bool:
        return super()._standardises(settings) and not self._is_steered

    def _field_step(self, field: GaussianField, settings: ChainSettings) -> Step:
        if not self._has_potential:
            return super()._field_step(field, settings)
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
    """Function-space MALA, which is one step of `InfHMC`.

    Each proposal is that of `PCN` with a drift along the gradient of the likelihood, so its
    acceptance too does not fall as the mesh is refined. Choose it for a Gaussian prior if a draw
    should cost a single gradient. `InfHMC` travels further in each draw.

    Section 5.2.2 of Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493) derives the method.

    Examples:
        >>> def model(y):
        ...     field = pyro.sample("field", dist.Normal(0.0, 1.0).expand([50]).to_event(1))
        ...     pyro.sample("y", dist.Normal(field.mean(), 0.5), obs=y)
        >>> mcmc = pyro.infer.MCMC(pi.InfMALA(model), num_samples=500, warmup_steps=200)
        >>> mcmc.run(torch.tensor(0.3))
        >>> mcmc.get_samples()["field"].shape
        torch.Size([500, 50])
    """

    target_accept_prob: float = 0.574
    trajectory_length: None = field(default=None, init=False, metadata=ONE_STEP)
    num_steps: None = field(default=None, init=False, metadata=ONE_STEP)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tuning = replace(self._tuning, single_step=True)


@checks_keywords
@dataclass(eq=False)
class GeometricInfHMC(FunctionSpaceKernel):
    """Function-space HMC that adapts to the directions which the data inform.

    It moves like `InfHMC`, but draws its velocity with a covariance K that is a low-rank update of
    the prior's covariance C. The few directions in which the posterior is narrow then no longer
    limit the step in all the others.

    Choose it for a Gaussian prior with a gradient, if the data pin down some directions far more
    than the prior does, as in many inverse problems. If the data are weak, or inform very many
    directions, use `InfHMC`.

    The method is the geometric ∞HMC of Beskos and others (2017), as given in section 5.2.3 of
    Glatt-Holtz, Krometis and Mondaini (arXiv:2011.04493).

    Args:
        curvature: Where K comes from. `"learn"` estimates it in warm-up and then keeps it fixed.
            `"gauss-newton"` makes it follow the position, at the cost of a backward pass for each
            rank of the update. A callable makes it follow the position too: it maps the flat values
            of the Gaussian sites to a matrix B, for K⁻¹ = C⁻¹ + Bᵀ B.
        num_steps: Another way to set `trajectory_length`, to `step_size * num_steps`. With 1, every
            draw takes one step, which is the geometric MALA.
        target_accept_prob: The mean acceptance probability for which warm-up tunes the step size.
            By default it is 0.8, or 0.574 with `num_steps=1`.

    Examples:
        >>> def model(y):
        ...     field = pyro.sample("field", dist.Normal(0.0, 1.0).expand([50]).to_event(1))
        ...     pyro.sample("y", dist.Normal(field[:2], 0.01).to_event(1), obs=y)
        >>> mcmc = pyro.infer.MCMC(pi.GeometricInfHMC(model), num_samples=300, warmup_steps=300)
        >>> mcmc.run(torch.tensor([0.3, -0.5]))
        >>> mcmc.get_samples()["field"].shape
        torch.Size([300, 50])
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
