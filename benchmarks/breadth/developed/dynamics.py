"""Models that step a mechanism through time."""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

from ...data import dataset
from ..problem import Data, sizes
from ..sites import observe, restricted, vector


def epidemic_data() -> Data:
    """Drop the days that are only forecast, and list the deaths that are fitted.

    `fatality[m, i, j]` is the chance that an infection on day j in country m kills on day i.
    """
    data = dataset("ecdc0401")
    days = torch.arange(int(data["N"].max()))
    lags = days[:, None] - days
    fitted = (days >= data["EpidemicStart"][:, None] - 1) & (days < data["N"][:, None])
    country, day = fitted.nonzero().T.contiguous()
    return {
        **{key: data[key] for key in ("M", "P", "N0", "N", "EpidemicStart", "pop")},
        **sizes(T=len(days), D=len(day)),
        "X": data["X"][:, days],
        "serial": data["SI"][days].flip(0),
        "fatality": data["f"].T[:, (lags - 1).clamp(min=0)] * (lags > 0),
        "country": country,
        "day": day,
        "deaths": data["deaths"][day, country],
    }


def epidemic(data: Data) -> None:
    """Infections in 14 countries renew themselves at a rate that interventions lower.

    Only the deaths that follow are observed. It is posteriordb's ecdc0401-covid19imperial_v3.
    """
    countries, seeded = int(data["M"]), int(data["N0"])
    tau = pyro.sample("tau", dist.Exponential(0.03))
    y = vector("y", dist.Exponential(1 / tau), countries)
    phi = pyro.sample("phi", dist.HalfNormal(5.0))
    kappa = pyro.sample("kappa", dist.HalfNormal(0.5))
    mu = restricted("mu", dist.Normal(3.28, kappa).expand([countries]), constraints.positive)
    alpha = vector("alpha_hier", dist.Gamma(0.1667, 1.0), data["P"]) - math.log(1.05) / 6
    noise = restricted("ifr_noise", dist.Normal(1.0, 0.1).expand([countries]), constraints.positive)

    reproduction = mu[:, None] * (-data["X"] @ alpha).exp()
    infections, total = y[:, None].expand(countries, seeded), seeded * y
    for day in range(seeded, int(data["T"])):
        pressure = infections @ data["serial"][-day:]
        new = (1 - total / data["pop"]) * reproduction[:, day] * pressure
        infections, total = torch.cat([infections, new[:, None]], 1), total + new

    expected = noise[:, None] * (data["fatality"] @ infections[:, :, None]).squeeze(2)
    logits = (expected[data["country"], data["day"]] / phi).log()
    observe("deaths", dist.NegativeBinomial(phi, logits=logits), data["deaths"])


def lynx_hare_data() -> Data:
    """The pelts are counted once a year, and the solver takes `steps` steps a year."""
    data = dataset("hudson_lynx_hare")
    y = torch.cat([data["y_init"][None], data["y"]])
    return {"y": y} | sizes(N=len(y), steps=4)


def lynx_hare(data: Data) -> None:
    """Hares and lynxes follow the Lotka-Volterra equations.

    It is posteriordb's hudson_lynx_hare-lotka_volterra, with fixed steps of the classical
    Runge-Kutta method in place of an adaptive solver.
    """
    prior = dist.Normal(torch.tensor([1.0, 0.05, 1.0, 0.05]), torch.tensor([0.5, 0.05, 0.5, 0.05]))
    birth, predation, death, feeding = restricted("theta", prior, constraints.positive)
    z = vector("z_init", dist.LogNormal(math.log(10), 1.0), 2)
    sigma = vector("sigma", dist.LogNormal(-1.0, 1.0), 2)

    def slope(state: Tensor) -> Tensor:
        hares, lynxes = state
        return state * torch.stack([birth - predation * lynxes, feeding * hares - death])

    steps = int(data["steps"])
    h, path = 1 / steps, [z]
    for _ in range(len(data["y"]) - 1):
        for _ in range(steps):
            k1 = slope(z)
            k2 = slope(z + h / 2 * k1)
            k3 = slope(z + h / 2 * k2)
            k4 = slope(z + h * k3)
            z = z + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        path.append(z)
    observe("y", dist.LogNormal(torch.stack(path).log(), sigma).to_event(1), data["y"])
