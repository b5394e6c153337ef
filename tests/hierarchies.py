"""Hierarchical models, each written in the way that is hard to sample."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from examples.eight_schools import EFFECTS, ERRORS

_SEEDED = torch.Generator().manual_seed(0)
ROWS, COLUMNS = (torch.randint(n, (60,), generator=_SEEDED) for n in (6, 9))
X, Y = torch.randn(2, 60, generator=_SEEDED, dtype=torch.float64)


def vector(name, distribution, size):
    return pyro.sample(name, distribution.expand([size]).to_event(1))


def flat(name, size):
    return pyro.sample(name, dist.ImproperUniform(constraints.real, (), (size,)))


def scale(name):
    return pyro.sample(name, dist.HalfNormal(1.0))


def observe(mean):
    pyro.sample("y", dist.Normal(mean, scale("noise")).to_event(1), obs=Y[: len(mean)])


def schools():
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    theta = vector("theta", dist.Normal(mu, tau), 8)
    pyro.sample("y", dist.Normal(theta, ERRORS.double()).to_event(1), obs=EFFECTS.double())


def schools_by_quadrature():
    """The posterior means of log tau and of mu."""
    log_tau, mu = torch.linspace(-14, 7, 2000)[:, None], torch.linspace(-25, 35, 600)
    sd = (log_tau.exp()[..., None] ** 2 + ERRORS.double() ** 2).sqrt()
    log_density = dist.Normal(mu[:, None], sd).log_prob(EFFECTS.double()).sum(-1) + log_tau
    log_density += dist.HalfCauchy(5.0).log_prob(log_tau.exp()) + dist.Normal(0, 5.0).log_prob(mu)
    weights = (log_density - log_density.logsumexp((0, 1))).exp()
    return float((weights * log_tau).sum()), float((weights * mu).sum())


def funnel():
    v = pyro.sample("v", dist.Normal(0.0, 3.0))
    vector("x", dist.Normal(0.0, (v / 2).exp()), 9)


def funnel_as_factor():
    z = flat("z", 10)
    pyro.factor("all", -(z[0] ** 2) / 18 - 4.5 * z[0] - z[1:].square().sum() * (-z[0]).exp() / 2)


def bounded_walk(prior):
    x = vector("x", prior, 8)
    pyro.factor("steps", dist.Normal(0.0, 0.02).log_prob(x.diff()).sum())
    pyro.factor("level", dist.Normal(0.3, 0.15).log_prob(x[0]))


def all_supports():
    s = pyro.sample("s", dist.ImproperUniform(constraints.positive_ordered_vector, (), (3,)))
    x, z = vector("x", dist.Uniform(-1.0, 2.0), 3), vector("z", dist.HalfNormal(2.0), 3)
    observe(x / s + z + pyro.sample("w", dist.LogNormal(0.0, 1.0)))


def field_by_a_solve():
    places = torch.arange(8.0)
    covariance = scale("s") * (-(places[:, None] - places).abs() / scale("length")).exp()
    pyro.factor("prior", -(x := flat("x", 8)) @ torch.linalg.solve(covariance, x) / 2)
    observe(x)


def low_rank():
    prior = dist.LowRankMultivariateNormal(
        torch.zeros(3), scale("s").expand(3, 1), scale("t").expand(3)
    )
    observe(vector("x", prior, 4).flatten())


def crossed():
    a = vector("a", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 3.0)), scale("s")), 6)
    observe(a[ROWS] + vector("b", dist.Normal(0.0, scale("t")), 9)[COLUMNS])


def nested():
    a = vector("a", dist.Normal(0.0, scale("s")), 3)
    observe(vector("b", dist.Normal(a.repeat(3), scale("t")), 9)[COLUMNS])


def non_centred():
    observe((scale("s") * vector("z", dist.Normal(0.0, 1.0), 6))[ROWS])


def log_normal():
    observe(vector("a", dist.LogNormal(0.0, scale("s")), 6).log()[ROWS])


def correlated_slopes():
    root = vector("s", dist.HalfNormal(1.0), 2)[:, None] * pyro.sample("L", dist.LKJCholesky(2))
    b = vector("b", dist.MultivariateNormal(torch.zeros(2), scale_tril=root), 6)
    observe(b[ROWS, 0] + b[ROWS, 1] * X)


def gaussian_process():
    kernel = (-(X[:20, None] - X[:20]).abs() / scale("length")).exp() + 1e-3 * torch.eye(20)
    observe(pyro.sample("f", dist.MultivariateNormal(torch.zeros(20), kernel)))


def autoregression_in_a_loop():
    phi, s, path = pyro.sample("phi", dist.Uniform(-1.0, 1.0)), scale("s"), torch.zeros(7)
    for t in range(1, 7):
        path[t] = pyro.sample(f"x_{t}", dist.Normal(phi * path[t - 1].clone(), s))
    observe(path)


def field_with_zero_sum():
    x, ring = flat("x", 60), torch.arange(60)
    pyro.factor("field", -(x - x[(ring + 7) % 60]).square().sum() / 2 - x.sum() ** 2)
    observe(scale("s") * x + pyro.sample("mu", dist.Normal(0.0, 3.0)))


def spline_penalty():
    x, differences = flat("x", 30), torch.eye(30).diff(2, 0)
    k = pyro.sample("k", dist.Gamma(2.0, 1.0))
    pyro.factor("penalty", 14 * k.log() - k / 2 * (x @ (differences.mT @ differences) @ x))
    observe(x)


def summed_steps():
    observe((scale("s") * vector("z", dist.Normal(0.0, 1.0), 12)).cumsum(0))


def unequal_variances():
    mean = pyro.sample("m", dist.Normal(0.0, 1.0))
    s = vector("s", dist.LogNormal(mean, scale("w")), 9)
    a = vector("a", dist.Normal(0.0, scale("t")), 9)
    pyro.sample("y", dist.Normal(a[COLUMNS], s[COLUMNS]).to_event(1), obs=Y)


def heavy_tailed_counts():
    a = vector("a", dist.StudentT(4.0, 1.0, scale("s")), 9)
    pyro.sample("y", dist.Poisson(a[COLUMNS].exp()).to_event(1), obs=(3 + Y).round().abs())


def categories():
    b = vector("b", dist.Normal(vector("mu", dist.Normal(0.0, 2.0), 3), scale("s")).to_event(1), 9)
    pyro.sample("y", dist.Categorical(logits=b[COLUMNS]).to_event(1), obs=ROWS % 3)


# Given their scales and correlations, the other sites of these are jointly Gaussian.
GAUSSIAN = [
    *(schools, funnel, funnel_as_factor, crossed, nested, non_centred, log_normal),
    *(correlated_slopes, gaussian_process, autoregression_in_a_loop, field_with_zero_sum),
    *(spline_penalty, summed_steps, field_by_a_solve, low_rank),
]
