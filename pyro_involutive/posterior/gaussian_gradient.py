"""The gradient of a multivariate normal's log density in closed form.

With residual r, covariance K and α = K⁻¹ r, the gradient is −α in r and (α αᵀ − K⁻¹) / 2 in K. One
inversion from the Cholesky factor gives it. Autograd would go back through the factorisation,
which takes six times the arithmetic, and is most of the cost of a Gaussian process.
"""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from .supports import has_density_of


def has_closed_form(fn: Any, value: Tensor) -> bool:
    """Whether `fn` is a normal whose covariance needs a gradient, and serves one value only.

    Where many values share a covariance, autograd's single pass through its factor is cheaper.
    """
    if not (has_density_of(fn, MultivariateNormal) and torch.is_grad_enabled()):
        return False
    covariance, shape = vars(fn).get("covariance_matrix"), fn._unbroadcasted_scale_tril.shape
    if covariance is None or not covariance.requires_grad:
        return False
    return covariance.shape == shape and value.shape == shape[:-1] == fn.loc.shape


def log_prob_with_closed_form(fn: MultivariateNormal, value: Tensor) -> Tensor:
    """Return `fn.log_prob(value)`, of which only the gradient is computed in another way."""
    with torch.no_grad():
        terms = fn.log_prob(value)
    factor = fn._unbroadcasted_scale_tril
    return _ClosedForm.apply(terms, (value - fn.loc).to(factor), fn.covariance_matrix, factor)


class _ClosedForm(torch.autograd.Function):
    """The factor gets no gradient, since the covariance gets all of it. The backward pass is itself
    differentiable through the factor, so higher derivatives are right too."""

    @staticmethod
    def forward(
        context: Any, terms: Tensor, residual: Tensor, covariance: Tensor, factor: Tensor
    ) -> Tensor:
        context.save_for_backward(residual, factor)
        return terms.clone()

    @staticmethod
    def backward(context: Any, weight: Tensor) -> tuple[None, Tensor, Tensor, None]:
        residual, factor = context.saved_tensors
        alpha, weight = torch.cholesky_solve(residual[..., None], factor), weight[..., None, None]
        in_covariance = (alpha * alpha.mT - torch.cholesky_inverse(factor)) * (weight / 2)
        return None, (-weight * alpha)[..., 0], in_covariance, None
