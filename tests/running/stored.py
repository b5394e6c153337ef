"""The runs behind the checkpoints in `version_1/`, which every later release must continue."""

from pathlib import Path

import pyro
import pyro.distributions as dist

import pyro_involutive as pi
from tests import hierarchies, zoo
from tests.running.runs import decay, quietly

FOLDER = Path(__file__).with_name("version_1")


def branching():
    pyro.sample("a", dist.Normal(0.0, 1.0))
    if pyro.sample("wide", dist.Bernoulli(0.5)):
        pyro.sample("extra", dist.Normal(0.0, 1.0))


def learning():
    return pi.SurrogateHMC(decay(), max_points=600, fall_back=False)


RUNS = {
    "nuts": zoo.KERNELS["NUTS"],
    "funnel": lambda: pi.NUTS(hierarchies.funnel),  # stopped early in warm-up
    "gibbs": zoo.KERNELS["Gibbs"],
    "jumps": lambda: pi.Mixture([pi.DiscreteMH(branching), pi.HMC(branching)]),
    "training": learning,  # stopped in the middle of it
    "surrogate": learning,
}


def run(name, checkpoint, num_samples):
    return quietly(
        RUNS[name](), num_samples=num_samples, warmup_steps=200, seed=1, checkpoint=checkpoint
    )
