"""Coordinates for constrained sites that bend the posterior less than Pyro's do.

A model that is Gaussian in the values of a bounded site is far from Gaussian in their logarithms or
logits. And Pyro orders the logarithms of a positive ordered vector, so that each element carries
the relative error of the smallest. Every map here is a bijection of the whole space, and needs to
know only the kind of the support and not its bounds.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..posterior.density import Site
from ..posterior.potential import Potential
from ..posterior.supports import Unconstrained

SHARPNESS = 8.0  # The last 1 / SHARPNESS of a posterior sd before a bound is stretched to infinity.
LEAST_SD = 0.02  # Over a shorter stretch of Pyro's coordinates the value is linear in them.
TAIL = -30.0  # Below this the softplus is the exponential.

_INTERVALS = constraints.interval, constraints.half_open_interval
_HALF_LINES = constraints.greater_than, constraints.greater_than_eq, constraints.less_than


class _SiteMap(Protocol):
    def forward(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """Pyro's coordinates, and terms that sum to the log Jacobian."""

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


class SupportMaps:
    """A `Transform` with a map of its own for each of some sites."""

    def __init__(self, potential: Potential, maps: dict[str, _SiteMap]) -> None:
        self._layout, self._maps = potential.layout, maps
        self.is_latent = np.repeat([x in maps for x in self._layout.shapes], self._layout.sizes)
        self.given = np.zeros(self._layout.size + potential.density.layout.size, bool)
        self.work, self.operations = 30 * int(self.is_latent.sum()), 40 * len(maps)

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


def support_maps(potential: Potential, draws: Tensor, is_latent: np.ndarray) -> SupportMaps | None:
    """For positive ordered sites, and for bounded latents whose prior favours their own scale."""
    layout = potential.layout
    latent = layout.sites_where(torch.as_tensor(is_latent[: layout.size]))
    maps: dict[str, _SiteMap] = {}
    for name, x in layout.unpack_rows(draws).items():
        site = potential.density.sites[name]
        if potential.charts[name] != Unconstrained() or not x.numel():
            continue
        if site.support is constraints.positive_ordered_vector and x.size(-1) > 1:
            maps[name] = _Gaps()
        elif name in latent and x.std(0).max() > LEAST_SD:
            if isinstance(site.support, _INTERVALS) and _has_affine_score(site):
                maps[name] = _Interval(_sharpness(x.sigmoid()))
            elif isinstance(site.support, _HALF_LINES) and _has_affine_score(site):
                maps[name] = _HalfLine(_sharpness(x.exp()))
    return SupportMaps(potential, maps) if maps else None


def _sharpness(distances: Tensor) -> Tensor:
    return SHARPNESS / torch.maximum(distances.std(0), 1e-6 * distances.mean(0))


def _has_affine_score(site: Site) -> bool:
    """Whether the prior is flat, exponential or Gaussian in the value, unlike a log-normal."""
    zeros = torch.zeros(site.shape, dtype=site.dtype, device=site.device)
    low, high = (Unconstrained().bijection(site.fn)(zeros + x) for x in (-1, 1))
    logs = torch.stack([site.fn.log_prob(low.lerp(high, i / 3)).sum() for i in range(4)])
    return bool(logs.diff(n=3).abs() <= 1e-5 * (1 + logs.abs().max()))


def _log_softplus(t: Tensor) -> Tensor:
    bulk = t.clamp(min=TAIL)
    return (-logsigmoid(-bulk)).log() + (t - bulk)


def _from_log_softplus(logs: Tensor) -> Tensor:
    softplus = (bulk := logs.clamp(min=TAIL)).exp()
    return softplus + (-(-softplus).expm1()).log() + (logs - bulk)
