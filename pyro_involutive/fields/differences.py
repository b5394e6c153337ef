"""Pseudo-data for any likelihood, from finite differences along the prior's widest directions."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..native import seldom_changes
from ..posterior.black_box import WrongBlackBox
from ..posterior.density import Density
from ..posterior.jacobians import pulled_back, pushed_forward
from ..posterior.layout import Values
from ..posterior.potential import gradient_of
from ..posterior.probes import probes
from .fisher_scoring import INFORMED, most_directions, rank_for
from .predictor import Predictor, observed_terms
from .standardised import PseudoData

logger = logging.getLogger(__name__)

STEP = 3e-3  # in standard deviations of the prior
BATCH = 16  # After so many directions without information, narrower ones are not tried.


class Differences:
    """The curvature comes from the parameters of the observed sites, as in Gauss-Newton. Where the
    model has factors, it comes from gradients, and without those from pairs of directions."""

    def __init__(
        self, density: Density, fields: list[str], values: Values, compiled: Callable[..., Any]
    ) -> None:
        self._density, self._predictor = density, Predictor(fields, [])
        self._layout = self._predictor.layout(density)
        self._observed = Predictor(fields, observed_terms(density, values, fields))
        example = self._layout.pack(values), density.layout.pack(values)
        self._has_gradient = not self._observed.terms and self._is_differentiable(*example)
        self._measure = compiled(partial(self._measured, self._has_gradient), *example)
        self.budget = 0  # of evaluations

    def __call__(self, values: Values) -> PseudoData | None:
        """None if the data say too little to matter."""
        centre, scale, directions, images = self._widest(values)
        gradient, hessian = self._derivatives(values, directions)
        information, axes = torch.linalg.eigh(hessian)
        order = information.abs().argsort(descending=True)[: rank_for(information.abs())]
        if not len(order):
            return None
        roots, axes = information[order].abs().clamp(min=1e-10).sqrt(), axes[:, order]
        mixture = roots[:, None] * axes.mT @ (images / images.square().sum(1, True))[: len(axes)]
        shift = axes @ (gradient @ axes / roots**2 * (roots > 1e-3)) @ images[: len(axes)]
        return PseudoData(self._predictor, centre - shift / scale, scale, mixture)

    def _widest(self, values: Values) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The fields, a scale that makes their priors equally wide, and the leading singular
        vectors of the map from noise to scaled fields, with their images."""
        density, predictor = self._density, self._predictor
        with torch.enable_grad():
            noise = self._layout.pack(values).requires_grad_()
            parts = [x for x, _ in predictor.read(density, predictor.run(density, values, noise))]
            spreads = pushed_forward(flat := torch.cat(parts), noise, probes(noise, 8))
            spreads = spreads.split([len(x) for x in parts], 1)
            scale = torch.cat([(1 / x.norm()).expand(x.size(1)) for x in spreads])
            rows = pulled_back(flat, noise, scale * probes(flat, most_directions(len(noise))))
            rows = torch.linalg.qr(rows.mT)[0].mT
            left, widths, right = torch.linalg.svd(scale * pushed_forward(flat, noise, rows), False)
        is_kept = widths > 1e-6 * widths[0]
        directions, images = left.mT @ rows, widths[:, None] * right
        return flat.detach(), scale, directions[is_kept], images[is_kept]

    def _derivatives(self, values: Values, directions: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian of Φ along some first directions."""
        noise, flat = self._layout.pack(values), self._density.layout.pack(values)
        height, vector, roots = self._measure(noise, flat)

        def change(direction: Tensor) -> tuple[Tensor, Tensor]:
            self.budget -= 1
            there = self._measure(noise + STEP * direction, flat)
            return (there[0] - height) / STEP, roots * (there[1] - vector) / STEP

        slopes, changes, lower = [], [], directions.new_zeros(len(directions), len(directions))
        for index, direction in enumerate(directions):
            slope, changed = change(direction)
            slopes.append(slope)
            changes.append(changed)
            if self._has_gradient:
                row = directions[: index + 1] @ changed
            elif len(changed):
                row = torch.stack(changes) @ changed
            else:
                pairs = [change(direction + other)[0] for other in directions[: index + 1]]
                row = (torch.stack(pairs) - torch.stack(slopes) - slope) / STEP
            lower[index, : index + 1] = row
            recent = lower.diagonal()[max(0, index + 1 - BATCH) : index + 1].abs()
            is_costly = self.budget < 0 and not len(changed)
            if index + 1 >= BATCH and (is_costly or recent.max() < INFORMED):
                break
        lower = lower[: len(slopes), : len(slopes)]
        return torch.stack(slopes) - STEP / 2 * lower.diagonal(), lower + lower.tril(-1).mT

    def _measured(self, has_gradient: bool, noise: Tensor, flat: Tensor) -> tuple[Tensor, ...]:
        """Φ, and a vector whose changes show its curvature once they are scaled by the third."""
        density = self._density
        seldom_changes(flat)
        with torch.set_grad_enabled(has_gradient):
            noise = noise.detach().requires_grad_(has_gradient)
            run = density.run(density.layout.unpack(flat) | self._layout.unpack(noise))
            height = -density.log_density(run) - noise.square().sum() / 2
            if self._observed.terms:
                return height, *map(torch.cat, zip(*self._observed.read(density, run), strict=True))
            vector = gradient_of(height, noise) if has_gradient else noise[:0]
        return height.detach(), vector, torch.ones_like(vector)

    def _is_differentiable(self, noise: Tensor, flat: Tensor) -> bool:
        """A model may also leave torch and lose its gradient in silence."""
        try:
            step, gradient = 1e-5 * probes(noise)[0], self._measured(True, noise, flat)[1]
            high, low = (self._measured(False, noise + x, flat)[0] for x in (step, -step))
            return bool((high - low - 2 * gradient @ step).abs() < 0.01 * (high - low).abs())
        except (WrongBlackBox, RuntimeError) as error:
            logger.debug("The fields are fitted without gradients, which fail with %r.", error)
            return False
