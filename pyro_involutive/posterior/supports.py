"""Supports of distributions: tests of membership, and coordinates on them."""

from typing import Any, NamedTuple, Protocol

import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    ExpTransform,
    Independent,
    StickBreakingTransform,
    Transform,
    biject_to,
    transform_to,
)
from torch.nn.functional import logsigmoid, pad

from .constraints import Circle, Image, Union, Wrap

_BOUNDED = (
    constraints.interval,
    constraints.half_open_interval,
    constraints.greater_than,
    constraints.greater_than_eq,
    constraints.less_than,
    Image,
    Union,
)


def support_of(fn: Distribution) -> Any:
    """The constraint on one event, without any `independent` around it."""
    return plain_constraint(fn.support)


def known_support(fn: Any) -> Any:
    """`support_of`, or None if `fn` declares none that could be checked, as a user's may not."""
    try:
        support = support_of(fn)
    except (NotImplementedError, AttributeError):
        return None
    return None if constraints.is_dependent(support) else support


def plain_constraint(support: Any) -> Any:
    """The constraint inside any that only apply it to more axes."""
    while isinstance(support, constraints.independent) or _is_plain_mixture(support):
        support = support.base_constraint
    return support


def _is_plain_mixture(support: Any) -> bool:
    """Whether it is that of a mixture whose components all have one support."""
    if type(support).__name__ != "MixtureSameFamilyConstraint":  # Older torch lacks the class.
        return False
    inner = getattr(support.base_constraint, "base_constraint", support.base_constraint)
    return not any(isinstance(bound, Tensor) for bound in vars(inner).values())


def has_density_of(fn: Any, cls: type[Distribution]) -> bool:
    """Whether `fn` is a `cls` whose formula and support no subclass has changed."""
    return isinstance(fn, cls) and type(fn).log_prob is cls.log_prob and fn.support is cls.support


def is_periodic(support: Any) -> bool:
    """Whether the coordinates of `support` run round a circle."""
    support = plain_constraint(support)
    return is_periodic(support.base) if isinstance(support, Image) else isinstance(support, Circle)


def is_discrete(fn: Distribution) -> bool:
    return bool(getattr(fn.support, "is_discrete", False))


def within_bounds(fn: Distribution, value: Tensor) -> Tensor | None:
    """Which observations respect the bounds of the support, if it has any.

    Many log densities are finite out there, such as Pareto's below a latent scale and
    Bernoulli's at 2.
    """
    if isinstance(fn, Independent | ExpandedDistribution | dist.MaskedDistribution):
        inside = within_bounds(fn.base_dist, value)
        if inside is not None and isinstance(fn, dist.MaskedDistribution):
            return inside | ~torch.as_tensor(fn._mask, device=inside.device)
        if inside is not None and isinstance(fn, Independent) and fn.reinterpreted_batch_ndims:
            return inside.all(tuple(range(-min(fn.reinterpreted_batch_ndims, inside.dim()), 0)))
        return inside
    if isinstance(fn, dist.MaskedMixture):
        parts = [within_bounds(part, value) for part in (fn.component0, fn.component1)]
        first, second = (True if inside is None else inside for inside in parts)
        return torch.where(fn.mask, second, first)
    support = known_support(fn)
    if isinstance(support, _BOUNDED):
        return fn.support.check(value)  # type: ignore[union-attr]
    if not getattr(support, "is_discrete", False) or fn.event_shape:
        return None
    low, high = (0, 1) if support is constraints.boolean else _bounds(support)
    return (low <= value) & (value <= high)


def _bounds(support: Any) -> tuple[Any, Any]:
    return getattr(support, "lower_bound", -torch.inf), getattr(support, "upper_bound", torch.inf)


class Placement(NamedTuple):
    value: Tensor
    log_weight: Tensor | float  # added to the log density
    counts_prior: bool = True  # whether the site's own log density is added too


class Chart(Protocol):
    """Coordinates for a site. They are built from the distribution that the site has in this run
    of the model, so they are right where a support or a prior depends on other latents."""

    def place(self, fn: Distribution, coordinates: Tensor) -> Placement: ...

    def locate(self, fn: Distribution, value: Tensor) -> Tensor: ...


class Unconstrained(NamedTuple):
    """Pyro's coordinates, or those of the user's `transform` from constrained to unconstrained.

    With `wraps`, the coordinate of an angle runs round and round the circle. Without it, each angle
    has one coordinate, as a density over the coordinates needs.
    """

    transform: Transform | None = None
    wraps: bool = True

    def place(self, fn: Distribution, coordinates: Tensor) -> Placement:
        bijection = self.bijection(fn)
        value = bijection(coordinates)
        return Placement(value, bijection.log_abs_det_jacobian(coordinates, value).sum())

    def locate(self, fn: Distribution, value: Tensor) -> Tensor:
        return self.bijection(fn).inv(value)

    def bijection(self, fn: Distribution) -> Transform:
        if self.transform is not None:
            return self.transform.inv
        return _bijection_to(fn.support, self.wraps)


def _bijection_to(support: Any, wraps: bool = True) -> Transform:
    support = plain_constraint(support)
    if support is constraints.positive_definite or support is constraints.lower_cholesky:
        return _FromTriangle(squared=support is constraints.positive_definite)
    if support is constraints.positive or support is constraints.nonnegative:
        return ExpTransform()  # Torch follows it with an identity, which costs time eagerly.
    if support is constraints.simplex:
        return _StickBreaking()
    if isinstance(support, Image):
        return ComposeTransform([_bijection_to(support.base, wraps), *support.transforms])
    if isinstance(support, Union):
        return biject_to(_hull(support))
    if isinstance(support, Circle):
        return Wrap() if wraps else biject_to(constraints.interval(*_bounds(support)))
    return biject_to(support)


