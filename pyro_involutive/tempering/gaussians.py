"""A Gaussian for the draws of one mode."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..moves.gaussian import Gaussian
from ..moves.mass import Dense, Diagonal, Scale
from ..tuning import mass

Estimator = Callable[[slice], Gaussian[Scale]]  # from some of the draws


def fitted(draws: Tensor, gradients: Tensor | None, is_dense: bool) -> Gaussian[Scale] | None:
    """Fit by the estimator under which each half of the draws best predicts the other. Gradients
    give a Gaussian exactly from few draws, but see nothing of a wall and misjudge a skewed mode."""
    estimators: list[Estimator] = [partial(_from_draws, draws, False)]
    estimators += [partial(_from_draws, draws, True)] * is_dense
    if gradients is not None:
        estimators.append(partial(_from_gradients, draws, gradients, is_dense))
    halves = slice(len(draws) // 2), slice(len(draws) // 2, None)

    def score(estimator: Estimator) -> float:
        fits = zip((_if_proper(estimator, x) for x in halves), halves[::-1], strict=True)
        return sum(float(x.log_prob(draws[held]).sum()) if x else -math.inf for x, held in fits)

    return _if_proper(max(estimators, key=score), slice(None))


def _if_proper(estimator: Estimator, rows: slice) -> Gaussian[Scale] | None:
    try:
        fit = estimator(rows)
        return fit if fit.log_prob(fit.mean[None]).isfinite() else None
    except torch.linalg.LinAlgError:
        return None


def _from_draws(draws: Tensor, is_dense: bool, rows: slice) -> Gaussian[Scale]:
    """The correlations are shrunk by how seldom the draws have changed."""
    draws, size = draws[rows], draws.size(1)
    if not is_dense:
        return Gaussian(draws.mean(0), Diagonal(draws.std(0)))
    share = (moves := int(draws.diff(dim=0).any(1).sum())) / (moves + size)
    covariance = torch.lerp(draws.var(0).diag(), draws.mT.cov().view(size, size), share)
    return Gaussian(draws.mean(0), Dense(torch.linalg.cholesky(covariance)))


def _from_gradients(
    draws: Tensor, gradients: Tensor, is_dense: bool, rows: slice
) -> Gaussian[Scale]:
    draws, gradients, sd = draws[rows], gradients[rows], draws.std(0)
    root = mass.from_gradients(Dense(sd.diag()) if is_dense else Diagonal(sd), draws, gradients)
    return Gaussian(draws.mean(0) - root.push(root.pull(gradients.mean(0))), root)
