"""Kernels from the user's own flows or integrator."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..moves.flows import gaussian_split, magnetic
from ..moves.integrator_checks import check_integrator, check_palindrome
from ..moves.phase_space import Flow, Integrator, Palindrome, PhaseSpace, Reversal, flip
from ..posterior.density import Density
from ..posterior.layout import Values
from ..posterior.pyro_program import Model
from ..signatures import checks_keywords
from ..steps.block import Block
from ..steps.metropolis import Metropolis
from ..steps.settings import ChainSettings
from ..steps.step import Step
from ..tuning.leapfrog import LeapfrogTuner
from .arguments import NO_MASS, TunedKernel, check_persistence
from .kernel import Kernel


@checks_keywords
@dataclass(eq=False)
class SplitHMC(TunedKernel):
    """HMC whose step is a palindrome of exact Hamiltonian flows that you supply.

    A step runs the flows in order and then in reverse. The momentum is standard normal, and warm-up
    tunes the step size and the trajectory length. Before the first draw, the kernel tests that the
    reversal undoes a step.

    Choose it if a part of the dynamics can be solved exactly. `SplitHMC.gaussian` and
    `SplitHMC.magnetic` build two common cases. For other weights on the usual kicks and drifts, use
    the `integrator` of `HMC`. For a map that is not made of Hamiltonian flows, use
    `ExtendedPhaseSpaceMH`.

    The method is the splitting into Hamiltonian sub-dynamics of section 4.1.5 in Glatt-Holtz,
    Krometis and Mondaini (arXiv:2011.04493).

    Args:
        flows: A list of pairs `(flow, share)`. In a step of size δ, each flow runs for the time
            `share * δ` on the way out and again on the way back. The call
            `flow(q, v, time, gradient)` returns the new flat position and momentum. It may call
            `gradient(q)` for the exact gradient ∇U of minus the log density.
        reversal: A linear involution `(q, v) -> (q, v)` that reverses every flow. By default it
            negates the momentum.
        full_mass: Accepted and ignored, since the kernel has no mass matrix.

    Examples:
        >>> def model():
        ...     pyro.sample("x", dist.StudentT(5.0).expand([2]).to_event(1))
        >>> def kick(q, v, time, gradient):
        ...     return q, v - time * gradient(q)
        >>> def drift(q, v, time, gradient):
        ...     return q + time * v, v
        >>> leapfrog = pi.SplitHMC(model, [(kick, 0.5), (drift, 0.5)])
        >>> mcmc = pyro.infer.MCMC(leapfrog, num_samples=300, warmup_steps=200)
        >>> mcmc.run()
        >>> mcmc.get_samples()["x"].shape
        torch.Size([300, 2])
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
        """Build a kernel that integrates a Gaussian approximation of the posterior exactly.

        Only the difference between the posterior and the Gaussian is left to the kicks, so a good
        approximation allows long steps. Choose it if you have one, for example from a Laplace fit.
        If the Gaussian is the prior, `InfHMC` reads it from the model.

        Args:
            model: The Pyro model to sample.
            mean: The mean of the Gaussian, in the flat unconstrained coordinates.
            covariance: Its positive definite covariance matrix, in the same coordinates.
            **options: Any other arguments of `SplitHMC`, apart from `flows`.

        Returns:
            A `SplitHMC` whose flows are the Gaussian's rotation and a kick by the remainder.

        Examples:
            >>> def model():
            ...     pyro.sample("x", dist.StudentT(20.0).expand([2]).to_event(1))
            >>> kernel = pi.SplitHMC.gaussian(model, torch.zeros(2), torch.eye(2))
            >>> mcmc = pyro.infer.MCMC(kernel, num_samples=300, warmup_steps=200)
            >>> mcmc.run()
            >>> mcmc.get_samples()["x"].shape
            torch.Size([300, 2])
        """
        mean, covariance = (torch.as_tensor(x, dtype=torch.float64) for x in (mean, covariance))
        if covariance.shape != (mean.numel(),) * 2 or torch.linalg.cholesky_ex(covariance)[1]:
            raise ValueError("covariance must be a positive definite matrix of the mean's size.")
        kernel = cls(model, gaussian_split(mean.flatten(), covariance), **options)
        kernel._sizes = len(covariance), len(covariance)
        return kernel

    @classmethod
    @torch.inference_mode(False)
    def magnetic(cls, model: Model | None, field: Tensor, **options: Any) -> "SplitHMC":
        """Build a kernel for magnetic HMC, whose momentum turns as it moves.

        The trajectories curl like those of a charged particle, which passes momentum between the
        coordinates that the field couples. The sign of the field is drawn anew with each momentum.
        Nothing tunes the field, so choose `HMC` unless you have one in mind. The method is that of
        Tripuraneni and others (2017).

        Args:
            model: The Pyro model to sample.
            field: The antisymmetric matrix under which the momentum turns. It has a row for each of
                the flat unconstrained coordinates.
            **options: Any other arguments of `SplitHMC`, apart from `flows`.

        Returns:
            A `SplitHMC` whose flows are a kick and the exact motion in the field.

        Examples:
            >>> def model():
            ...     pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
            >>> kernel = pi.SplitHMC.magnetic(model, torch.tensor([[0.0, 0.5], [-0.5, 0.0]]))
            >>> mcmc = pyro.infer.MCMC(kernel, num_samples=300, warmup_steps=200)
            >>> mcmc.run()
            >>> mcmc.get_samples()["x"].shape
            torch.Size([300, 2])
        """
        field = torch.as_tensor(field, dtype=torch.float64)
        if field.dim() != 2 or len(field) != len(field.mT) or not torch.allclose(field, -field.mT):
            raise ValueError("field must be an antisymmetric matrix.")
        kernel = cls(model, magnetic((field - field.mT) / 2), **options)
        kernel._sizes = len(field), len(field) + 1
        return kernel

    def _blocks(self) -> list[Block]:
        return [Block(self.sites, needs_gradient=True)]

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        potential = self._blocks()[0].potential(density, start)
        size = potential.layout.size
        rows, momenta = self._sizes or (size, size)
        if rows != size:
            raise ValueError(
                f"The matrix has {rows} rows, but the model has {size} unconstrained values."
            )
        move = Palindrome(list(self.flows), self.reversal, momenta - size)
        check_palindrome(move, potential, start, momenta)
        return Metropolis(potential, move, start, settings, partial(LeapfrogTuner, self._tuning))


