"""Models of series with hidden states."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.ops.tensor_utils import periodic_features

from ..problem import Data, sizes
from ..sites import flat, observe, restricted, vector


def drivers(data: Data) -> None:
    """Monthly road casualties have a level and a season that both wander.

    It follows posteriordb's uk_drivers-state_space_stochastic_level_stochastic_seasonal.
    """
    y = data["y"]
    s = flat("s", constraints.positive_ordered_vector, (3,))
    pyro.factor("s_prior", dist.StudentT(4.0).log_prob(s).sum())
    mu = vector("mu", dist.Uniform(y.mean() - 3 * y.std(), y.mean() + 3 * y.std()), len(y))
    season, b = flat("season", shape=y.shape), flat("b", shape=(2,))
    pyro.factor("seasons", dist.Normal(0.0, s[0]).log_prob(season.unfold(0, 12, 1).sum(1)).sum())
    pyro.factor("level", dist.Normal(0.0, s[1]).log_prob(mu.diff()).sum())
    observe("y", dist.Normal(mu + b[0] * data["x"] + b[1] * data["w"] + season, s[2]), y)


def forecast_data(weeks: int = 417) -> Data:
    """Simulate the series with a level of 14.5, a drift of 0.01 a week and noise of 0.03."""
    generator = torch.Generator().manual_seed(0)
    x = periodic_features(weeks, 365.25 / 7, dtype=torch.float64)
    weight = 0.1 * torch.randn(x.size(1), generator=generator, dtype=torch.float64)
    drift, noise = torch.randn(2, weeks, generator=generator, dtype=torch.float64)
    y = 14.5 + x @ weight + 0.01 * drift.cumsum(0) + 0.03 * noise
    return {"x": x, "y": y} | sizes(T=weeks, K=x.size(1))


def forecast(data: Data) -> None:
    """A weekly series is a regression on yearly waves, plus the running sum of a centred drift.

    It is the second model of Pyro's tutorial forecasting_i. The tutorial fits the log ridership of
    BART, but the 417 weeks here are simulated from the model.
    """
    bias = pyro.sample("bias", dist.Normal(0.0, 10.0))
    weight = vector("weight", dist.Normal(0.0, 0.1), data["K"])
    drift_scale = pyro.sample("drift_scale", dist.LogNormal(-20.0, 5.0))
    drift = vector("drift", dist.Normal(0.0, drift_scale), data["T"])
    noise_scale = pyro.sample("noise_scale", dist.LogNormal(-5.0, 5.0))
    observe("y", dist.Normal(bias + data["x"] @ weight + drift.cumsum(0), noise_scale), data["y"])


def drive(data: Data) -> None:
    """A basketball player's slowness and distance from the hoop depend on a hidden Markov state.

    It is posteriordb's bball_drive_event_0-hmm_drive_0.
    """
    rows = [pyro.sample(f"theta{k + 1}", dist.Dirichlet(data["alpha"][k])) for k in range(2)]
    prior = dist.Normal(torch.tensor([0.0, 3.0]), 1.0)
    phi = restricted("phi", prior, constraints.positive_ordered_vector)
    lam = restricted("lambda", prior, constraints.positive_ordered_vector)
    # DiscreteHMM moves once before it emits, so a uniform first move gives a uniform first state.
    later = torch.stack(rows).log().expand(int(data["N"]) - 1, 2, 2)
    moves = torch.cat([torch.zeros(1, 2, 2), later])
    emission = dist.Exponential(torch.stack([phi, lam], 1)).to_event(1)
    series = torch.stack([data["u"], data["v"]], 1)
    pyro.sample("series", dist.DiscreteHMM(torch.zeros(2), moves, emission), obs=series)
