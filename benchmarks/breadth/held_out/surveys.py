"""Models of wildlife surveys, with their discrete states summed out."""

import pyro
import pyro.distributions as dist
import torch
from torch.nn.functional import logsigmoid

from ...data import dataset
from ..problem import Data
from ..sites import observe, vector


def butterfly(data: Data) -> None:
    """Each species has correlated chances of occupying a site and of being detected there.

    Species that were never detected may be absent from the region. It is posteriordb's
    butterfly-multi_occupancy, whose two vectors of species' effects are the columns of `uv`.
    """
    alpha = pyro.sample("alpha", dist.Cauchy(0.0, 2.5))
    beta = pyro.sample("beta", dist.Cauchy(0.0, 2.5))
    omega = pyro.sample("Omega", dist.Beta(2.0, 2.0))
    rho = pyro.sample("rho_uv", dist.AffineBeta(2.0, 2.0, -1.0, 2.0))
    sigma = vector("sigma_uv", dist.HalfCauchy(2.5), 2)
    covariance = sigma[:, None] * sigma * (rho + (1 - rho) * torch.eye(2))
    uv = vector("uv", dist.MultivariateNormal(torch.zeros(2), covariance), data["S"])
    occupancy, detection = alpha + uv[:, 0], beta + uv[:, 1]

    n = int(data["n"])
    visits = dist.Binomial(data["K"], logits=detection[:n, None].expand(data["X"].shape))
    sites = dist.ZeroInflatedDistribution(visits, gate_logits=-occupancy[:n, None])
    pyro.sample("X", sites.to_event(2), obs=data["X"])
    pyro.factor("detected", n * omega.log())

    overlooked = logsigmoid(occupancy[n:]) + data["K"] * logsigmoid(-detection[n:])
    nowhere = data["J"] * torch.logaddexp(overlooked, logsigmoid(-occupancy[n:]))
    pyro.factor("undetected", torch.logaddexp(omega.log() + nowhere, (-omega).log1p()).sum())


def behaviour_data() -> Data:
    """`before` says whether the previous occasion had a detection."""
    data = dataset("Mtbh_data")
    (seen,), (unseen,) = (torch.where(data["y"].any(1) == flag) for flag in (True, False))
    before = torch.nn.functional.pad(data["y"][:, :-1], (1, 0))
    return data | {"before": before, "seen": seen, "unseen": unseen, "C": data["y"].amax(1).sum()}


def behaviour(data: Data) -> None:
    """Detection in a closed population varies by occasion, by individual and after a detection.

    The data are padded with individuals that were never seen, and may not exist. It is
    posteriordb's Mtbh_data-Mtbh_model.
    """
    omega = pyro.sample("omega", dist.Uniform(0.0, 1.0))
    mean_p = vector("mean_p", dist.Uniform(0.0, 1.0), data["T"])
    gamma = pyro.sample("gamma", dist.Normal(0.0, 10.0))
    sigma = pyro.sample("sigma", dist.Uniform(0.0, 3.0))
    eps = sigma * vector("eps_raw", dist.Normal(0.0, 1.0), data["M"])
    logits = mean_p.logit() + eps[:, None] + gamma * data["before"]
    present = omega.log() + dist.Bernoulli(logits=logits).log_prob(data["y"]).sum(1)
    pyro.factor("seen", present[data["seen"]].sum())
    pyro.factor("unseen", torch.logaddexp(present[data["unseen"]], (-omega).log1p()).sum())


def counts(data: Data) -> None:
    """Yearly counts at 235 sites are Poisson, with a centred effect for each site.

    It is posteriordb's GLMM_data-GLMM1_model.
    """
    mu = pyro.sample("mu_alpha", dist.Normal(0.0, 10.0))
    scale = pyro.sample("sd_alpha", dist.Uniform(0.0, 5.0))
    alpha = vector("alpha", dist.Normal(mu, scale), data["nsite"])
    observe("obs", dist.Poisson(alpha[data["obssite"]].exp()), data["obs"])
