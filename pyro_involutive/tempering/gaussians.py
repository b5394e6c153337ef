"""A Gaussian for the draws of one mode."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..moves.mass import Dense, Diagonal
from ..tuning import mass
from .mixture import Component

Estimator = Callable[[slice], tuple[Tensor, Tensor]]  # a mean, and a covariance or its diagonal


def fitted(draws: Tensor, gradients: Tensor | None, is_dense: bool) -> Component | None:
    """By the estimator under which each half of the draws best predicts the other. Gradients give
    a Gaussian exactly from few draws, but see nothing of a wall, and misjudge a skewed mode."""
    estimators: list[Estimator] = [partial(_from_draws, draws, False)]
    estimators += [partial(_from_draws, draws, True)] * is_dense
    if gradients is not None:
        estimators.append(partial(_from_gradients, draws, gradients, is_dense))
    halves = slice(len(draws) // 2), slice(len(draws) // 2, None)

    def score(estimator: Estimator) -> float:
        fits = zip((_component(estimator, x, is_dense) for x in halves), halves[::-1], strict=True)
        return sum(float(x.log_prob(draws[held]).sum()) if x else -math.inf for x, held in fits)

    return _component(max(estimators, key=score), slice(None), is_dense)


def _component(estimator: Estimator, rows: slice, is_dense: bool) -> Component | None:
    try:
        mean, covariance = estimator(rows)
        if covariance.dim() == 1:
            root = covariance.rsqrt().diag() if is_dense else covariance.rsqrt()
        else:
            root = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(covariance)))
    except torch.linalg.LinAlgError:
        return None
    fit = Component(mean.new_zeros(()), mean, root)
    return fit if fit.log_prob(mean).isfinite() else None


def _from_draws(draws: Tensor, is_dense: bool, rows: slice) -> tuple[Tensor, Tensor]:
    """The correlations are shrunk by how seldom the draws have changed."""
    draws, size = draws[rows], draws.size(1)
    if not is_dense:
        return draws.mean(0), draws.var(0)
    share = (moves := int(draws.diff(dim=0).any(1).sum())) / (moves + size)
    return draws.mean(0), torch.lerp(draws.var(0).diag(), draws.mT.cov().view(size, size), share)


def _from_gradients(
    draws: Tensor, gradients: Tensor, is_dense: bool, rows: slice
) -> tuple[Tensor, Tensor]:
    draws, gradients, sd = draws[rows], gradients[rows], draws.std(0)
    factor = mass.from_gradients(Dense(sd.diag()) if is_dense else Diagonal(sd), draws, gradients)[
        0
    ]
    covariance, slope = factor @ factor.mT if is_dense else factor.square(), gradients.mean(0)
    return draws.mean(0) - (covariance @ slope if is_dense else covariance * slope), covariance
