"""How slowly a Hamiltonian chain will mix, judged from a few draws and their gradients."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..coordinates.fitting import Sample
from ..moves.mass import Scale
from . import mass

MIN_HELD = 10  # draws on which a dense mass is judged


def difficulty(sample: Sample, like: Scale) -> float:
    """How many times slower than a Gaussian these draws mix, roughly, under a mass of this kind.

    In a Gaussian that the mass whitens, each coordinate and its gradient have a correlation ρ of
    one. Otherwise 1 / ρ² is the ratio of its marginal variance to its conditional one, which a
    chain crosses as a random walk does. A dense mass is judged on draws that it has not seen.
    """
    if not (sample.positions + sample.gradients).isfinite().all():
        return math.inf
    count, size = sample.positions.shape
    seen = size + 4 if count // 2 < size + 4 <= count - MIN_HELD else (count + 1) // 2
    (positions, held_positions), (gradients, held_gradients) = (x.split(seen) for x in sample[:2])
    plain = _spread(sample.positions, sample.gradients)
    with suppress(torch.linalg.LinAlgError):
        scale = mass.from_gradients(like, positions, gradients)
        held = scale.whiten(held_positions), scale.pull(held_gradients)
        return min(plain, _spread(*held, floor=1 / count))
    return plain


def _spread(positions: Tensor, gradients: Tensor, floor: float | None = None) -> float:
    """Return the difficulty of whitened draws, from the correlations with their gradients.

    A few draws cannot tell a small correlation from none, so ρ² has a floor.
    """
    positions, gradients = positions - positions.mean(0), gradients - gradients.mean(0)
    lengths = positions.norm(dim=0) * gradients.norm(dim=0)
    correlations = ((positions * gradients).sum(0) / lengths).nan_to_num(0).clamp(min=0)
    ratios = 1 / correlations.square().clamp(min=floor or 1 / len(positions))
    return float(ratios.max() * ratios.mean().sqrt())
