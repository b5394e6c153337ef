"""Exact flows for `Palindrome`."""

import torch
from torch import Tensor

from .hilbert import rotate
from .phase_space import Flow, Gradient


def gaussian_split(mean: Tensor, covariance: Tensor) -> list[tuple[Flow, float]]:
    """The exact rotation of N(mean, covariance), and a kick by what it leaves of the potential."""
    factor = torch.linalg.cholesky(covariance)
    inverse = torch.linalg.inv(factor)

    def kick(q: Tensor, v: Tensor, time: Tensor, gradient: Gradient) -> tuple[Tensor, Tensor]:
        return q, v - time * (gradient(q) @ factor - inverse @ (q - mean))

    def turn(q: Tensor, v: Tensor, time: Tensor, gradient: Gradient) -> tuple[Tensor, Tensor]:
        white, v = rotate(inverse @ (q - mean), v, time)
        return mean + factor @ white, v

    return [(kick, 0.5), (turn, 0.5)]


def magnetic(field: Tensor) -> list[tuple[Flow, float]]:
    """dq = v, dv = -∇U + s G v, for an antisymmetric G.

    The way back needs the opposite field. So s is the sign of one extra momentum, which the
    reversal flips with the others.
    """
    squares, axes = torch.linalg.eigh(field.mT @ field)
    rates = squares.clamp(min=0).sqrt()

    def kick(q: Tensor, v: Tensor, time: Tensor, gradient: Gradient) -> tuple[Tensor, Tensor]:
        return q, torch.cat([v[:-1] - time * gradient(q), v[-1:]])

    def swirl(q: Tensor, v: Tensor, time: Tensor, gradient: Gradient) -> tuple[Tensor, Tensor]:
        straight, bent = v[:-1] @ axes, v[-1].sign() * (field @ v[:-1]) @ axes
        sine, half_sine = _sine_over(rates, time), _sine_over(rates, time / 2)
        momentum = axes @ ((rates * time).cos() * straight + sine * bent)
        return q + axes @ (sine * straight + 2 * half_sine**2 * bent), torch.cat([momentum, v[-1:]])

    return [(kick, 0.5), (swirl, 0.5)]


def _sine_over(rates: Tensor, time: Tensor) -> Tensor:
    """sin(ω t) / ω."""
    return torch.where(rates > 0, (rates * time).sin() / rates.clamp(min=1e-300), time)
