"""Samplers for Gaussian priors whose mixing does not decay as the mesh is refined."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ..moves.hilbert import KickRotate, fixed_geometry, gradient_free, local_geometry
from ..target.curvature import CurvedPotential, gauss_newton
from ..target.density import Density, white
from ..target.field import GaussianField, gaussian_sites
from ..target.layout import Values, quoted
from ..target.potential import Potential
from ..target.supports import Reference
from ..tuning.reference import MAX_RANK, ReferenceTuner, informed_directions
from .blocks import Blocks
from .chain import Chain, Conditions, Markov, Sampler
from .family import Family
from .fields import Frozen
from .hamiltonian import HMC, RandomWalk
from .steered import Steering
from .stepped import Model, Stepped, split_step
from .whitened import Whitened, with_white_noise

MAX_ANGLE = math.pi / 2
FAINT = 1e-3  # A network ignores the directions along which DΦ varies less than this.


class FunctionSpace(Stepped):
    """Kicks and rotates the whitened Gaussian sites, and moves the others in a second block."""

    _rank = 0

    def __init__(
        self, model: Model | None, step_size: float | tuple[float, float] | None, **options: Any
    ) -> None:
        if options.get("potential_fn") is not None:
            raise TypeError(
                f"{type(self).__name__} reads its Gaussian prior from a model, not a potential_fn."
            )
        for option in ("adapt_mass_matrix", "full_mass"):
            if option in options:
                raise TypeError(f"{type(self).__name__} has no mass matrix, so no {option}.")
        step_size, self._kick_ratio = split_step(step_size)
        if step_size is not None and step_size > MAX_ANGLE:
            raise ValueError(f"step_size is an angle of at most π/2, not {step_size}.")
        options.setdefault("max_stepsize", MAX_ANGLE)
        super().__init__(model, step_size=step_size, **options)

    def _whitens(self, name: str) -> bool:
        return self._updates(name)

    def _start_chain(self, density: Density, start: Values, conditions: Conditions) -> Markov:
        names = self._continuous_sites(density)
        gaussian = gaussian_sites(density, start, names)
        others = [name for name in names if name not in gaussian]
        if not gaussian or (others and self.sites is not None):
            raise ValueError(self._not_gaussian(density, others, bool(gaussian)))
        whitened, inner_start = (
            density.whitening(gaussian),
            with_white_noise(density, gaussian, start),
        )
        charts = {white(name): Reference() for name in gaussian}
        field = GaussianField(
            Potential(whitened, charts, inner_start, self._uses_gradient), gaussian
        )
        if not field.affects_likelihood(inner_start):
            conditions.warn(
                f"The likelihood does not depend on site {quoted(gaussian)}, so its "
                "posterior is its prior."
            )
        chain = self._field_chain(field, inner_start, conditions)
        if others:
            rest = (HMC if self._uses_gradient else RandomWalk)(self.model, sites=others)
            chain = Blocks(
                [chain, rest._start_chain(whitened, inner_start, conditions)], inner_start
            )
        return Whitened(chain, density, gaussian)

    def _field_chain(self, field: GaussianField, start: Values, conditions: Conditions) -> Markov:
        potential, move, directions = self._parts(field, start)
        sampler = self._sampler(potential, move, conditions.warmup_steps, self._rank, directions)
        return Chain(sampler, start, conditions)

    def _sampler(
        self,
        potential: Potential,
        move: KickRotate,
        warmup_steps: int,
        rank: int,
        directions: Tensor | None = None,
    ) -> Sampler:
        tuner = partial(ReferenceTuner, self._settings, warmup_steps, rank, directions)
        return Sampler(potential, replace(move, kick_ratio=self._kick_ratio), tuner)

    def _parts(
        self, field: GaussianField, start: Values
    ) -> tuple[Potential, KickRotate, Tensor | None]:
        """The potential, the move, and the directions of a reference learned without gradients."""
        return field.potential, KickRotate(fixed_geometry), None

    def _not_gaussian(self, density: Density, others: list[str], some_are: bool) -> str:
        name = type(self).__name__
        if not others:
            return f"{name} needs a Gaussian prior, but the model has no continuous site."
        fn = density.sites[others[0]].fn
        while isinstance(fn, torch.distributions.Independent):
            fn = fn.base_dist
        advice = (
            f"Pass sites=[...] and update {quoted(others)} with another kernel in Gibbs."
            if some_are or self.sites
            else "The model has no Gaussian site, or only masked or scaled ones. Use HMC."
        )
        culprit = f'site "{others[0]}" is {type(fn).__name__}'
        return f"{name} needs a Gaussian prior, but {culprit}. {advice}"


class PCN(FunctionSpace):
    """Preconditioned Crank-Nicolson: one rotation towards a draw from the prior. No gradient.

    Args:
        step_size: The angle of the rotation, whose sine is the usual β.
        learn_reference: Rotate around a Gaussian fitted to the warm-up draws along the prior's
            widest directions, in place of the prior.
        **options: The arguments of `MALA`, apart from those for the mass matrix.
    """

    _single_step = True

    def __init__(
        self,
        model: Model | None = None,
        *,
        step_size: float | None = None,
        learn_reference: bool = False,
        target_accept_prob: float = 0.25,
        **options: Any,
    ) -> None:
        super().__init__(model, step_size, target_accept_prob=target_accept_prob, **options)
        self._rank = MAX_RANK // 2 if learn_reference else 0

    def _parts(
        self, field: GaussianField, start: Values
    ) -> tuple[Potential, KickRotate, Tensor | None]:
        directions = field.widest_directions(start, self._rank) if self._rank else None
        return field.potential, KickRotate(gradient_free), directions


class InfHMC(FunctionSpace):
    """Function-space HMC: kicks by the likelihood between exact rotations of the prior.

    Args:
        surrogate: A callable or `nn.Module` from the flat values of the Gaussian sites, in the
            order of their names, to an approximation of DΦ, minus the gradient of the log
            likelihood. Each draw then costs one exact density and no exact gradient. Or
            "learn", to learn one in warm-up on the directions that the data inform.
        cheaper, network, max_points, fall_back: As for `SurrogateHMC`.
        step_size: The angle δ₂, or the pair (δ₁, δ₂). By default δ₁ = tan(δ₂/2).
        **options: The arguments of `HMC`, apart from those for the mass matrix.
    """

    def __init__(
        self,
        model: Model | None = None,
        surrogate: Callable[[Tensor], Tensor] | str | None = None,
        *,
        step_size: float | tuple[float, float] | None = None,
        target_accept_prob: float = 0.8,
        **options: Any,
    ) -> None:
        self._steering = Steering(surrogate, **Steering.take_options(options))
        super().__init__(model, step_size, target_accept_prob=target_accept_prob, **options)
        self._uses_gradient = not (self._steering.is_field or self._steering.has_potential)

    @property
    def surrogate(self) -> Any:
        """The one given, or the one last learned."""
        return self._steering.surrogate

    def _learns(self) -> bool:
        return self._steering.learns

    def _field_chain(self, field: GaussianField, start: Values, conditions: Conditions) -> Markov:
        if not self._steering.has_potential:
            return super()._field_chain(field, start, conditions)

        def hamiltonian(potential: Potential, warmup_steps: int) -> Sampler:
            return self._sampler(potential, KickRotate(), warmup_steps, MAX_RANK)

        def without_gradient(potential: Potential, warmup_steps: int) -> Sampler:
            directions = field.widest_directions(start, MAX_RANK // 2)
            return PCN(self.model)._sampler(
                potential, KickRotate(gradient_free), warmup_steps, len(directions), directions
            )

        def basis(draws: Tensor, gradients: Tensor | None) -> Tensor:
            informed = (
                draws[:0] if gradients is None else informed_directions(gradients, MAX_RANK, FAINT)
            )
            return informed if len(informed) else field.widest_directions(start, MAX_RANK // 2)

        family = Family(field.potential, hamiltonian, without_gradient, basis, has_reference=True)
        return self._steering.chain(family, start, conditions)

    def _parts(
        self, field: GaussianField, start: Values
    ) -> tuple[Potential, KickRotate, Tensor | None]:
        if not self._steering.is_field:
            return super()._parts(field, start)
        flat = field.layout.pack(start)
        surrogate = Frozen("The surrogate", self.surrogate, flat.shape, flat)
        return field.potential, KickRotate(surrogate=partial(field.pull_back, surrogate)), None


class InfMALA(InfHMC):
    """Function-space MALA: one step of `InfHMC`, whose other arguments it takes."""

    _single_step = True

    def __init__(
        self,
        model: Model | None = None,
        surrogate: Callable[[Tensor], Tensor] | None = None,
        *,
        target_accept_prob: float = 0.574,
        **options: Any,
    ) -> None:
        super().__init__(model, surrogate, target_accept_prob=target_accept_prob, **options)


class GeometricInfHMC(FunctionSpace):
    """Function-space HMC whose velocity covariance K is a low-rank update of the prior's.

    Args:
        curvature: "learn" fixes K in warm-up. "gauss-newton" makes it follow the position, at a
            backward pass per rank. So does a callable from the flat values of the Gaussian sites
            to a matrix B, for K⁻¹ = C⁻¹ + Bᵀ B.
        num_steps: With 1, this is the geometric MALA.
        **options: The arguments of `InfHMC`, apart from `surrogate`.
    """

    _uses_gradient = True

    def __init__(
        self,
        model: Model | None = None,
        curvature: Literal["learn", "gauss-newton"] | Callable[[Tensor], Tensor] = "learn",
        *,
        step_size: float | tuple[float, float] | None = None,
        num_steps: int | None = None,
        target_accept_prob: float | None = None,
        **options: Any,
    ) -> None:
        if not (callable(curvature) or curvature in ("learn", "gauss-newton")):
            raise ValueError(
                f'curvature must be "learn", "gauss-newton" or a callable, not {curvature!r}.'
            )
        self._single_step = num_steps == 1
        options["num_steps"] = None if self._single_step else num_steps
        target = target_accept_prob or (0.574 if self._single_step else 0.8)
        super().__init__(model, step_size, target_accept_prob=target, **options)
        self.curvature, self._rank = curvature, MAX_RANK if curvature == "learn" else 0

    def _parts(
        self, field: GaussianField, start: Values
    ) -> tuple[Potential, KickRotate, Tensor | None]:
        if self.curvature == "learn":
            return super()._parts(field, start)
        residuals = gauss_newton
        if callable(self.curvature):
            flat = field.layout.pack(start)
            residuals = partial(
                field.residuals, Frozen("curvature", self.curvature, (-1, len(flat)), flat)
            )
        potential = CurvedPotential(
            field.potential.density, field.potential.charts, start, residuals
        )
        return potential, KickRotate(local_geometry), None
