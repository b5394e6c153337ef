"""Exact flows for `Palindrome`. They are partial functions and not closures, so they pickle."""

from functools import partial

import torch
from torch import Tensor

from .function_space import rotate
from .phase_space import Flow, Gradient

Pair = tuple[Tensor, Tensor]


def gaussian_split(mean: Tensor, covariance: Tensor) -> list[tuple[Flow, float]]:
    """The exact rotation of N(mean, covariance), and a kick by what it leaves of the potential."""
    factor = torch.linalg.cholesky(covariance)
    gaussian = mean, factor, torch.linalg.inv(factor)
    return [(partial(_residual_kick, gaussian), 0.5), (partial(_rotation, gaussian), 0.5)]


def _residual_kick(gaussian: tuple, q: Tensor, v: Tensor, time: Tensor, gradient: Gradient) -> Pair:
    mean, factor, inverse = gaussian
    return q, v - time * (gradient(q) @ factor - inverse @ (q - mean))


def _rotation(gaussian: tuple, q: Tensor, v: Tensor, time: Tensor, gradient: Gradient) -> Pair:
    mean, factor, inverse = gaussian
    white, v = rotate(inverse @ (q - mean), v, time)
    return mean + factor @ white, v


def magnetic(field: Tensor) -> list[tuple[Flow, float]]:
    """dq = v, dv = -∇U + s G v, for an antisymmetric G.

    The way back needs the opposite field. So s is the sign of one extra momentum, which the
    reversal flips with the others.
    """
    squares, axes = torch.linalg.eigh(field.mT @ field)
    return [(_kick, 0.5), (partial(_gyration, (field, axes, squares.clamp(min=0).sqrt())), 0.5)]


def _kick(q: Tensor, v: Tensor, time: Tensor, gradient: Gradient) -> Pair:
    return q, torch.cat([v[:-1] - time * gradient(q), v[-1:]])


def _gyration(spectrum: tuple, q: Tensor, v: Tensor, time: Tensor, gradient: Gradient) -> Pair:
    field, axes, rates = spectrum
    straight, bent = v[:-1] @ axes, v[-1].sign() * (field @ v[:-1]) @ axes
    sine, half_sine = _sine_over(rates, time), _sine_over(rates, time / 2)
    momentum = axes @ ((rates * time).cos() * straight + sine * bent)
    return q + axes @ (sine * straight + 2 * half_sine**2 * bent), torch.cat([momentum, v[-1:]])


def _sine_over(rates: Tensor, time: Tensor) -> Tensor:
    """sin(ω t) / ω."""
    return torch.where(rates > 0, (rates * time).sin() / rates.clamp(min=1e-300), time)
