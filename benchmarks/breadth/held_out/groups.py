"""Models with effects for groups."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import dataset
from ..problem import Data, indexed, sizes
from ..sites import observe, vector


def _processes(level: str, variances: Tensor, years: int, groups: int) -> Tensor:
    """Sample a non-centred process for each group, with a long and a short length scale."""
    long = pyro.sample(f"length_GP_{level}_long", dist.Weibull(8.0, 30.0))
    short = pyro.sample(f"length_GP_{level}_short", dist.Weibull(3.0, 30.0))
    z = pyro.sample(f"GP_{level}_std", dist.Normal(0.0, 1.0).expand([years, groups]).to_event(2))
    times = torch.arange(float(years))
    gaps = -0.5 * (times[:, None] - times) ** 2
    covariance = variances[0] * (gaps / long**2).exp() + variances[1] * (gaps / short**2).exp()
    return torch.linalg.cholesky(covariance + 1e-6 * torch.eye(years)) @ z


def votes(data: Data) -> None:
    """A state's share of the vote has effects and Gaussian processes for the state and its region.

    A simplex divides the total variance among 17 parts. It is posteriordb's
    state_wide_presidential_votes-hierarchical_gp.
    """
    years, regions, states = (int(data[key]) for key in ("N_years", "N_regions", "N_states"))
    mu = pyro.sample("mu", dist.Normal(0.5, 0.5))
    total = pyro.sample("tot_var", dist.Gamma(3.0, 3.0))
    variances = 17 * total * pyro.sample("prop_var", dist.Dirichlet(torch.full((17,), 2.0)))
    scales, standard = variances.sqrt(), dist.Normal(0.0, 1.0)
    by_year = scales[0] * vector("year_std", standard, data["N_years_obs"])
    by_region = scales[1] * vector("region_std", standard, regions)
    by_state = scales[2:12][data["state_region_ind"]] * vector("state_std", standard, states)
    regional = by_region + _processes("region", variances[[12, 14]], years, regions)
    local = by_state + _processes("state", variances[[13, 15]], years, states)
    year = data["year_ind"]
    mean = mu + by_year[year] + regional[year, data["region_ind"]] + local[year, data["state_ind"]]
    observe("y", dist.Normal(mean, scales[16]), data["y"])


def slopes(data: Data) -> None:
    """Radon in homes has a centred intercept and a centred slope for each of 386 counties.

    It is posteriordb's radon_all-radon_variable_intercept_slope_centered.
    """
    mu_alpha = pyro.sample("mu_alpha", dist.Normal(0.0, 10.0))
    mu_beta = pyro.sample("mu_beta", dist.Normal(0.0, 10.0))
    sigma_alpha = pyro.sample("sigma_alpha", dist.HalfNormal(1.0))
    sigma_beta = pyro.sample("sigma_beta", dist.HalfNormal(1.0))
    sigma_y = pyro.sample("sigma_y", dist.HalfNormal(1.0))
    with pyro.plate("counties", int(data["J"])):
        alpha = pyro.sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
        beta = pyro.sample("beta", dist.Normal(mu_beta, sigma_beta))
    mean = alpha[data["county_idx"]] + beta[data["county_idx"]] * data["floor_measure"]
    observe("y", dist.Normal(mean, sigma_y), data["log_radon"])


def losses(data: Data) -> None:
    """Each cohort's insurance losses grow along a Weibull curve to its own share of the premium.

    It is posteriordb's loss_curves-losscurve_sislob, whose data choose the Weibull curve.
    """
    omega = pyro.sample("omega", dist.LogNormal(0.0, 0.5))
    theta = pyro.sample("theta", dist.LogNormal(0.0, 0.5))
    mu = pyro.sample("mu_LR", dist.Normal(0.0, 0.5))
    scale = pyro.sample("sd_LR", dist.LogNormal(0.0, 0.5))
    ratio = vector("LR", dist.LogNormal(mu, scale), data["n_cohort"])
    noise = pyro.sample("loss_sd", dist.LogNormal(0.0, 0.7))
    growth = 1 - (-((data["t_value"] / theta) ** omega)).exp()
    premium = data["premium"][data["cohort_id"]]
    mean = premium * ratio[data["cohort_id"]] * growth[data["t_idx"]]
    observe("loss", dist.Normal(mean, noise * premium), data["loss"])


def dogs_data() -> Data:
    """Count the earlier shocks and escapes. The first trial is a certain shock, and is left out."""
    y = dataset("dogs")["y"]
    earlier = {"shocks": y[:, :-1].cumsum(1), "escapes": (1 - y[:, :-1]).cumsum(1)}
    return earlier | {"y": y[:, 1:].contiguous()} | sizes(J=len(y), T=y.size(1) - 1)


def dogs(data: Data) -> None:
    """Each shock and each escape lowers a dog's chance of a shock, by factors of the dog's own.

    It is posteriordb's dogs-dogs_nonhierarchical, which has non-centred, correlated effects in
    spite of its name. As there, the Cholesky factor multiplies them from the right, untransposed.
    """
    mu = vector("mu_logit_ab", dist.Logistic(0.0, 1.0), 2)
    sigma = vector("sigma_logit_ab", dist.HalfNormal(1.0), 2)
    factor = sigma[:, None] * pyro.sample("L_logit_ab", dist.LKJCholesky(2, 2.0))
    z = vector("z", dist.Normal(torch.zeros(2), 1.0).to_event(1), data["J"])
    rates = (mu + z @ factor).sigmoid()
    chance = rates[:, :1] ** data["shocks"] * rates[:, 1:] ** data["escapes"]
    pyro.sample("y", dist.Bernoulli(chance).to_event(2), obs=data["y"])


def topics_data() -> Data:
    """Count how often each document has each word."""
    data = indexed("three_men1", "doc", "w")
    bags = torch.zeros(int(data["M"]), int(data["V"]), dtype=torch.float64)
    bags.index_put_((data["doc"], data["w"]), bags.new_ones(()), accumulate=True)
    return {"M": data["M"], "V": data["V"], "bags": bags} | sizes(K=2)


def topics(data: Data) -> None:
    """Six documents mix two topics, in latent Dirichlet allocation with the topics summed out.

    It is posteriordb's three_men1-ldaK2. Swapping the two topics leaves the density unchanged.
    """
    theta = vector("theta", dist.Dirichlet(torch.ones(int(data["K"]))), data["M"])
    phi = vector("phi", dist.Dirichlet(torch.ones(int(data["V"]))), data["K"])
    pyro.factor("words", (data["bags"] * (theta @ phi).log()).sum())
