"""A posterior in coordinates in which its fields are close to white noise, given the other sites.

Take the likelihood as exp(-½ |ρ|²), for a few residuals ρ = ρ₀ + B z that are affine in the prior's
white noise z. Both ρ₀ and B follow the hyperparameters. Then z is close to N(μ, (I + BᵀB)⁻¹), and
the chain moves its standardised value u. The map differs from the identity by a matrix of low rank,
so nothing in it grows with the mesh. It is a bijection whatever ρ is.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..moves.gaussian import Gaussian, Informed
from ..posterior.density import Density, ModelRun, white, white_site
from ..posterior.jacobians import pulled_back
from ..posterior.layout import Layout, Values
from ..posterior.supports import Chart, Reference
from .predictor import Predictor

MAX_INFORMATION = 1e12  # beyond which rounding would spoil the factorisation


class Remainder(NamedTuple):
    """What a low rank leaves out, as observations of the noise times its prior scales."""

    precision: Tensor
    centre: Tensor


class PseudoData(NamedTuple):
    """ρ = mixture @ (scale * (predictor - centre)). A Gaussian term has its own scale instead."""

    predictor: Predictor
    centre: Tensor
    scale: Tensor
    mixture: Tensor
    remainder: Remainder | None = None

    def residuals(self, parts: list[tuple[Tensor, Tensor]]) -> Tensor:
        """Before they are mixed."""
        return self.scales(parts) * (torch.cat([x for x, _ in parts]) - self.centre)

    def scales(self, parts: list[tuple[Tensor, Tensor]]) -> Tensor:
        scales = list(self.scale.split([len(x) for x, _ in parts]))
        for index, term in enumerate(self.predictor.terms):
            scales[index] = parts[index][1] if term.is_gaussian else scales[index]
        return torch.cat(scales)

    def strength(self, parts: list[tuple[Tensor, Tensor]]) -> Tensor:
        """The information in the data, as a multiple of what it was when they were fitted."""
        return self.scales(parts).square().sum() / self.scale.square().sum()


def informed(rows: Tensor, residuals: Tensor, mean: Tensor, sd: Tensor) -> Gaussian[Informed]:
    """Return the posterior of independent Gaussian elements, given the residuals ρ₀ + B z."""
    rows, residuals = (x.where(x.abs() < 1e100, 0) for x in (rows * sd, residuals + rows @ mean))
    damping = (1 + rows.square().sum() / MAX_INFORMATION).rsqrt()
    root = Informed.of(damping * rows, sd)
    return Gaussian(mean - sd * root.explained(damping * residuals), root)


def conditional(
    density: Density,
    data: PseudoData,
    values: Values,
    coordinates: Values | None = None,
    charts: Mapping[str, Chart] | None = None,
) -> Gaussian[Informed]:
    """Return the Gaussian approximation of the white noise, given the other sites.

    It is differentiable in the `coordinates` of those, and does not read the fields.
    """
    predictor, priors = data.predictor, dict[str, Any]()
    is_tracked = torch.is_grad_enabled() and any(
        x.requires_grad for x in (coordinates or {}).values()
    )
    with torch.enable_grad():
        zero = data.centre.new_zeros(predictor.layout(density).size, requires_grad=True)
        run = predictor.run(density, values, zero, coordinates, charts, priors)
        residuals = data.residuals(parts := predictor.read(density, run))
        rows = pulled_back(residuals, zero, data.mixture, is_tracked)
    with torch.set_grad_enabled(is_tracked):
        mean, sd = torch.zeros_like(zero), torch.ones_like(zero)
        power = density.weighting.of_likelihood(values) if density.weighting else 1.0
        if data.remainder:
            scales = predictor.prior_scales(density, priors)
            weights = power * data.strength(parts) * data.remainder.precision * scales
            sd = (1 + weights * scales).rsqrt()
            mean = weights * data.remainder.centre * sd**2
        return informed(power**0.5 * rows, power**0.5 * (data.mixture @ residuals), mean, sd)


def standardised(name: str) -> str:
    return f"{name} (standardised)"


@dataclass(frozen=True, kw_only=True)
class StandardisedDensity(Density):
    """Its state holds u beside the white noise and the values, which both follow from it."""

    plain: Density
    data: PseudoData

    @staticmethod
    def of(plain: Density, data: PseudoData) -> "StandardisedDensity":
        noises = {name: plain.sites[white(name)] for name in data.predictor.fields}
        sites = plain.sites | {standardised(n): white_site(x, x.shape) for n, x in noises.items()}
        shared = {field.name: getattr(plain, field.name) for field in fields(Density)}
        return StandardisedDensity(**shared | {"sites": sites}, plain=plain, data=data)

    @property
    def names(self) -> list[str]:
        return self.plain.names

    def moved(self, name: str) -> str:
        return standardised(name) if name in self.data.predictor.fields else self.plain.moved(name)

    def completed(self, values: Values) -> Values:
        """The values of the plain density, together with u."""
        noise = self.data.predictor.layout(self.plain).pack(values)
        found = conditional(self.plain, self.data, values).inverse(noise)[0]
        return values | self._layout.unpack(found)

    def run(
        self,
        given: Values,
        coordinates: Values | None = None,
        charts: Mapping[str, Chart] | None = None,
        until: Collection[str] = (),
        seen: dict[str, Any] | None = None,
    ) -> ModelRun:
        coordinates, charts, layout = dict(coordinates or {}), dict(charts or {}), self._layout
        own = {name: coordinates.pop(name, given[name]) for name in layout.shapes}
        own_charts = {name: charts.pop(name) for name in own if name in charts}
        log_weight: Any = 0.0
        if own_charts or coordinates or not until:
            gaussian = conditional(self.plain, self.data, given, coordinates, charts)
            noise, log_jacobian = gaussian.forward(layout.pack(own))
            given = given | self.data.predictor.layout(self.plain).unpack(noise)
            measured = (own[n] for n, chart in own_charts.items() if isinstance(chart, Reference))
            log_weight = log_jacobian + sum(x.square().sum() / 2 for x in measured)
        run = self.plain.run(given, coordinates, charts, until, seen)
        return run._replace(values=run.values | own, log_weight=run.log_weight + log_weight)

    @property
    def _layout(self) -> Layout:
        names = map(standardised, self.data.predictor.fields)
        return Layout({name: self.sites[name].shape for name in names})