for _constraint in (Image, Union, Circle):  # Pyro's init strategies look coordinates up here.
    biject_to.register(_constraint, _bijection_to)
    transform_to.register(_constraint, _bijection_to)


def _hull(union: Union) -> Any:
    """The least interval around the components' supports, or the real line if they have none."""
    axis, components = -1 - union.event_dim, plain_constraint(union.components)
    low, high = (getattr(components, name, None) for name in ("lower_bound", "upper_bound"))
    if isinstance(low, Tensor) and low.dim() >= -axis:
        low = low.amin(axis)
    if isinstance(high, Tensor) and high.dim() >= -axis:
        high = high.amax(axis)
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than(low) if high is None else constraints.interval(low, high)


def interior_point(support: Any, like: Tensor) -> Tensor:
    """Values in the support that broadcast with `like`, to stand in for ones that do not count."""
    support, zeros = plain_constraint(support), torch.zeros_like(like)
    if support.is_discrete:
        return zeros + getattr(support, "lower_bound", 0)
    if isinstance(support, Image):
        return ComposeTransform(support.transforms)(interior_point(support.base, like)).detach()
    try:
        return transform_to(support)(zeros).detach()
    except NotImplementedError:
        return zeros


def log_simplex(x: Tensor) -> Tensor:
    """The logarithm of the point of the simplex that torch's stick-breaking gives."""
    x = x - _stick_offsets(x)
    return pad(logsigmoid(x), (0, 1)) + pad(logsigmoid(-x).cumsum(-1), (1, 0))


def simplex_coordinates(logs: Tensor) -> Tensor:
    """The inverse of `log_simplex`. The shares behind `logs` need not sum to one."""
    rests = logs[..., 1:].flip(-1).logcumsumexp(-1).flip(-1)
    return logs[..., :-1] - rests + _stick_offsets(rests)


def _stick_offsets(x: Tensor) -> Tensor:
    return torch.arange(x.size(-1), 0, -1, dtype=x.dtype, device=x.device).log()


class _StickBreaking(StickBreakingTransform):
    """Torch's map in logarithms, which keep tiny shares apart and the gradient's size linear."""

    def _call(self, x: Tensor) -> Tensor:
        return log_simplex(x).exp()

    def _inverse(self, y: Tensor) -> Tensor:
        shares, rests = y[..., :-1], y[..., 1:].flip(-1).cumsum(-1).flip(-1)
        return shares.log() - rests.log() + _stick_offsets(shares)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return log_simplex(x).sum(-1)


class Reference:
    """White noise in its own coordinates, with its prior as the measure and not in the density."""

    def place(self, fn: Distribution, coordinates: Tensor) -> Placement:
        return Placement(coordinates, 0.0, counts_prior=False)

    def locate(self, fn: Distribution, value: Tensor) -> Tensor:
        return value


def lower_triangle(matrix: Tensor, offset: int = 0) -> Tensor:
    size = matrix.size(-1)
    return matrix[(..., *torch.tril_indices(size, size, offset, device=matrix.device))]


def from_lower_triangle(entries: Tensor, size: int, offset: int = 0) -> Tensor:
    matrix = entries.new_zeros((*entries.shape[:-1], size, size))
    matrix[(..., *torch.tril_indices(size, size, offset, device=entries.device))] = entries
    return matrix


class _FromTriangle(Transform):
    """A vector as a Cholesky factor L with a log diagonal, or as L Lᵀ. Torch has no bijection."""

    domain = constraints.real_vector
    codomain = constraints.independent(constraints.real, 2)
    bijective = True

    def __init__(self, squared: bool) -> None:
        super().__init__()
        self.squared = squared

    def _raw(self, x: Tensor) -> Tensor:
        return from_lower_triangle(x, int((2 * x.size(-1)) ** 0.5))

    def _call(self, x: Tensor) -> Tensor:
        raw = self._raw(x)
        factor = raw.tril(-1) + raw.diagonal(0, -2, -1).exp().diag_embed()
        return factor @ factor.mT if self.squared else factor

    def _inverse(self, y: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(y)[0] if self.squared else y
        return lower_triangle(factor.tril(-1) + factor.diagonal(0, -2, -1).log().diag_embed())

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        logs, size = self._raw(x).diagonal(0, -2, -1), y.size(-1)
        if not self.squared:
            return logs.sum(-1)
        powers = torch.arange(size + 1, 1, -1, device=x.device)
        return (powers * logs + logs.new_tensor(2.0).log()).sum(-1)


def free_entries(support: Any, value: Tensor) -> Tensor:
    """The entries on which a density over `support` is a Lebesgue density."""
    if support is constraints.simplex:
        return value[..., :-1]
    if support is constraints.corr_cholesky or support is constraints.corr_matrix:
        return lower_triangle(value, -1)
    if support is constraints.lower_cholesky or support is constraints.positive_definite:
        return lower_triangle(value)
    return value


def from_free_entries(support: Any, entries: Tensor, shape: torch.Size) -> Tensor:
    """The inverse of `free_entries`."""
    if support is constraints.simplex:
        return torch.cat([entries, 1 - entries.sum(-1, keepdim=True)], -1)
    if support is constraints.corr_cholesky or support is constraints.corr_matrix:
        below = from_lower_triangle(entries, shape[-1], -1)
        if support is constraints.corr_cholesky:
            return below + (1 - below.square().sum(-1)).sqrt().diag_embed()
        return below + below.mT + torch.eye(shape[-1], dtype=below.dtype, device=below.device)
    if support is constraints.lower_cholesky or support is constraints.positive_definite:
        lower = from_lower_triangle(entries, shape[-1])
        return lower if support is constraints.lower_cholesky else lower + lower.tril(-1).mT
    return entries
