"""Estimators of the mass matrix.

With gradients they minimise the Fisher divergence from a standard normal (arXiv:2603.18845): the
covariance is the geometric mean of cov q and (cov ∇U)⁻¹. For a Gaussian that is exact as soon as
the draws span the space, whether or not the chain has converged.
"""

import torch
from torch import Tensor

from ..moves.mass import Dense, Diagonal, LowRank, Scale
from ..posterior.probes import probes

MAX_DENSE = 100
MAX_RANK = 16
RIDGE = 1e-6
MAX_GROWTH = 5.0  # of a scale beyond both the spread of the draws and the length of the slope
CUTOFF = 2.0  # a variance within this factor of the diagonal's is not worth a direction


def initial_scale(sd: Tensor, full_mass: bool | None) -> Scale:
    """A diagonal, already in the form that warm-up will fill, since compiled code fixes that."""
    if full_mass is False or len(sd) == 1:
        return Diagonal(sd)
    if full_mass or len(sd) <= MAX_DENSE:
        return Dense(sd.diag())
    return LowRank(sd, sd.new_zeros(MAX_RANK, len(sd)), sd.new_ones(MAX_RANK))


def marginal_sd(scale: Scale) -> Tensor:
    return scale.factor.norm(dim=1) if isinstance(scale, Dense) else scale.sd


def estimate(scale: Scale, draws: Tensor, gradients: Tensor | None) -> Scale:
    if gradients is None:
        return from_draws(scale, draws)
    return from_gradients(scale, draws, gradients)


def from_gradients(scale: Scale, draws: Tensor, gradients: Tensor) -> Scale:
    slope, draws = gradients.mean(0), draws - draws.mean(0)
    gradients, spread = gradients - slope, draws.square().mean(0).sqrt()
    # In an exponential tail the gradient is constant, which alone would make the scale infinite.
    widest, variance = (
        MAX_GROWTH * torch.maximum(spread, 1 / slope.abs()),
        gradients.square().mean(0),
    )
    floor = ((spread / widest**2).square() - variance).clamp(min=0).nan_to_num(0.0)
    sd = (spread / (variance + floor).sqrt()).sqrt()
    sd = _usable(sd, otherwise=_usable(draws.std(0), otherwise=marginal_sd(scale)))
    if isinstance(scale, Diagonal):
        return Diagonal(sd)
    count, size = draws.shape
    draws, gradients = draws / sd, gradients * sd
    rank = size if isinstance(scale, Dense) else min(MAX_RANK, count // 4 + 1)
    basis = torch.linalg.qr(torch.cat([_leading(draws, rank), _leading(gradients, rank)]).mT)[0]
    spread, steepness = _covariance(draws @ basis), _covariance(gradients @ basis)
    steepness = steepness + basis.mT * (floor * sd**2) @ basis
    variances, axes = torch.linalg.eigh(_geometric_mean(spread, steepness))
    return _assemble(scale, sd, (basis @ axes).mT, variances, trusted=count > 2 * size)


def from_draws(scale: Scale, draws: Tensor) -> Scale:
    """The draws' covariance, shrunk towards that of the proposals by how seldom the chain moved."""
    jumps = scale.whiten(draws.diff(dim=0))
    moves, size = int(jumps.any(1).sum()), draws.size(1)
    jump_size = jumps.square().sum() / (moves * size)
    weight = moves / (moves + (size if isinstance(scale, Dense) else 0) + 5)
    draws = draws - draws.mean(0)
    if isinstance(scale, Dense):
        prior = jump_size * scale.factor @ scale.factor.mT
        return Dense(torch.linalg.cholesky(weight * draws.mT.cov() + (1 - weight) * prior))
    variance = weight * draws.var(0) + (1 - weight) * jump_size * scale.sd.square()
    return scale._replace(sd=variance.sqrt())


def _leading(centred: Tensor, rank: int) -> Tensor:
    """Rows that span the first principal components."""
    if rank >= min(centred.shape):
        return centred
    return torch.linalg.eigh(centred @ centred.mT)[1][:, -rank:].mT @ centred


def _usable(sd: Tensor, otherwise: Tensor) -> Tensor:
    return torch.where(sd.isfinite() & (sd > 0), sd, otherwise)


def _covariance(centred: Tensor) -> Tensor:
    identity = torch.eye(centred.size(1), dtype=centred.dtype, device=centred.device)
    return centred.mT @ centred / len(centred) + RIDGE * identity


def _geometric_mean(covariance: Tensor, precision: Tensor) -> Tensor:
    """Of `covariance` and the inverse of `precision`."""
    root = torch.linalg.cholesky(precision)
    values, vectors = torch.linalg.eigh(root.mT @ covariance @ root)
    half = torch.linalg.solve_triangular(root.mT, vectors, upper=True)
    return half * values.clamp(min=RIDGE**2).sqrt() @ half.mT


def _assemble(
    like: Dense | LowRank, sd: Tensor, directions: Tensor, variances: Tensor, trusted: bool
) -> Scale:
    variances = variances.clamp(min=RIDGE**2)
    if not (trusted and isinstance(like, Dense)):
        stands_out = (variances - 1 / variances).abs() > CUTOFF - 1 / CUTOFF
        variances = torch.where(stands_out, variances, 1)
    if isinstance(like, Dense):
        low_rank = LowRank(sd, directions, variances.sqrt())
        return Dense(low_rank.push(torch.ones_like(sd).diag()).mT)
    kept = variances.log().abs().argsort(descending=True)[:MAX_RANK]
    result = LowRank(sd, torch.zeros_like(like.directions), torch.ones_like(like.stretch))
    result.directions[: len(kept)] = directions[kept]
    result.stretch[: len(kept)] = variances[kept].sqrt()
    return result


def step_factor(old: Scale, new: Scale) -> float:
    """By how much a step may grow under `new`, supposing that `new` is right."""
    noise = probes(marginal_sd(old), 16)
    return float(new.whiten(old.push(noise)).norm() / noise.norm())
