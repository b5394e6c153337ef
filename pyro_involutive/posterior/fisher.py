"""The Fisher information of a model's observations."""

from typing import Any

import torch
from pyro import poutine
from pyro.distributions import MaskedDistribution
from torch import Tensor
from torch import distributions as dist

from .observations import is_observation
from .pyro_program import scored_sites

Term = tuple[Tensor, Tensor | float]  # a parameter and the information on each of its entries


def _terms(fn: Any) -> list[Term] | None:
    """Parameters in which the information is diagonal."""
    match fn:
        case dist.Independent():
            return _terms(fn.base_dist)
        case MaskedDistribution():
            terms = _terms(fn.base_dist)
            return terms and [
                (x, _weighted(x, info, fn._mask, fn.batch_shape)) for x, info in terms
            ]
        case dist.LogNormal():
            return _terms(fn.base_dist)
        case dist.Normal():
            return [(fn.loc, fn.scale**-2), (fn.scale.log(), 2.0)]
        case dist.StudentT():
            share = 1 / (fn.df + 3)
            return [
                (fn.loc, (fn.df + 1) * share / fn.scale**2),
                (fn.scale.log(), 2 * fn.df * share),
            ]
        case dist.Cauchy():
            return [(fn.loc, 0.5 / fn.scale**2), (fn.scale.log(), 0.5)]
        case dist.Laplace():
            return [(fn.loc, fn.scale**-2), (fn.scale.log(), 1.0)]
        case dist.Bernoulli() | dist.Binomial():
            chance = fn.logits.sigmoid()
            return [(fn.logits, getattr(fn, "total_count", 1) * chance * (1 - chance))]
        case dist.NegativeBinomial():
            return [(fn.mean.log(), fn.mean * (-fn.logits).sigmoid())]
        case dist.Poisson():
            return [(fn.rate.log(), fn.rate)]
        case dist.Exponential():
            return [(fn.rate.log(), 1.0)]
        case dist.Gamma():
            shape = fn.concentration
            return [(fn.mean.log(), shape), (shape, shape.polygamma(1) - 1 / shape)]
        case dist.Categorical() | dist.Multinomial():
            return [(fn.logits, getattr(fn, "total_count", 1) * fn.probs)]
        case dist.MultivariateNormal():  # of its mean
            whitened = torch.linalg.solve_triangular(fn.scale_tril, fn.loc[..., None], upper=False)
            return [(whitened[..., 0], 1.0)]
    return None


def _weighted(x: Tensor, information: Any, weight: Any, batch_shape: torch.Size) -> Tensor:
    """A weight per observation, against parameters that may have event axes."""
    weight = torch.as_tensor(weight, device=x.device)
    return information * weight.reshape(weight.shape + (1,) * (x.dim() - len(batch_shape)))


def site_terms(site: Any) -> list[tuple[Tensor, Tensor]] | None:
    """Vectors of an observed site's parameters, each with its information, if that is known."""
    fn, flat = site["fn"], []
    if (terms := _terms(fn)) is None:
        return None
    repeats = site["value"].numel() / max(fn.shape().numel(), 1)
    weight = site["scale"] * (1 if site["mask"] is None else site["mask"]) * max(repeats, 1)
    for x, information in terms:
        x, information = torch.broadcast_tensors(
            x, _weighted(x, information, weight, fn.batch_shape)
        )
        flat.append((x.reshape(-1), information.reshape(-1)))
    return flat


def fisher_terms(trace: poutine.Trace) -> list[tuple[Tensor, Tensor]]:
    """Vectors θ and w for which the information on the position is Σ Jᵀ diag(w) J, J = ∇θ."""
    found = []
    for site in filter(is_observation, scored_sites(trace)):
        terms = site_terms(site)
        if terms is None and site["fn"].log_prob(site["value"]).requires_grad:
            raise ValueError(
                f'No Fisher information is known for site "{site["name"]}", which is '
                f"{type(site['fn']).__name__}. Pass the metric or curvature as a function."
            )
        found += [term for term in terms or () if term[0].requires_grad]
    return found
