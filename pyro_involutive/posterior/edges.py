"""Priors with mass so close to the edge of their support that the values round to the edge.

Beta(0.01, 0.01) has a third of its mass within 1e-16 of one. The unconstrained coordinates still
tell those values apart, so these densities are computed from them.
"""

from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Beta, ComposeTransform, Dirichlet, Gamma, Independent
from torch.nn.functional import logsigmoid

from .constraints import Image
from .supports import has_density_of, log_simplex, plain_constraint, simplex_coordinates

SMALLEST, LARGEST = 1e-290, 1e290
CLOSEST = 1e-14  # relative to a bound that is not zero


def keeps_edge_mass(fn: Any) -> bool:
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return any(has_density_of(fn, cls) for cls in (Beta, Gamma, Dirichlet))


class FromCoordinates(TorchDistribution):
    """Stands in for such a prior at the one value that has the coordinates `x`."""

    def __init__(self, fn: Any, x: Tensor) -> None:
        self.fn, self.x = fn, x
        super().__init__(fn.batch_shape, fn.event_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.fn.support

    def log_prob(self, value: Tensor) -> Tensor:
        return _log_prob(self.fn, self.x)


def _log_prob(fn: Any, x: Tensor) -> Tensor:
    if isinstance(fn, Independent):
        terms, events = _log_prob(fn.base_dist, x), fn.reinterpreted_batch_ndims
        return terms.sum(tuple(range(-events, 0))) if events else terms
    if isinstance(fn, Gamma):
        shape, rate = fn.concentration.to(x), fn.rate.to(x)
        return shape * rate.log() + (shape - 1) * x - rate * x.exp() - shape.lgamma()
    if isinstance(fn, Beta):
        fn, logs = fn._dirichlet, torch.stack([logsigmoid(x), logsigmoid(-x)], -1)
    else:
        logs = log_simplex(x)
    counts = fn.concentration.to(x)
    return ((counts - 1) * logs - counts.lgamma()).sum(-1) + counts.sum(-1).lgamma()


def draw_coordinates(fn: Any, shape: tuple[int, ...] = ()) -> Tensor:
    """Draw the coordinates of such a prior without forming its values, which would be rounded."""
    while isinstance(fn, Independent):
        fn = fn.base_dist
    counts = (fn._dirichlet if isinstance(fn, Beta) else fn).concentration.double()
    # A Gamma(a) is a Gamma(a + 1) times a uniform to the power of 1 / a.
    logs = Gamma(counts + 1, 1.0, validate_args=False).sample(shape).log()
    logs = logs + (-torch.rand_like(logs)).log1p() / counts
    if isinstance(fn, Gamma):
        return logs - fn.rate.log()
    return logs[..., 0] - logs[..., 1] if isinstance(fn, Beta) else simplex_coordinates(logs)


def _bounds_of(support: Any, like: Tensor) -> list[Tensor]:
    support = plain_constraint(support)
    if isinstance(support, Image):
        transform = ComposeTransform(support.transforms)
        is_elementwise = all(part.domain.event_dim == 0 for part in transform.parts)
        return [transform(x) for x in _bounds_of(support.base, like)] if is_elementwise else []
    bounds = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    bounds += [0.0] if support is torch.distributions.constraints.simplex else []
    return [torch.as_tensor(x, dtype=like.dtype).detach().to(like) for x in bounds if x is not None]


def is_at_edge(fn: Any, values: Tensor) -> bool:
    """Whether some of the `values` are as close to a bound as doubles can get, or as large."""
    fixed = [x for x in _bounds_of(fn.support, values) if x.isfinite().all()]
    is_close = (((values - b).abs() <= (CLOSEST * b.abs() + SMALLEST)).any() for b in fixed)
    return bool((values.abs() > LARGEST).any()) or any(is_close)