@checks_keywords
@dataclass(eq=False)
class ExtendedPhaseSpaceMH(Kernel):
    """Metropolis-Hastings with any reversible integrator that you supply.

    Each draw takes a standard normal momentum v, and proposes `reversal(integrator(q, v))` from the
    flat position q. The acceptance ratio includes the integrator's Jacobian, so it need not
    preserve volume. Nothing is tuned. Before the first draw, the kernel tests that the reversal
    undoes the integrator.

    Choose it to try out an integrator. If yours is made of exact Hamiltonian flows, `SplitHMC` also
    tunes its step. For a move on named or discrete sites, or with other auxiliary variables, use
    `InvolutiveMH`.

    The method is the generic extended phase space algorithm of section 4.1.2 in Glatt-Holtz,
    Krometis and Mondaini (arXiv:2011.04493).

    Args:
        integrator: A function `integrator(q, v, gradient)` that returns the new flat position and
            momentum. It may call `gradient(q)` for the exact gradient ∇U of minus the log density.
        reversal: A linear involution R of `(q, v)` for which R ∘ integrator is an involution too.
            By default it negates the momentum.
        log_jacobian: A function of `(q, v)` that returns `log |det ∇integrator|`. By default
            autograd finds it. Pass `lambda q, v: 0.0` if the integrator preserves volume.
        persistence: The correlation of v with the momentum on which the last draw ended, which is
            reversed after a rejection. It lies in [0, 1), and 0 draws v afresh.

    Examples:
        >>> def model():
        ...     pyro.sample("x", dist.Normal(0.0, 1.0))
        >>> def leapfrog(q, v, gradient):
        ...     v = v - 0.5 * gradient(q)
        ...     q = q + v
        ...     return q, v - 0.5 * gradient(q)
        >>> kernel = pi.ExtendedPhaseSpaceMH(model, leapfrog, persistence=0.5)
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=500, warmup_steps=100)
        >>> mcmc.run()
        >>> mcmc.get_samples()["x"].shape
        torch.Size([500])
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

    def _step(self, density: Density, start: Values, settings: ChainSettings) -> Step:
        assert self.integrator is not None
        potential = self._blocks()[0].potential(density, start)
        gradient = potential.differentiable_gradient
        move = PhaseSpace(
            self.integrator, gradient, self.reversal, self.log_jacobian, self.persistence
        )
        check_integrator(move, potential, start)
        return Metropolis(potential, move, start, settings)
