"""Pseudo-data for a predictor that consists of the parameters of observed sites.

They are the working response and weights of Fisher scoring, averaged over some points. For Gaussian
observations they are the data themselves, and the approximation is exact.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..moves.mass import stretched
from ..posterior.density import Density
from ..posterior.jacobians import pulled_back, pushed_forward
from ..posterior.layout import Values
from ..posterior.potential import gradient_of
from ..posterior.probes import probes
from .predictor import Predictor
from .standardised import PseudoData, Remainder, conditional

MAX_RANK, MAX_NUMBERS = 256, 2**22
INFORMED = 0.05  # A direction with less information than this is left to the prior.
RIDGE = 1e-8
PROBES = 512  # in all, for the diagonal of the remainder


def rank_for(information: Tensor) -> int:
    """With some room for other hyperparameters. Few distinct ranks mean few compilations."""
    count = int((information > INFORMED).sum())
    return min(len(information), 8 * math.ceil(1.2 * count / 8))


def most_directions(size: int) -> int:
    return min(size, MAX_RANK, max(32, MAX_NUMBERS // size))


def scored(density: Density, predictor: Predictor, points: Sequence[Values]) -> PseudoData | None:
    """None if the data say too little to matter."""
    layout = predictor.layout(density)
    with torch.no_grad():
        read = [predictor.read(density, density.run(values)) for values in points]
    linear, roots = (
        torch.stack([torch.cat([x[i] for x in parts]) for parts in read]) for i in (0, 1)
    )
    data = PseudoData(predictor, linear.mean(0), roots.square().mean(0).sqrt(), linear[:0])
    grams, surpluses, ratios, basis = [], [], [], None
    for values in reversed(points):
        with torch.enable_grad():
            noise = layout.pack(values).requires_grad_()
            parts = predictor.read(density, run := predictor.run(density, values, noise))
            residuals = data.residuals(parts)
            gradient = gradient_of(-density.log_density(run), noise) - noise.detach()
            basis = _range(residuals, noise) if basis is None else basis
            rows = pulled_back(residuals, noise, basis)
        grams.append(rows @ rows.mT)
        surpluses.append((rows @ gradient, basis @ residuals.detach()))
        ratios.append(data.scales(parts).detach() / data.scale)
    information, axes = torch.linalg.eigh(torch.stack(grams).mean(0))
    if basis is None or not (rank := rank_for(information)):
        return None
    axes = axes[:, -rank:]
    mixture = axes.mT @ basis
    # Shift the centre so that Bᵀρ meets the likelihood's gradient, by least squares.
    matrix, side = RIDGE * torch.ones_like(axes[0]).diag(), torch.zeros_like(axes[0])
    for gram, (pushed, unmixed), ratio in zip(grams, surpluses, ratios, strict=True):
        rescaling, gram = mixture * ratio @ mixture.mT, axes.mT @ gram @ axes
        matrix = matrix + rescaling @ gram @ rescaling
        side = side + rescaling @ (pushed @ axes - gram @ (unmixed @ axes))
    shift = torch.linalg.solve(matrix, side) @ mixture / data.scale
    return data._replace(centre=data.centre - shift.where(data.scale > 1e-90, 0), mixture=mixture)


def thinned(density: Density, data: PseudoData, points: Sequence[Values], rank: int) -> PseudoData:
    """With so many residuals, and of the others only the diagonal, where the prior has one."""
    predictor, squares, slopes = data.predictor, [], []
    # A residual keeps only its excess over the first one left out, since the diagonal has the rest.
    information = conditional(density, data, points[-1]).root.rows[-1 - rank :].square().sum(1)
    shares, axes = (information[0] / information[1:]).clamp(max=1), data.mixture[-rank:]
    data = data._replace(mixture=(mixture := (1 - shares).sqrt()[:, None] * axes))
    others = probes(data.centre, len(points) * (count := math.ceil(PROBES / len(points))), seed=2)
    others = stretched(others, axes, shares.sqrt())
    for values, own in zip(points, others.split(count), strict=True):
        with torch.enable_grad():
            noise, priors = (
                predictor.layout(density).pack(values).requires_grad_(),
                dict[str, Any](),
            )
            run = predictor.run(density, values, noise, priors=priors)
            residuals = data.residuals(parts := predictor.read(density, run))
            rest = (
                -density.log_density(run)
                - ((mixture @ residuals).square().sum() + noise @ noise) / 2
            )
            slope, rows = gradient_of(rest, noise), pulled_back(residuals, noise, own)
        scales, strength = predictor.prior_scales(density, priors), data.strength(parts)
        squares.append(rows.square().mean(0) / scales**2 / strength)
        slopes.append(torch.stack([scales * noise, slope / scales / strength]))
    precision, (seen, slope) = torch.stack(squares).mean(0), torch.stack(slopes).mean(0)
    parts_found = (x.detach().nan_to_num(0, 0, 0) for x in (precision, seen - slope / precision))
    return data._replace(remainder=Remainder(*parts_found))


def _range(residuals: Tensor, noise: Tensor) -> Tensor:
    """Orthonormal rows that span the combinations of the residuals which the prior moves most."""
    count = most_directions(len(noise))
    if len(residuals) <= count:
        return torch.ones_like(residuals).diag().detach()
    basis = probes(residuals, count)
    for _ in range(2):
        rows = torch.linalg.qr(pulled_back(residuals, noise, basis).mT)[0].mT
        basis = torch.linalg.qr(pushed_forward(residuals, noise, rows).mT)[0].mT
    return basis
