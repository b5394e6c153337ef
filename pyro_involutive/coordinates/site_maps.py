"""Coordinates for single sites, which bring the posterior nearer to a sparse Gaussian.

A model that is Gaussian in the values of a bounded site is far from Gaussian in their logarithms or
logits, which also give a prior such as Gamma(0.2) a long tail on one side and a wall on the other.
Pyro orders the logarithms of a positive ordered vector, so that each element carries the relative
error of the smallest. And steps that the model adds up are all coupled, whereas each of their
running sums meets only its neighbours. Every map here is a bijection of the whole space, and needs
to know only the kind of the support and not its bounds.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..posterior.density import Site
from ..posterior.potential import Potential
from ..posterior.supports import Unconstrained
from .budget import NANOSECOND

SHARPNESS = 8.0  # The last 1 / SHARPNESS of a posterior sd before a bound is stretched to infinity.
TAIL = -30.0  # Below this the softplus is the exponential.

_INTERVALS = constraints.interval, constraints.half_open_interval
_HALF_LINES = constraints.greater_than, constraints.greater_than_eq, constraints.less_than


class _SiteMap(Protocol):
    def forward(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Return Pyro's coordinates, and terms that sum to the log Jacobian."""

    def inverse(self, x: Tensor) -> Tensor: ...


class _HalfLine(NamedTuple):
    """The distance from the bound is softplus(t) / k."""

    k: Tensor

    def forward(self, t: Tensor) -> tuple[Tensor, Tensor]:
        return (logs := _log_softplus(t)) - self.k.log(), logsigmoid(t) - logs

    def inverse(self, x: Tensor) -> Tensor:
        return _from_log_softplus(x + self.k.log())


class _Interval(NamedTuple):
    """The share of the interval below the value is (softplus(t) - softplus(t - k)) / k."""

    k: Tensor

    def forward(self, t: Tensor) -> tuple[Tensor, Tensor]:
        rest, offset = self.k - t, (-(-self.k).expm1()).log()
        rising, falling = logsigmoid(t), logsigmoid(rest)
        below, above = _log_softplus(t + offset + falling), _log_softplus(rest + offset + rising)
        return below - above, rising + falling - below - above + (offset + self.k.log())

    def inverse(self, x: Tensor) -> Tensor:
        below, above = (logsigmoid(side) + self.k.log() for side in (x, -x))
        return _from_log_softplus(below) - _from_log_softplus(above) + above.exp()


class _Gaps:
    """The logarithms of the first element and of the differences, as in Stan."""

    def forward(self, t: Tensor) -> tuple[Tensor, Tensor]:
        relative = t[..., 1:] - t[..., :-1].exp().cumsum(-1).log()
        logs = _log_softplus(relative)
        return torch.cat([t[..., :1], logs], -1), logsigmoid(relative) - logs

    def inverse(self, x: Tensor) -> Tensor:
        logs = x[..., :1] + pad(x[..., 1:-1].exp().cumsum(-1), (1, 0))
        return torch.cat([x[..., :1], logs + _from_log_softplus(x[..., 1:])], -1)


class Steps(NamedTuple):
    """The site is the differences of the coordinates along an axis, which counts from the last."""

    axis: int
    order: int  # how many times the differences are taken

    def forward(self, t: Tensor) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(t.narrow(self.axis, 0, 1))
        for _ in range(self.order):
            t = t.diff(dim=self.axis, prepend=zeros)
        return t, zeros

    def inverse(self, x: Tensor) -> Tensor:
        for _ in range(self.order):
            x = x.cumsum(self.axis)
        return x


