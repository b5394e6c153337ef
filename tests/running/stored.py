"""The runs behind the checkpoints in `version_*/`, which every later release must continue."""

from pathlib import Path

import pyro
import pyro.distributions as dist

import pyro_involutive as pi
from tests import hierarchies, zoo
from tests.running.runs import Y, decay, quietly

FOLDERS = {version: Path(__file__).with_name(f"version_{version}") for version in range(1, 7)}


def branching():
    pyro.sample("a", dist.Normal(0.0, 1.0))
    if pyro.sample("wide", dist.Bernoulli(0.5)):
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def field():
    log_scale = pyro.sample("log_scale", dist.Normal(0.0, 1.0))
    noise = pyro.sample("noise", dist.LogNormal(-2.0, 0.3))
    f = pyro.sample("f", dist.Normal(0.0, log_scale.exp()).expand([len(Y)]).to_event(1))
    pyro.sample("y", dist.Normal(f, noise).to_event(1), obs=Y)


def points():
    count = pyro.sample("count", dist.Poisson(1.0))
    pyro.factor("pull", -pyro.sample("points", pi.OrderedUniform(0.0, 1.0, count)).sum())


def births():
    jump = pi.BirthDeath(points, "count", "points", dist.Uniform(0.0, 1.0))
    return pi.Gibbs([jump, pi.HMC(points)])


def bounded():
    """Version 4 has other coordinates for `x`, and its ladders hold those of `share` too."""
    stretch = dist.transforms.AffineTransform(-1.0, 4.0)
    x = pyro.sample("x", dist.TransformedDistribution(dist.Uniform(0.0, 1.0), stretch))
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    pyro.sample("y", dist.StudentT(4.0, x * share, 0.3), obs=Y[-1] / 2)


def learning():
    return pi.SurrogateHMC(decay(), max_points=600, fall_back=False)


RUNS = {
    "nuts": zoo.KERNELS["NUTS"],
    "funnel": lambda: pi.NUTS(hierarchies.funnel),  # stopped early in warm-up
    "gibbs": zoo.KERNELS["Gibbs"],
    "jumps": lambda: pi.Mixture([pi.DiscreteMH(branching), pi.HMC(branching)]),
    "training": learning,  # stopped in the middle of it
    "surrogate": learning,
    "coordinates": lambda: pi.NUTS(hierarchies.funnel),  # stopped in warm-up, with a map
    "field": lambda: pi.PCN(field),  # stopped in warm-up
    "riemannian": lambda: pi.RMHMC(hierarchies.funnel),  # stopped in warm-up
    "births": births,
    "tempering": lambda: pi.Tempering(pi.NUTS(hierarchies.funnel)),
    "ladder": lambda: pi.Tempering(pi.NUTS(hierarchies.funnel)),  # stopped in warm-up
    "bounded": lambda: pi.NUTS(bounded),
    "bounded_ladder": lambda: pi.Tempering(pi.NUTS(bounded)),
}
STORED = sorted((version, x.name) for version, folder in FOLDERS.items() for x in folder.iterdir())
WITH_DRAWS = [(v, name) for v, name in STORED if (FOLDERS[v] / name / "draws-0.f64").exists()]


def run(name, checkpoint, num_samples):
    return quietly(
        RUNS[name](), num_samples=num_samples, warmup_steps=200, seed=1, checkpoint=checkpoint
    )
