"""Kernels from the user's own flows or integrator."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..chains.block import Block
from ..chains.chain import Chain, ChainSettings
from ..chains.metropolis import MetropolisChain
from ..chains.samplers import Sampler
from ..moves.flows import gaussian_split, magnetic
from ..moves.integrator_checks import check_integrator, check_palindrome
from ..moves.momenta import GAUSSIAN
from ..moves.phase_space import Flow, Integrator, Palindrome, PhaseSpace, Reversal, flip
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.pyro_program import Model
from ..signatures import checks_keywords
from ..tuning.leapfrog import LeapfrogTuner
from .arguments import NO_MASS, TunedKernel, check_persistence
from .kernel import Kernel


@checks_keywords
@dataclass(eq=False)
class SplitHMC(TunedKernel):
    """HMC whose step is a palindrome of exact Hamiltonian flows. The momentum is standard normal.

    Args:
        flows: Pairs `(flow, share)`. A step of size δ runs them in order and then in reverse, each
            for the time `share * δ`. `flow(q, v, time, gradient)` returns the new flat position and
            momentum, and may call `gradient(q)` for the exact ∇U.
        reversal: A linear involution `(q, v) -> (q, v)` that reverses every flow.
        full_mass: Accepted and unused.
    """

    flows: Sequence[tuple[Flow, float]] = ()
    _: KW_ONLY
    reversal: Reversal = flip
    adapt_mass_matrix: bool = field(default=False, init=False, metadata=NO_MASS)

    def __post_init__(self) -> None:
        if not self.flows or not all(
            isinstance(x, tuple | list) and callable(x[0]) and x[1] > 0 for x in self.flows
        ):
            raise TypeError("flows must be pairs of a callable and a positive share of the step.")
        super().__post_init__()
        self._sizes: tuple[int, int] | None = None  # of position and momentum, if flows fix them

    @classmethod
    @torch.inference_mode(False)
    def gaussian(
        cls, model: Model | None, mean: Tensor, covariance: Tensor, **options: Any
    ) -> "SplitHMC":
        """Integrate a Gaussian approximation, in flat unconstrained coordinates, exactly."""
        mean, covariance = (torch.as_tensor(x, dtype=torch.float64) for x in (mean, covariance))
        if covariance.shape != (mean.numel(),) * 2 or torch.linalg.cholesky_ex(covariance)[1]:
            raise ValueError("covariance must be a positive definite matrix of the mean's size.")
        kernel = cls(model, gaussian_split(mean.flatten(), covariance), **options)
        kernel._sizes = len(covariance), len(covariance)
        return kernel

    @classmethod
    @torch.inference_mode(False)
    def magnetic(cls, model: Model | None, field: Tensor, **options: Any) -> "SplitHMC":
        """Magnetic HMC, whose momentum turns under the antisymmetric matrix `field`."""
        field = torch.as_tensor(field, dtype=torch.float64)
        if field.dim() != 2 or len(field) != len(field.mT) or not torch.allclose(field, -field.mT):
            raise ValueError("field must be an antisymmetric matrix.")
        kernel = cls(model, magnetic((field - field.mT) / 2), **options)
        kernel._sizes = len(field), len(field) + 1
        return kernel

    def _blocks(self) -> list[Block]:
        return [Block(self.sites, needs_gradient=True)]

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        potential = self._blocks()[0].potential(density, start)
        size = potential.layout.size
        rows, momenta = self._sizes or (size, size)
        if rows != size:
            raise ValueError(
                f"The matrix has {rows} rows, but the model has {size} unconstrained values."
            )
        move = Palindrome(list(self.flows), self.reversal)
        check_palindrome(move, potential, start, momenta)
        sampler = Sampler(potential, move, partial(LeapfrogTuner, self._tuning), normals=momenta)
        return MetropolisChain(sampler, start, settings)


@checks_keywords
@dataclass(eq=False)
class ExtendedPhaseSpaceMH(Kernel):
    """Propose `reversal(integrator(q, v))` from a standard normal v, for any reversible integrator.

    Args:
        integrator: `integrator(q, v, gradient)` returns the new flat position and momentum, and may
            call `gradient(q)` for the exact ∇U.
        reversal: A linear involution R for which R ∘ integrator is an involution.
        log_jacobian: `log |det ∇integrator|` as a function of `(q, v)`. By default autograd finds
            it. Pass `lambda q, v: 0.0` if the integrator preserves volume.
        persistence: The correlation of v with the momentum that the last draw ended on, which is
            reversed after a rejection.
    """

    integrator: Integrator | None = None
    _: KW_ONLY
    reversal: Reversal = flip
    log_jacobian: Callable[[Tensor, Tensor], Any] | None = None
    persistence: float = 0.0

    def __post_init__(self) -> None:
        if not callable(self.integrator):
            raise TypeError("ExtendedPhaseSpaceMH needs a callable integrator(q, v, gradient).")
        super().__post_init__()
        check_persistence(self.persistence)

    def _blocks(self) -> list[Block]:
        return [Block(self.sites)]

    def _chain(self, density: Density, start: Values, settings: ChainSettings) -> Chain:
        assert self.integrator is not None
        potential, keeps = self._blocks()[0].potential(density, start), self.persistence > 0
        gradient = potential.differentiable_gradient
        move = PhaseSpace(self.integrator, gradient, self.reversal, self.log_jacobian, keeps)
        check_integrator(move, potential, start)
        refresh = partial(GAUSSIAN.refresh, persistence=self.persistence) if keeps else None
        return MetropolisChain(Sampler(potential, move, refresh=refresh), start, settings)
