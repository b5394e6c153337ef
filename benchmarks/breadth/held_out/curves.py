"""Models of a quantity that changes with time."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import dataset
from ..problem import Data
from ..sites import flat, half_student, observe, vector


def prophet_data() -> Data:
    """`ramps` holds the time since each change of the trend, or zero before it."""
    data = dataset("rstan_downloads")
    return data | {"ramps": (data["t"][:, None] - data["t_change"]).clamp(min=0)}


def prophet(data: Data) -> None:
    """Daily downloads have seasons, and a linear trend whose changes of slope are sparse.

    It is posteriordb's rstan_downloads-prophet, whose data choose the linear trend and make every
    regressor additive.
    """
    k = pyro.sample("k", dist.Normal(0.0, 5.0))
    m = pyro.sample("m", dist.Normal(0.0, 5.0))
    delta = vector("delta", dist.Laplace(0.0, data["tau"]), data["S"])
    beta = vector("beta", dist.Normal(0.0, data["sigmas"]), data["K"])
    sigma = pyro.sample("sigma_obs", dist.HalfNormal(0.5))
    trend = m + k * data["t"] + data["ramps"] @ delta
    observe("y", dist.Normal(trend + data["X"] @ beta, sigma), data["y"])


def _spline(suffix: str, data: Data) -> Tensor:
    """Sample a spline, whose linear part has a flat prior and whose other part is non-centred."""
    linear, basis = data[f"Xs{suffix}"], data[f"Zs{suffix}_1_1"]
    slope = flat(f"bs{suffix}", shape=(linear.size(1),))
    scale = half_student(f"sds{suffix}_1_1", 3.0, 36.0)
    z = vector(f"zs{suffix}_1_1", dist.Normal(0.0, 1.0), basis.size(1))
    return linear @ slope + basis @ (scale * z)


def splines(data: Data) -> None:
    """The mean and the log noise of a crash's acceleration are penalised splines.

    It is posteriordb's mcycle_splines-accel_splines.
    """
    level = pyro.sample("Intercept", dist.StudentT(3.0, -13.0, 36.0))
    noise_level = pyro.sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0))
    mean, log_noise = level + _spline("", data), noise_level + _spline("_sigma", data)
    observe("Y", dist.Normal(mean, log_noise.exp()), data["Y"])


def arma(data: Data) -> None:
    """Each value of a series depends on the previous value and on the previous error.

    It is posteriordb's arma-arma11.
    """
    y = data["y"]
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    phi = pyro.sample("phi", dist.Normal(0.0, 2.0))
    theta = pyro.sample("theta", dist.Normal(0.0, 2.0))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    means = [mu + phi * mu]
    for previous in y[:-1]:
        means.append(mu + phi * previous + theta * (previous - means[-1]))
    observe("y", dist.Normal(torch.stack(means), sigma), y)
