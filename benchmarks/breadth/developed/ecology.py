"""Models of marked animals, with their discrete states summed out."""

import pyro
import pyro.distributions as dist
import torch

from ...data import table
from ..problem import Data, sizes
from ..sites import observe, vector


def capture_data() -> Data:
    """List the intervals that a bird is known to have survived, and if it was seen after each."""
    path = "pyro/examples/capture_recapture/dipper_capture_history.csv"
    history = table(path, delimiter=",")[:, 1:]
    birds, years = history.shape
    first, last = history.argmax(1), years - 1 - history.flip(1).argmax(1)
    starts = torch.arange(years - 1)
    bird, interval = ((first[:, None] <= starts) & (starts < last[:, None])).nonzero().T
    fields = {"interval": interval.contiguous(), "seen": history[bird, interval + 1], "last": last}
    return fields | sizes(N=birds, T=years, K=len(interval))


def capture(data: Data) -> None:
    """Dippers survive each year with a chance that is a random effect, and may be caught again.

    It is the third Cormack-Jolly-Seber model of Pyro's examples/capture_recapture/cjs.py.
    """
    mean = pyro.sample("phi_mean", dist.Uniform(0.0, 1.0))
    scale = pyro.sample("phi_sigma", dist.Uniform(0.0, 10.0))
    rho = pyro.sample("rho", dist.Uniform(0.0, 1.0))
    phi = vector("phi_logit", dist.Normal(mean.logit(), scale), data["T"] - 1).sigmoid()
    # These are the chances that a bird alive in a year is never seen later, from the last year.
    lost = [torch.ones(())]
    for survival in phi.flip(0):
        lost.append(1 - survival + survival * (1 - rho) * lost[-1])
    pyro.factor("survived", phi.log()[data["interval"]].sum())
    pyro.factor("lost", torch.stack(lost[::-1]).log()[data["last"]].sum())
    observe("seen", dist.Bernoulli(rho), data["seen"])


def heterogeneous(data: Data) -> None:
    """Each animal of a closed population has its own chance of being detected.

    The data are padded with animals that were never seen, and may not exist. It is posteriordb's
    Mh_data-Mh_model.
    """
    omega = pyro.sample("omega", dist.Uniform(0.0, 1.0))
    mean_p = pyro.sample("mean_p", dist.Uniform(0.0, 1.0))
    sigma = pyro.sample("sigma", dist.Uniform(0.0, 5.0))
    logits = mean_p.logit() + sigma * vector("eps_raw", dist.Normal(0.0, 1.0), data["M"])
    detections = dist.Binomial(data["T"], logits=logits)
    observe("y", dist.ZeroInflatedDistribution(detections, gate=1 - omega), data["y"])
