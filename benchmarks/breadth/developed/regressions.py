"""Regressions with spatial, sparse and smooth priors."""

import math

import pyro
import pyro.distributions as dist
from torch import Tensor

from ...data import dataset
from ..problem import Data
from ..sites import flat, half_student, observe, vector


def traffic(data: Data) -> None:
    """Counts of accidents have a spatial effect and an independent one, mixed as in BYM2.

    It follows posteriordb's traffic_accident_nyc-bym2_offset_only.
    """
    size = int(data["N"])
    b, s = pyro.sample("b", dist.Normal(0.0, 1.0)), pyro.sample("s", dist.HalfNormal(1.0))
    r, theta = pyro.sample("r", dist.Beta(0.5, 0.5)), vector("theta", dist.Normal(0.0, 1.0), size)
    phi = flat("phi", shape=(size,))
    pyro.factor("neighbours", -0.5 * (phi[data["node1"]] - phi[data["node2"]]).square().sum())
    pyro.factor("level", dist.Normal(0.0, 0.001 * size).log_prob(phi.sum()))
    effect = s * ((1 - r).sqrt() * theta + (r / data["scaling_factor"]).sqrt() * phi)
    observe("y", dist.Poisson(data["E"] * (b + effect).exp()), data["y"])


def ovarian(data: Data) -> None:
    """A logistic regression on many more genes than patients has a regularised horseshoe prior.

    It follows posteriordb's ovarian-logistic_regression_rhs.
    """
    intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
    z = vector("z", dist.Normal(0.0, 1.0), data["d"])
    local = vector("l", dist.HalfCauchy(1.0), data["d"])
    tau = pyro.sample("tau", dist.HalfCauchy(2 * data["scale_global"]))
    slab = 4 * pyro.sample("c", dist.InverseGamma(50.0, 50.0))
    weights = z * tau * (slab * local**2 / (slab + tau**2 * local**2)).sqrt()
    observe("y", dist.Bernoulli(logits=intercept + data["x"] @ weights), data["y"])


def hilbert_gp_data() -> Data:
    data = dataset("mcycle_gp")
    return data | {key: data[key][:, 0] for key in ("slambda_1", "slambda_sigma_1")}


def _spectral_process(suffix: str, data: Data) -> Tensor:
    """Sample a process with a squared exponential kernel, as a weighted sum of sine waves."""
    frequencies = data[f"slambda_{suffix}"]
    scale = half_student(f"sdgp_{suffix}", 3.0, 36.0)
    length = pyro.sample(f"lscale_{suffix}", dist.InverseGamma(1.124909, 0.0177))
    z = vector(f"zgp_{suffix}", dist.Normal(0.0, 1.0), len(frequencies))
    height = scale * (math.sqrt(2 * math.pi) * length).sqrt()
    return data[f"Xgp_{suffix}"] @ (height * (-0.25 * (length * frequencies) ** 2).exp() * z)


def hilbert_gp(data: Data) -> None:
    """The mean and the log noise of a crash's acceleration are approximate Gaussian processes.

    It is posteriordb's mcycle_gp-accel_gp.
    """
    level = pyro.sample("Intercept", dist.StudentT(3.0, -13.0, 36.0))
    noise_level = pyro.sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0))
    mean = level + _spectral_process("1", data)
    log_noise = noise_level + _spectral_process("sigma_1", data)
    observe("Y", dist.Normal(mean, log_noise.exp()), data["Y"])