class SiteMaps:
    """A `Transform` with a map of its own for each of some sites."""

    def __init__(self, potential: Potential, maps: dict[str, _SiteMap]) -> None:
        self._layout, self._maps = potential.layout, maps
        self.is_latent = np.repeat([x in maps for x in self._layout.shapes], self._layout.sizes)
        self.given = np.zeros(self._layout.size + potential.density.layout.size, bool)
        self.work, self.operations = 30 * NANOSECOND * int(self.is_latent.sum()), 40 * len(maps)

    def forward(self, position: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        sites, rows = self._layout.unpack_rows(position), position.shape[:-1]
        log_jacobian = position.new_zeros(rows)
        for name, own in self._maps.items():
            sites[name], terms = own.forward(sites[name])
            log_jacobian = log_jacobian + terms.reshape(*rows, -1).sum(-1)
        return torch.cat([x.reshape(*rows, -1) for x in sites.values()], -1), log_jacobian

    def inverse(self, flat: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        sites = self._layout.unpack_rows(flat)
        sites |= {name: own.inverse(sites[name]) for name, own in self._maps.items()}
        position = torch.cat([x.reshape(*flat.shape[:-1], -1) for x in sites.values()], -1)
        return position, -self.forward(position, values)[1]


def site_maps(
    potential: Potential,
    draws: Tensor,
    values: Tensor,
    latent: list[str],
    summed: Mapping[str, Steps],
) -> SiteMaps | None:
    """Choose a map for each site that can gain from one, or return None if none can.

    The `draws` are flat positions, with the `values` of all sites. The `latent` sites are to be
    whitened afterwards, and the `summed` ones enter running sums.
    """
    maps: dict[str, _SiteMap] = {}
    priors = [_priors(potential, draws[row], values[row]) for row in (0, -1)]
    for name, x in potential.layout.unpack_rows(draws).items():
        site = potential.density.sites[name]
        if potential.charts[name] != Unconstrained() or not x.numel():
            continue
        is_half_line = isinstance(site.support, _HALF_LINES)
        if name in summed:
            maps[name] = summed[name]
        elif site.support is constraints.positive_ordered_vector and x.size(-1) > 1:
            maps[name] = _Gaps()
        elif not (is_half_line or isinstance(site.support, _INTERVALS)):
            continue
        elif name in latent and x[0].numel() > 1 and _is_quadratic(site):
            distances = x.exp() if is_half_line else x.sigmoid()
            maps[name] = (_HalfLine if is_half_line else _Interval)(SHARPNESS / _sd(distances))
        elif is_half_line and _has_fixed_light_tail([site._replace(fn=p[name]) for p in priors]):
            maps[name] = _HalfLine(_sd(x) / _sd(x.exp()))
    return SiteMaps(potential, maps) if maps else None


def _sd(draws: Tensor) -> Tensor:
    return torch.maximum(draws.std(0), 1e-6 * draws.abs().mean(0))


def _log_prior(site: Site, low: float, high: float, count: int) -> Tensor:
    """Return the log prior at evenly spaced values, between those of two of Pyro's coordinates."""
    zeros = torch.zeros(site.shape, dtype=site.dtype, device=site.device)
    first, last = (Unconstrained().bijection(site.fn)(zeros + x) for x in (low, high))
    values = (first.lerp(last, i / (count - 1)) for i in range(count))
    return torch.stack([site.fn.log_prob(value).sum() for value in values])


def _is_quadratic(site: Site) -> bool:
    """Return whether the prior is flat, exponential or Gaussian in the value."""
    logs = _log_prior(site, -1, 1, 4)
    return bool(logs.diff(n=3).abs() <= 1e-5 * (1 + logs.abs().max()))


def _has_fixed_light_tail(at_draws: list[Site]) -> bool:
    """Return whether a prior is the same at two draws, and falls at least exponentially far out.

    The posterior then does too, so the value itself is a safe coordinate there. A prior that other
    sites can narrow keeps Pyro's logarithms, which look alike at every scale.
    """
    logs, others = (_log_prior(site, 15, 17, 3) for site in at_draws)
    first, second = -logs.diff()
    return torch.equal(logs, others) and bool(second > 0.9 * first > 0)


def _priors(potential: Potential, position: Tensor, values: Tensor) -> dict[str, Any]:
    """Return the distributions that the potential's sites have at a position."""
    density, found = potential.density, dict[str, Any]()
    names = [name for name in density.names if name in potential.charts]
    given, coordinates = density.layout.unpack(values), potential.layout.unpack(position)
    if names:
        density.run(given, coordinates, potential.charts, names, found)
    return found


def _log_softplus(t: Tensor) -> Tensor:
    bulk = t.clamp(min=TAIL)
    return (-logsigmoid(-bulk)).log() + (t - bulk)


def _from_log_softplus(logs: Tensor) -> Tensor:
    softplus = (bulk := logs.clamp(min=TAIL)).exp()
    return softplus + (-(-softplus).expm1()).log() + (logs - bulk)
