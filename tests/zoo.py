"""One model with every kind of support, and an instance of every kernel for it."""

import pyro
import pyro.distributions as dist
import torch

import pyro_involutive as pi


def model():
    rate = pyro.sample("rate", dist.Gamma(3.0, 2.0))
    pyro.sample("weights", dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])))
    pyro.sample("x", dist.Normal(rate, 1.0).expand([2]).to_event(1))


def exact_draw():
    nodes = pyro.poutine.trace(model).get_trace().nodes
    return {name: nodes[name]["value"] for name in ("rate", "weights", "x")}


def features(q):
    flat = torch.cat([q["rate"].log()[None], q["weights"].log(), q["x"] - q["rate"]])
    return torch.cat([flat, flat.square()])


def stretch_noise(q):
    pyro.sample("stretch", dist.LogNormal(0.0, 0.4))
    pyro.sample("tilt", dist.LogNormal(0.0, 0.4).expand([3]).to_event(1))
    pyro.sample("shift", dist.Normal(-0.2 * q["x"], 0.6).to_event(1))


def stretch(q, v):
    tilted = q["weights"] * v["tilt"]
    moved = {
        "rate": q["rate"] * v["stretch"],
        "weights": tilted / tilted.sum(),
        "x": q["x"] + v["shift"],
    }
    return moved, {"stretch": 1 / v["stretch"], "tilt": 1 / v["tilt"], "shift": -v["shift"]}


def proposal(q):
    pyro.sample("rate", dist.LogNormal(q["rate"].log(), 0.4))
    pyro.sample("weights", dist.Dirichlet(1 + 20 * q["weights"]))
    pyro.sample("x", dist.Normal(0.9 * q["x"], 0.6).to_event(1))


def forward(q, v):
    tilted = q["weights"] * v["tilt"]
    return {
        "rate": q["rate"] * v["step"].exp(),
        "weights": tilted / tilted.sum(),
        "x": q["x"] + v["shift"],
    }


def backward(q, target):
    tilt = target["weights"] / q["weights"]
    return {
        "step": (target["rate"] / q["rate"]).log(),
        "tilt": tilt / tilt.sum(),
        "shift": target["x"] - q["x"],
    }


def forward_noise(q):
    pyro.sample("step", dist.Normal(0.1, 0.4))
    pyro.sample("tilt", dist.Dirichlet(torch.full((3,), 10.0)))
    pyro.sample("shift", dist.Normal(0.0, 0.6).expand([2]).to_event(1))


def wrong_field(position):
    """Neither the model's gradient nor any gradient."""
    return 0.6 * position + 0.4 * position.roll(1).sin() - 0.3


def cheaper_model():
    pyro.sample("rate", dist.Gamma(2.0, 2.0))
    pyro.sample("weights", dist.Dirichlet(torch.full((3,), 2.0)))
    pyro.sample("x", dist.Normal(1.0, 1.5).expand([2]).to_event(1))


def metric(position):
    return 2 * torch.eye(5) + 0.3 * position.sin()[:, None] * position.sin()


def wrong_hamiltonian(position, momentum):
    return position.square().sum() / 2 + (momentum.square() * (0.25 + 0.05 * position.cos())).sum()


def compressing_leapfrog(q, v, gradient):
    """Reversible, but it stretches the momentum by a factor that depends on the position."""
    v = v - 0.1 * gradient(q)
    drift = 0.25 * v * (1 + q.square()) ** -0.3
    return q + drift, drift / 0.25 * (1 + (q + drift).square()) ** 0.3 - 0.1 * gradient(q + drift)


def rate_weights(q):
    return [q["rate"] ** 2, 1.0]


KERNELS = {
    "HMC": lambda **options: pi.HMC(model, **options),
    "NUTS": lambda **options: pi.NUTS(model, **options),
    "NUTS, cheaper": lambda **options: pi.NUTS(model, cheaper=cheaper_model, **options),
    "MALA": lambda **options: pi.MALA(model, **options),
    "RandomWalk": lambda **options: pi.RandomWalk(model, **options),
    "Barker": lambda **options: pi.MALA(model, acceptance="barker", **options),
    "SurrogateHMC": lambda **options: pi.SurrogateHMC(model, wrong_field, **options),
    "SurrogateHMC with f1 and two steps": lambda **options: pi.SurrogateHMC(
        model, wrong_field, velocity=torch.tanh, step_size=(0.1, 0.3), **options
    ),
    "HMC, three stages, relativistic": lambda **options: pi.HMC(
        model, integrator="three-stage", kinetic="relativistic", **options
    ),
    "SurrogateHMC, cheaper": lambda **options: pi.SurrogateHMC(
        model, cheaper=cheaper_model, **options
    ),
    "PCN": lambda **options: pi.PCN(model, **options),
    "InfMALA": lambda **options: pi.InfMALA(model, **options),
    "InfHMC": lambda **options: pi.InfHMC(model, torch.sin, **options),
    "RMHMC": lambda **options: pi.RMHMC(model, trajectory_length=0.5, **options),
    "RMHMC, midpoint": lambda **options: pi.RMHMC(
        model, metric, integrator="midpoint", surrogate=wrong_field, **options
    ),
    "RMHMC, hamiltonian": lambda **options: pi.RMHMC(
        model, metric, hamiltonian=wrong_hamiltonian, **options
    ),
    "SplitHMC.gaussian": lambda **options: pi.SplitHMC.gaussian(
        model, torch.full((5,), 0.3), torch.eye(5) / 2 + 0.1, **options
    ),
    "SplitHMC.magnetic": lambda **options: pi.SplitHMC.magnetic(
        model, torch.ones(5, 5).triu() - torch.ones(5, 5).tril(), **options
    ),
    "ExtendedPhaseSpaceMH": lambda **options: pi.ExtendedPhaseSpaceMH(
        model, compressing_leapfrog, **options
    ),
    "Gibbs": lambda **options: pi.Gibbs(
        [
            pi.MALA(model, sites=["rate"]),
            pi.PCN(model, sites=["x"]),
            pi.HMC(model, sites=["weights"]),
        ],
        **options,
    ),
    "Mixture": lambda **options: pi.Mixture(
        [pi.MALA(model), pi.MetropolisHastings(model, proposal)], rate_weights, **options
    ),
    "InvolutiveMH": lambda **options: pi.InvolutiveMH(model, stretch_noise, stretch, **options),
    "MetropolisHastings": lambda **options: pi.MetropolisHastings(model, proposal, **options),
    "MetropolisHastings from F": lambda **options: pi.MetropolisHastings(
        model, forward, auxiliary=forward_noise, inverse=backward, **options
    ),
}
