"""Kinetic energies K, and exact draws from exp(-K)."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..native import opaque
from ..signatures import checks_keywords


class Kinetic(Protocol):
    def energy(self, momentum: Tensor) -> Tensor: ...

    def velocity(self, momentum: Tensor) -> Tensor:
        """∇K, which is odd."""

    def refreshed(self, kept: Tensor, normal: Tensor, persistence: float) -> Tensor:
        """Return a momentum that is correlated with the `kept` one, from standard normals.

        It leaves exp(-K) invariant. With no persistence it is a fresh draw, and ignores `kept`.
        """


@dataclass(frozen=True)
class Quadratic:
    def energy(self, momentum: Tensor) -> Tensor:
        return momentum.square().sum() / 2

    def velocity(self, momentum: Tensor) -> Tensor:
        return momentum

    def refreshed(self, kept: Tensor, normal: Tensor, persistence: float) -> Tensor:
        if not persistence:
            return normal
        return persistence * kept + math.sqrt(1 - persistence**2) * normal


GAUSSIAN = Quadratic()


@checks_keywords
@dataclass(frozen=True)
class Relativistic:
    """A relativistic kinetic energy, to pass as the `kinetic` argument of `HMC`.

    The energy of a momentum v is `m c² √(1 + |v|² / (m c)²)`. Its velocity never exceeds c, so no
    step of size δ is longer than c δ, however large the gradient. Momenta are drawn exactly from
    the matching distribution.

    Choose it if very steep regions throw trajectories far off. Otherwise keep the Gaussian default.
    `kinetic="relativistic"` is short for `Relativistic()`.

    The method is that of Lu and others (2017), as given in section 5.1.4 of Glatt-Holtz, Krometis
    and Mondaini (arXiv:2011.04493).

    Args:
        speed: The speed limit c, in posterior standard deviations per unit of time. By default it
            is twice the square root of the dimension, which is twice the typical speed under a
            Gaussian kinetic energy.
        mass: The rest mass m. The larger `m c²` is, the closer the energy comes to a Gaussian one.

    Examples:
        >>> def model():
        ...     pyro.sample("x", dist.Gumbel(0.0, 1.0))
        >>> kernel = pi.HMC(model, kinetic=pi.Relativistic(speed=2.0))
        >>> mcmc = pyro.infer.MCMC(kernel, num_samples=300, warmup_steps=200)
        >>> mcmc.run()
        >>> mcmc.get_samples()["x"].shape
        torch.Size([300])
    """

    speed: float | None = None
    mass: float = 1.0

    def __post_init__(self) -> None:
        if not (self.mass > 0 and (self.speed is None or self.speed > 0)):
            raise ValueError(f"speed and mass must be positive, not {self.speed} and {self.mass}.")

    def energy(self, momentum: Tensor) -> Tensor:
        return self._speed(momentum) * self._norm(momentum)

    def velocity(self, momentum: Tensor) -> Tensor:
        return self._speed(momentum) * momentum / self._norm(momentum)

    def refreshed(self, kept: Tensor, normal: Tensor, persistence: float) -> Tensor:
        """exp(-K) is a mixture of N(0, w I) over a generalised inverse Gaussian w."""

        def draw_sd(momentum: Tensor) -> Tensor:
            speed = self._speed(momentum)
            if persistence:  # A partial refresh needs w given the momentum.
                power, norm = 0.5, float(self._norm(momentum))
            else:
                power, norm = (len(momentum) + 1) / 2, self.mass * speed
            return momentum.new_tensor(_inverse_gaussian(power, norm**2, speed**2)).sqrt()

        sd = opaque(draw_sd, kept if persistence else normal, name="a relativistic momentum")
        return GAUSSIAN.refreshed(kept, sd * normal, persistence)

    def _speed(self, momentum: Tensor) -> float:
        return self.speed or 2 * math.sqrt(len(momentum))

    def _norm(self, momentum: Tensor) -> Tensor:
        return (momentum.square().sum() + (self.mass * self._speed(momentum)) ** 2).sqrt()


def kinetic_of(kinetic: str | Relativistic) -> Kinetic:
    if isinstance(kinetic, Relativistic):
        return kinetic
    if kinetic not in (kinds := ("gaussian", "relativistic")):
        raise ValueError(f"kinetic must be one of {kinds} or a Relativistic, not {kinetic!r}.")
    return GAUSSIAN if kinetic == "gaussian" else Relativistic()


def _inverse_gaussian(power: float, chi: float, psi: float) -> float:
    """A draw from w^(power - 1) exp(-(chi / w + psi w) / 2), by rejection.

    The density of log w is log-concave. So it lies under its peak near the mode, and further out
    under the lines through the peak and the two points at distance `width`.
    """
    mode = (power + math.sqrt(power**2 + chi * psi)) / psi
    left, right = chi / mode / 2, psi * mode / 2

    def drop(t: float) -> float:
        return left * math.expm1(min(-t, 700)) + right * math.expm1(min(t, 700)) - power * t

    width = min(1.5 / math.sqrt(left + right), 3.0)
    slopes = {side: drop(side * width) / width for side in (-1, 1)}
    tails = {side: math.exp(-slope * width) / slope for side, slope in slopes.items()}
    while True:
        which, where, test = (1 - torch.rand(3, dtype=torch.float64)).tolist()
        which *= tails[-1] + tails[1] + 2 * width
        if which > tails[-1] + tails[1]:
            t, bound = width * (2 * where - 1), 0.0
        else:
            side = -1 if which <= tails[-1] else 1
            t = side * (width - math.log(where) / slopes[side])
            bound = slopes[side] * abs(t)
        if math.log(test) <= bound - drop(t):
            return mode * math.exp(t)
