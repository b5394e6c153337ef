"""Draws from common distributions as functions of uniforms, so that they can be compiled."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor


class Uniforms:
    """Hands out each of some independent uniforms once."""

    def __init__(self, numbers: Tensor) -> None:
        self._left = numbers

    def draw(self, fn: Any) -> Tensor | None:
        """None if the distribution is not known or the uniforms have run out."""
        while type(fn) is dist.Independent:
            fn = fn.base_dist
        kind, count = type(fn), fn.batch_shape.numel()
        if 2 * count > len(self._left):
            return None
        if kind is dist.Bernoulli:
            return (self._take(fn) < fn.probs).to(fn.probs.dtype)
        if kind is dist.Categorical:
            totals = fn.probs.double().cumsum(-1)
            return (totals[..., :-1] <= self._take(fn)[..., None] * totals[..., -1:]).sum(-1)
        if kind in (dist.Uniform, dist.Exponential):
            return fn.icdf(self._take(fn))
        if kind in (dist.Normal, dist.LogNormal):  # by Box and Muller
            radius, angle = (-2 * (-self._take(fn)).log1p()).sqrt(), 2 * math.pi * self._take(fn)
            normal = fn.loc + fn.scale * radius * torch.cos(angle)
            return normal if kind is dist.Normal else normal.exp()
        return None

    def _take(self, fn: Any) -> Tensor:
        taken, self._left = self._left.tensor_split([fn.batch_shape.numel()])
        return taken.reshape(fn.batch_shape)
